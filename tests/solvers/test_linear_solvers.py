"""A lineax solver as `linear_solver`, and systems that are left unsolved."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optax
import pytest

import jaxcon
from jaxcon import Status, minimize, optim
from jaxcon._linalg.jacobian import MatrixFree, solved_by
from tests.problems import (
    HS71,
    HS71_X,
    close,
    directly,
    distance,
    lowers_for_cuda_without_callbacks,
)

HASTY = lx.CG(rtol=1e-10, atol=1e-10, max_steps=1)
# One step of CG solves a system in the orthogonal rows, and not one in the nearly parallel rows.
EASY, HARD = np.eye(3, 4), np.tril(np.ones((3, 4))) + 3 * np.eye(1, 4)
RIGHT = np.array([1.0, -1.0, 1.0])


def rows(x, matrix):
    return matrix @ x - RIGHT


@pytest.mark.parametrize("solver", [jaxcon.ProjectedLBFGS, jaxcon.ADSwitch.paper])
def test_a_solver_stops_and_says_so(solver):
    def solve(matrix):
        given = solver(linear_solver=HASTY)
        return minimize(lambda x, _: distance(x, 0.5), jnp.zeros(4), matrix, rows, solver=given)

    easy, hard = solve(EASY), solve(HARD)
    assert easy.success
    close(easy.x, [*RIGHT, 0.5], atol=1e-6)
    assert not hard.success and hard.status == Status.LINEAR_SOLVER_FAILED
    assert "linear_solver" in hard.message


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda **given: optim.constrain(optax.sgd(0.1), rows, **given),
        lambda **given: optim.adic(rows, **given),
        lambda **given: optim.gauss_newton(lambda w, _: w - 0.5, rows, **given),
    ],
    ids=["constrain", "adic", "gauss_newton"],
)
def test_an_optimizer_steps_alike_or_skips(optimizer):
    def update(solver):
        tx, w = optimizer(args=HARD, linear_solver=solver), jnp.ones(4)
        return tx.update(w, tx.init(w), w)

    usual, given, hasty = directly(lambda: [update(s) for s in ("auto", lx.LU(), HASTY)])
    close(given[0], usual[0], atol=1e-8)
    assert given[0].any() and optim.diagnostics(given[1]).skipped == 0
    assert not hasty[0].any() and optim.diagnostics(hasty[1]).skipped == 1
    assert lowers_for_cuda_without_callbacks(lambda: update(HASTY))


@pytest.mark.parametrize("solver", [None, lx.CG(1e-5, 1e-5)], ids=["ours", "lineax"])
def test_matrix_free_solves_in_small_units_and_past_the_usual_steps(solver, float32):
    @jax.jit
    def residual(matrix):
        jacobian = solved_by(MatrixFree.linearize(matrix.dot, jnp.ones(4), 1)[1], solver)
        solve = jacobian.gram_solver(jnp.zeros(3), jnp.ones(3, bool))
        right = jnp.asarray(np.float32(RIGHT))  # JAX may still hold that array in float64.
        return matrix @ (matrix.T @ solve(right)) - right

    assert np.linalg.norm(residual(1e-4 * HARD)) <= 0.1 * np.linalg.norm(RIGHT)
    assert solver is not None or np.isnan(residual(np.ones((3, 4)))).all()


def test_cg_takes_the_singular_systems_that_bounds_give():
    solution = minimize(**HS71, solver=jaxcon.ProjectedLBFGS(linear_solver=lx.CG(1e-6, 1e-6)))
    assert solution.success
    close(solution.x, HS71_X, atol=5e-5)


def test_other_values_are_refused():
    with pytest.raises(ValueError, match="instance of a lineax solver"):
        jaxcon.ADIC(linear_solver=lx.Cholesky)
    with pytest.raises(ValueError, match="instance of a lineax solver"):
        optim.gauss_newton(jnp.sin, linear_solver="matrix_free")


@pytest.mark.parametrize(
    "solver, status",
    [
        (jaxcon.PrimalDual(linear_solver=lx.QR()), Status.CONVERGED),
        (jaxcon.PrimalDual.paper(linear_solver=lx.LU()), Status.CONVERGED),
        (jaxcon.PrimalDual(linear_solver=HASTY), Status.LINEAR_SOLVER_FAILED),
    ],
    ids=["condensed", "whole", "failing"],
)
def test_newton_systems(solver, status):
    solution = minimize(lambda x, _: distance(x, 0.5), jnp.zeros(4), HARD, rows, solver=solver)
    assert solution.status == status and solution.success == (status == Status.CONVERGED)
    if solution.success:
        close(solution.x, 0.5 + np.linalg.pinv(HARD) @ (RIGHT - HARD.sum(1) / 2), atol=1e-6)
