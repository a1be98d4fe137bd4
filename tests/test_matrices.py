"""Semidefinite matrices, stacks of matrices, and constraints with no multiplier."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon
from jaxcon import PositiveSemidefinite, SpectralBall, minimize, optim, project
from tests.problems import close

RANDOM = np.random.default_rng(0)
TARGET = np.diag([1.0, -1, -2])


def trained(tx, params, loss, steps=300):
    def step(carry, _):
        updates, state = tx.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, tx.init(params)), length=steps)[0][0]


def clipped(matrix, floor=0.0):
    values, vectors = np.linalg.eigh((matrix + matrix.conj().mT) / 2)
    return (vectors * np.maximum(values, floor)[..., None, :]) @ vectors.conj().mT


def test_a_projection_with_a_floor_on_chosen_leaves():
    real, imaginary = RANDOM.normal(size=(2, 2, 3, 3))
    point = {"stack": real, "state": (real + 1j * imaginary)[0], "free": TARGET}
    found = project(point, regularizer=PositiveSemidefinite(dict(stack=0.5, state=0, free=None)))
    assert found.success
    close(found.x["stack"], clipped(real, 0.5), atol=1e-6)
    close(found.x["state"], clipped(point["state"]), atol=1e-6)
    close(found.x["free"], TARGET, atol=1e-6)
    with pytest.raises(ValueError, match="not square"):
        project(np.ones((2, 3)), regularizer=PositiveSemidefinite())


def test_derivatives_where_eigenvalues_tie():
    point, change = np.diag([2.0, 2, -1, -1]), RANDOM.normal(size=(4, 4))
    along = lambda t: project(point + t * change, regularizer=PositiveSemidefinite()).x
    wanted = (clipped(point + 1e-6 * change) - clipped(point - 1e-6 * change)) / 2e-6
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(along)(0.0), wanted, atol=1e-6)


def test_the_nearest_correlation_matrix_is_highams():
    given = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    unit = lambda x: jnp.diag(x) - 1
    found = project(given, equality=unit, regularizer=PositiveSemidefinite())
    assert found.success
    close(found.x[0], [1, 0.7607, 0.1573], atol=1e-4)


def test_a_row_on_the_least_eigenvalue_is_told_what_to_write():
    loss, row = lambda x: jnp.sum((x - TARGET) ** 2), lambda x: -jnp.linalg.eigvalsh(x)[0]
    assert "PositiveSemidefinite" in minimize(loss, np.eye(3), inequality=row, max_steps=5).message
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 300))
    with pytest.warns(UserWarning, match="PositiveSemidefinite"):
        optim.constrain(adam, inequality=row).init(jnp.eye(3))
    tx = optim.constrain(adam, regularizer=PositiveSemidefinite())
    close(trained(tx, jnp.eye(3), loss), np.diag([1, 0, 0]), atol=1e-3)


@pytest.mark.parametrize("held", ["orthogonal", "norm", "ball"])
def test_a_stack_trains_as_a_list_does(held):
    start, target = jnp.asarray(RANDOM.normal(size=(2, 2, 3, 3)))
    loss, sgd = lambda w: jnp.sum((jnp.asarray(w) - target) ** 2), optax.sgd(0.02)
    if held == "ball":
        of_stack = of_list = optim.constrain(sgd, regularizer=SpectralBall())
    else:
        row = optim.orthogonality if held == "orthogonal" else optim.norm_excess
        of_stack = optim.constrain(sgd, jax.vmap(row))
        of_list = optim.constrain(sgd, lambda w: list(map(row, w)))
        assert "dense" not in optim.plan(of_stack, start)
    wanted = jnp.stack(trained(of_list, list(start), loss, 30))
    close(trained(of_stack, start, loss, 30), wanted, atol=1e-9)


def test_a_stack_along_another_axis_is_not_mistaken():
    rows, start = jax.vmap(optim.orthogonality, 2), jnp.stack([jnp.eye(3)] * 3, 2)
    reached = trained(optim.constrain(optax.sgd(1e-3), rows), start, lambda w: w[0, 1].sum(), 20)
    assert np.abs(rows(reached)).max() < 1e-4


def test_a_derivative_exists_though_a_factor_has_flat_directions():
    def corner(a):
        target = jnp.array([[a, 1, 0], [1, -1, 1], [0, 1, -2]])
        factor = minimize(lambda m: jnp.sum((m @ m.T - target) ** 2), np.eye(3)).x
        return factor[0] @ factor[0]

    close(jax.grad(corner)(2.0), 0.9432, atol=1e-4)


def test_a_squared_equality():
    moments = np.array([[1.04373, 0.92463], [0.92463, 1.78168]])

    def score(w):
        left = jnp.array([[1, -w[0]], [-w[1], 1]])
        return jnp.trace(left.T @ moments @ left) / 2

    found = jaxcon.minimize(score, np.zeros(2), equality=lambda w: (w[0] * w[1]) ** 2)
    close(found.x, [0.88589, 0], atol=1e-3)
    assert found.success or "no multiplier" in found.message


def test_a_hermitian_projection_is_exactly_hermitian():
    """Rounding on the imaginary diagonal, which no objective reads, would never pass as solved."""
    given = np.random.default_rng(0).normal(size=(8, 8, 2)) @ [1, 1j]
    found = jaxcon.PositiveSemidefinite().prox(jnp.asarray(given), 1.0)
    assert jnp.all(found == found.conj().T)
