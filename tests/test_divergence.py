"""A slope with no bottom is no solution, and a sharp or a flat bottom still is one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxcon
from benchmarks.cutest import sets
from jaxcon import Status, minimize
from tests import unsolvable
from tests.problems import close

# Functions of x >= 0, each with its minimiser if it has one.
CURVES = {
    "-log": (lambda x: -jnp.log(x), None),
    "log": (jnp.log, None),
    "tanh": (lambda x: -jnp.tanh(x), None),
    "a root": (lambda x: x**0.25, 0),
    "a guarded log": (lambda x: jnp.log(x + 1e-8), 0),
    "a far minimum": (lambda x: 1 / x + 1e-12 * x, 1e6),
    "a hinge": (lambda x: jnp.where(x < 7, 7 - x, 0) ** 3, 7),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_curves_with_and_without_a_bottom(dtype):
    branches = [function for function, _ in CURVES.values()]

    def solve(index):
        return minimize(lambda x: jax.lax.switch(index, branches, x), dtype(1), bounds=(0, None))

    for index, (name, (_, answer)) in enumerate(CURVES.items()):
        solution = solve(jnp.int32(index))
        if answer is None:
            assert not solution.success and solution.status == Status.UNBOUNDED, name
            assert "keeps falling" in solution.message
        else:
            assert solution.success, name
            close(solution.x, answer, rtol=3e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("dtype", "solver"),
    [(np.float64, None), (np.float32, None), (np.float32, jaxcon.ProjectedLBFGS())],
    ids=["float64", "float32", "first order"],
)
def test_no_success_on_problems_with_no_solution(dtype, solver):
    seeds = range(2 * len(unsolvable.KINDS))
    claims, statuses = unsolvable.outcomes(seeds, dtype, solver)
    assert not claims and not statuses["CONVERGED"]
    assert statuses["UNBOUNDED"] >= len(seeds) / 2


def test_a_far_variable_diverges_only_if_that_lowers_the_objective(float32):
    """Both solves end with a large second variable, on which the row has a faint slope."""

    def solve(coupled):
        def row(v):
            return jnp.where(coupled, 1 - v[0] * v[1], 1e-3 - 1 / v[1])

        return minimize(lambda v: v[0], jnp.array([2.0, 3.0]), equality=row, bounds=(0, None))

    assert not solve(jnp.bool(True)).success
    assert solve(jnp.bool(False)).success
    close(solve(jnp.bool(False)).x[1], 1e3, rtol=3e-3)


def test_a_variable_that_drifts_from_a_slack_row_does_not_diverge():
    solution = minimize(
        lambda v: (v[0] - 2) ** 2, jnp.ones(2), (), None, lambda v: 1 / v[1] - 1e-4, (0, None)
    )
    assert solution.success and solution.x[1] > 1e4, solution.message


def test_a_solve_cut_short_on_its_way_to_a_minimum_is_not_unbounded():
    assert minimize(lambda x: jnp.exp(60 - x) + x, 1.0, max_steps=20).status == Status.STEP_LIMIT


def test_a_likelihood_has_its_local_minimum_found_before_its_pole():
    """Of a generalised extreme value distribution. A barrier rewards the scale for collapsing."""
    samples = scipy.stats.genextreme.rvs(-0.1, 20, 4, 100, random_state=0)

    def support(v):
        return 1 + v[2] * (samples - v[0]) / v[1]

    def cost(v):
        t = support(v)
        return jnp.sum(jnp.log(v[1]) + (1 + 1 / v[2]) * jnp.log(t) + t ** (-1 / v[2]))

    bounds = np.array([-np.inf, 0, -np.inf]), None
    solution = minimize(cost, np.array([0, 1, 0.1]), (), None, lambda v: -support(v), bounds)
    assert solution.success and solution.steps < 100, solution.message
    close(solution.objective, 297.4457, atol=1e-4)


def test_a_minimax_fit_in_float32_is_right_or_unclaimed(float32):
    times, ones = np.linspace(-1, 1, 101), np.ones((101, 1))
    matrix = np.vander(times, 6)
    rows, single = np.block([[matrix, -ones], [-matrix, -ones]]), np.float32(matrix)
    fit = lambda y: minimize(lambda x: jnp.abs(single @ x - y).max(), jnp.zeros(6))
    claims = 0
    for rate in np.linspace(1, 3, 9):
        y = np.exp(rate * times)
        best = scipy.optimize.linprog(np.eye(7)[6], rows, np.r_[y, -y], bounds=(None, None)).fun
        solution = fit(np.float32(y))
        error = np.abs(matrix @ np.float64(solution.x) - y).max() / best - 1
        assert error < 1e-3 if solution.success else solution.status == Status.STALLED
        claims += bool(solution.success)
    assert claims >= 2


@pytest.mark.parametrize("name", ["HS43", "DITTERT"])
def test_a_variable_that_ends_at_zero_or_starts_by_it_has_not_run_off(name):
    assert jaxcon.minimize(**sets.build("small", name).keywords()).success
