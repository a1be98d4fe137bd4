"""More per-example rows than one step holds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcon import optim, per_example
from tests.optim.optimizers import train
from tests.problems import close, distance, lowers_for_cuda_without_callbacks, scan

pytestmark = pytest.mark.usefixtures("float32")


def adam(steps):
    return optax.adam(optax.cosine_decay_schedule(5e-2, steps))


def test_more_active_inequalities_than_a_step_holds_reach_the_optimum():
    centre = jnp.linspace(-1, 2, 300)
    caps = per_example(lambda w, index: w[index], np.arange(300))
    tx = optim.constrain(adam(600), inequality={"caps": caps, "far": lambda w: w.sum() - 1})
    w, state = train(tx, jnp.zeros(300), loss=lambda w: distance(w, centre))
    report = optim.diagnostics(state)
    close(w, jnp.minimum(centre, 0), atol=1e-3)
    close(report.multipliers.inequality["caps"], 2 * jnp.maximum(centre, 0), atol=1e-2)
    assert report.violation < 1e-4 and report.multipliers.inequality["far"] == 0
    assert lowers_for_cuda_without_callbacks(tx.update, w, state, w)


def test_a_sample_of_dependent_equalities_holds_them_all():
    angles = np.linspace(0, 6, 1500)
    rows = per_example(lambda w, a: (w[0] - 1) * jnp.cos(a) + w[1] * jnp.sin(a), angles)
    tx = optim.constrain(optax.sgd(0.2), rows)
    w, state = train(tx, jnp.array([0.9, 0.1, 0.0]), steps=30, loss=lambda w: distance(w, 3))
    close(w, [1, 0, 3], atol=1e-4)
    assert optim.diagnostics(state).multipliers.equality.shape == (1500,)


def test_independent_equalities_are_all_held_in_each_step():
    """Under Adam too, whose own norm the projection then takes."""
    points = np.random.default_rng(0).normal(size=(150, 30))
    rows = per_example(lambda w, p: p @ w @ p[::-1], points)
    slopes = jnp.outer(jnp.logspace(-2, 1, 30), jnp.ones(30))
    w, _ = train(
        optim.constrain(adam(9), rows),
        jnp.zeros((30, 30)),
        steps=2,
        loss=lambda w: distance(w, slopes),
    )
    assert jnp.abs(w).max() > 0.05 and jnp.abs(rows(w)).max() < 1e-3


@pytest.mark.parametrize(("count", "stochastic"), [(64, True), (256, False)])
def test_rows_that_are_drawn_afresh_hold_at_every_sample(count, stochastic):
    def draw(key):
        angles = jax.random.uniform(key, (count,), maxval=2 * np.pi)
        return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)

    rows, keys = per_example(lambda w, unit: w @ unit - 1), jax.random.split(jax.random.key(0), 400)
    tx = optim.constrain(adam(400), inequality=rows, args=draw(keys[0]), stochastic=stochastic)

    def step(carry, key):
        w, state = carry
        updates, state = tx.update(w - jnp.array([3, 4]), state, w, constraint_args=draw(key))
        return (w + updates, state), None

    w = scan(step, (jnp.zeros(2), tx.init(jnp.zeros(2))), keys)[0][0]
    close(jnp.linalg.norm(w), 1, atol=2e-3)
    close(w, [0.6, 0.8], atol=3e-2)


@pytest.mark.parametrize("optimizer", ["constrain", "gauss_newton"])
def test_memory_stays_bounded(optimizer):
    """The whole Jacobian would take 80 GB, and the elementwise product keeps it from factoring."""
    weights, points = (jax.ShapeDtypeStruct(s, jnp.float32) for s in ((1000, 1000), (20_000, 1000)))
    rows = per_example(lambda w, point: jnp.tanh(point @ (w * w)).sum())

    def step(w, points):
        if optimizer == "constrain":
            tx = optim.constrain(adam(1), rows, args=points)
        else:
            tx = optim.gauss_newton(rows, rows, args=points)
        return tx.update(w, tx.init(w), w)

    assert (
        jax.jit(step).lower(weights, points).compile().memory_analysis().temp_size_in_bytes < 2**30
    )


@pytest.mark.parametrize("optimizer", [optim.adswitch, optim.adic])
def test_the_papers_optimizers_step_alike_with_per_example_rows(optimizer):
    points, w = np.random.default_rng(0).normal(size=(3, 8)), jnp.eye(8, 6) / 2

    def one(w, point):
        return jnp.tanh(point @ w).sum()

    rows = per_example(one, points)
    steps = [
        jax.jit(tx.update)(w, tx.init(w), w)[0]
        for tx in (optimizer([rows]), optimizer(lambda w: rows(w)))
    ]
    close(*steps, atol=1e-5)
