"""Small problems with known answers, restated in random units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon import minimize

TIMES = np.linspace(0, 5, 20)


class Family(NamedTuple):
    """Functions of (x, data), and `draw(random)` for the data, the start and the answer."""

    draw: object
    objective: object
    lower: list
    equality: object = None
    inequality: object = None


def draw_normal(random):
    sample = random.normal(random.uniform(0.5, 2), 10 ** random.uniform(-2, 0), 20)
    return sample, random.uniform(0.1, 3, 2), [sample.mean(), sample.var()]


def draw_decay(random):
    size, rate = 10 ** random.uniform(-3, 1), random.uniform(0.3, 1.5)
    return size * np.exp(-rate * TIMES), [size * random.uniform(0.3, 3), 2], [size, rate]


def draw_entropy(random):
    scores = random.uniform(-8, 0, 4)
    return scores, random.uniform(0.1, 1, 4), np.exp(scores) / np.exp(scores).sum()


def draw_rates(random):
    means = 10 ** random.uniform(-2, 1, 3)
    return means, 10 ** random.uniform(-2, 0, 3), 1 / means


def draw_allocation(random):
    """The budget binds, and so does the last variable's lower bound."""
    weights = random.uniform(0.2, 1, 2)
    return weights, random.uniform(0.5, 2, 3), [*(1.5 * weights / weights.sum()), 0.5]


FAMILIES = {
    "normal likelihood": Family(
        draw_normal,
        lambda x, sample: jnp.sum(jnp.log(x[1]) + (sample - x[0]) ** 2 / x[1]) / 2,
        [-np.inf, 0],
    ),
    "decay curve": Family(
        draw_decay,
        lambda x, seen: jnp.sum((x[0] * jnp.exp(-x[1] * TIMES.astype(x.dtype)) - seen) ** 2),
        [0, 0],
        inequality=lambda x, _: x[1:] - 10,
    ),
    "entropy": Family(
        draw_entropy,
        lambda x, scores: jnp.sum(x * (jnp.log(x) - scores)),
        [0] * 4,
        equality=lambda x, _: x.sum(keepdims=True) - 1,
    ),
    "exponential likelihoods": Family(
        draw_rates,
        lambda x, means: jnp.sum(means * x - jnp.log(x)),
        [0] * 3,
        inequality=lambda x, _: -1 / x,
    ),
    "allocation": Family(
        draw_allocation,
        lambda x, weights: x[2] - weights @ jnp.log(x[:2]),
        [0, 0, 0.5],
        inequality=lambda x, _: jnp.stack([x.sum() - 2, x @ x - 30]),
    ),
}


def errors_and_successes(family, dtype, exponents, count, seed=0):
    def solve(data, start, units, weights):
        def rows(function):
            def rescaled(v):
                values = function(v / units, data)
                return weights[1 : 1 + len(values)] * values

            return function and rescaled

        solution = minimize(
            lambda v: weights[0] * family.objective(v / units, data),
            start * units,
            equality=rows(family.equality),
            inequality=rows(family.inequality),
            bounds=(np.array(family.lower, dtype) * units, None),
            compile=True,
        )
        return np.asarray(solution.x) / units, solution.success, solution.steps

    random = np.random.default_rng(seed)
    data, starts, answers = map(
        np.array, zip(*(family.draw(random) for _ in range(count)), strict=True)
    )
    units, weights = (10 ** random.uniform(*exponents, (count, k)) for k in (starts.shape[1], 4))
    inputs = tuple(a.astype(dtype) for a in (data, starts, units, weights))
    found, success, steps = map(np.array, zip(*map(solve, *inputs), strict=True))
    return np.abs(found / answers - 1).max(axis=1), np.asarray(success), np.asarray(steps)


@pytest.mark.parametrize("name", FAMILIES)
def test_float64(name):
    errors, success, _ = errors_and_successes(FAMILIES[name], np.float64, (-9, 9), 100)
    assert errors[success].max() <= 1e-4 and success.mean() >= 0.95


@pytest.mark.parametrize("name", FAMILIES)
def test_float32(name, float32):
    errors, success, _ = errors_and_successes(FAMILIES[name], np.float32, (-6, 3), 100)
    assert errors[success].max() <= 1e-2 and success.mean() >= 0.8
