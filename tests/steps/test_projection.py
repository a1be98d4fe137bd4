"""The subproblem kernel against HiGHS, and against a QP solver of another kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxcon._linalg.jacobian import Rows
from jaxcon._problem.box import clip
from jaxcon._steps.linearization import linear_program
from jaxcon._steps.projection import project
from tests.problems import close

N, M, EQUALITIES, WEIGHT = 8, 5, 3, 0.3


def instance(seed):
    """Odd seeds repeat a row; every third starts at a corner of its box."""
    random = np.random.default_rng(seed)
    rows = random.standard_normal((M, N)) * (random.random((M, N)) < 0.7)
    if seed % 2:
        rows[1] = 2 * rows[0]
    lower, upper = -random.random(N), random.random(N)
    if seed % 3 == 0:
        lower[: N // 2 + 1] = 0
    return rows, 2 * random.standard_normal(N), lower, upper


@jax.jit
def proximal(rows, wanted, lower, upper):
    def prox(d):
        return clip(jnp.where(jnp.abs(d) < WEIGHT, 0, d - WEIGHT * jnp.sign(d)), lower, upper)

    return project(Rows(rows), wanted, jnp.zeros(M), num_equalities=EQUALITIES, prox=prox).step


@jax.jit
def linear(rows, gradient, lower, upper):
    return linear_program(Rows(rows), gradient, lower, upper, jnp.zeros(M), jnp.asarray(True))[0]


@pytest.mark.parametrize("seed", range(30))
def test_the_proximal_subproblem(seed):
    rows, wanted, lower, upper = instance(seed)
    split = np.c_[np.eye(N), -np.eye(N)]  # d = positive part - negative part
    independent = scipy.linalg.orth(rows[:EQUALITIES].T).T
    reference = scipy.optimize.minimize(
        lambda z: (
            np.sum((split @ z - wanted) ** 2) / 2 + WEIGHT * z.sum(),
            split.T @ (split @ z - wanted) + WEIGHT,
        ),
        np.zeros(2 * N),
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(0, np.r_[upper, -lower]),
        constraints=[
            scipy.optimize.LinearConstraint(independent @ split, 0, 0),
            scipy.optimize.LinearConstraint(rows[EQUALITIES:] @ split, ub=0),
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    step = np.asarray(proximal(rows, wanted, lower, upper))
    close(step, split @ reference.x, atol=1e-5)
    assert np.all((lower <= step) & (step <= upper))


@pytest.mark.parametrize("seed", range(30))
def test_the_linear_program(seed):
    rows, gradient, lower, upper = instance(seed)
    reference = scipy.optimize.linprog(
        gradient, A_eq=rows, b_eq=np.zeros(M), bounds=np.c_[lower, upper]
    )
    step = np.asarray(linear(rows, gradient, lower, upper))
    close(gradient @ step, reference.fun, atol=1e-6)
    close(rows @ step, 0, atol=1e-6)
