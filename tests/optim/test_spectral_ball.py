"""A cap on the spectral norm, under which several singular values tie."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon
from jaxcon import SpectralBall, optim
from tests.optim.optimizers import adam, train
from tests.problems import close, distance, lowers_for_cuda_without_callbacks

TARGET = np.random.default_rng(0).normal(size=(8, 8))


def clipped(matrix):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.minimum(values, 1) @ right


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda **cap: optim.constrain(adam(), **cap),
        lambda **cap: optim.adic(componentwise=True, **cap),
    ],
    ids=["constrain", "adic"],
)
def test_training_ends_at_the_clipped_singular_values(optimizer, float32):
    tx, start = optimizer(regularizer=SpectralBall(1.0)), {"w": 3 * jnp.eye(8), "b": jnp.zeros(8)}
    params, state = train(tx, start, loss=lambda p: distance(p["w"], TARGET) + distance(p["b"], 2))
    assert np.linalg.norm(params["w"], 2) < 1 + 1e-5
    close(distance(params["w"], TARGET), distance(clipped(TARGET), TARGET), rtol=1e-4)
    close(params["b"], 2, atol=1e-2)
    assert lowers_for_cuda_without_callbacks(tx.update, params, state, params)


def test_a_solve_from_outside_and_its_derivative():
    def solve(target):
        start, cap = jnp.full((3, 4), 5.0), SpectralBall(1.0)
        solution = jaxcon.minimize(distance, start, (target,), regularizer=cap)
        return solution.x, solution.success

    target, change = TARGET[:3, :4], TARGET[3:6, :4]
    found, derivative, success = jax.jvp(solve, (target,), (change,), has_aux=True)
    assert success
    close(found, clipped(target), atol=1e-6)
    difference = (clipped(target + 1e-6 * change) - clipped(target - 1e-6 * change)) / 2e-6
    close(derivative, difference, atol=1e-5)


def test_the_plain_row_leads_to_the_ball():
    def init(row):
        jax.eval_shape(optim.constrain(optax.sgd(0.1), inequality=row).init, TARGET)

    with pytest.warns(UserWarning, match="SpectralBall"):
        init(lambda w: jnp.linalg.norm(w, 2) - 1)
    with warnings.catch_warnings(action="error"):
        init(lambda w: [jnp.linalg.norm(w, "nuc"), jnp.linalg.norm(w), w.max()])


def test_radii_and_shapes():
    x = {"a": 2 * jnp.eye(2), "b": 2 * jnp.eye(2), "c": jnp.ones((2, 2, 2))}
    ball = SpectralBall({"a": 0.5, "b": 3, "c": None})
    inside = ball.prox(x, 1.0)
    close(np.stack([inside["a"], inside["b"]]), [np.eye(2) / 2, x["b"]])
    assert ball.value(inside) == 0 and ball.value(x) == np.inf
    close(SpectralBall().prox(x, 1.0)["c"], x["c"] / 2)  # A stack of two.
    with pytest.raises(ValueError, match="no matrix"):
        SpectralBall().prox(jnp.ones(2), 1.0)
    with pytest.raises(ValueError, match="positive"):
        SpectralBall(0)
