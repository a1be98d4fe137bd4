"""For each special rule of a solver, a problem that is slow or lost without it.

A limit on the steps lies well between the counts with the rule and without. Rules that no small
problem shows reliably are in `safeguards/`.
"""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.cutest import sets
from jaxcon import PrimalDual, ProjectedLBFGS, Status, minimize
from tests.problems import close

# The rules, a problem of CUTEst, how it is varied, and the limit.
PRIMAL_DUAL = [
    ("filter", "HS27", "rescaled", 50),
    ("second-order correction", "BT1", "rescaled", 50),
    ("slack reset", "ACOPP30", "rescaled", 80),
    ("ceiling on the violation", "POLAK3", "rescaled", 50),
    ("barrier below the tolerance", "LUKVLI17", "given", 100),
    ("typical forces; polishing ends", "ACOPP30", "given", 45),
    ("predictor; first duals; steering of the penalty", "NCVXQP1", "rescaled", 70),
    ("first damping", "SCW1", "given", 50),
    ("first penalty by the count of gaps", "ACOPR30", "given", 70),
    ("escape from saddles; filter reset; rising penalty", "ROBOT", "rescaled", 90),
    ("damping", "HS39", "rescaled", 50),
    ("settling for an acceptable violation", "ORTHRDS2", "given", 110),
    ("small duals for far bounds", "TARGUS", "rescaled", 70),
]
LBFGS = [
    ("normal step alone", "BT9", "given", 60),
    ("retreat", "HS57", "given", 150),
    ("step size by the radius", "MADSEN", "moved", 70),
    ("step size within so many radii", "MCONCON", "rescaled", 45),
]


def varied(name, how):
    problem = sets.build("small", name)
    if how == "rescaled":
        return sets.in_units(problem)(problem.x0, sets.random_units(problem, 11))
    return problem.keywords() | {
        "x0": sets.moved_start(problem, 7) if how == "moved" else problem.x0
    }


@pytest.mark.parametrize(
    ("solver", "name", "how", "limit"),
    [
        pytest.param(solver, *case, id=rules)
        for solver, table in [(PrimalDual(), PRIMAL_DUAL), (ProjectedLBFGS(), LBFGS)]
        for rules, *case in table
    ],
)
def test_it_converges_in_time(solver, name, how, limit):
    solution = minimize(**varied(name, how), solver=solver, max_steps=limit)
    assert solution.success and solution.status == Status.CONVERGED


def test_the_penalty_goes_on_rising_at_a_cusp():
    """Hock and Schittkowski's problem 13, which has no multipliers."""
    solution = minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [-2.0, -2.0],
        inequality=lambda x: x[1] - (1 - x[0]) ** 3,
        bounds=(0, None),
        max_steps=250,
    )
    close(solution.x, [1, 0], atol=5e-4)


def test_a_stationary_violation_ends_an_attempt():
    solution = minimize(lambda x: x @ x, [1.0, 2.0], equality=lambda x: x @ x + 1, max_steps=150)
    assert solution.status == Status.INFEASIBLE


def test_an_infinite_curvature_does_not_stop_the_first_step():
    solution = minimize(lambda x: x[0] ** 1.5 + jnp.sum((x - 1) ** 2), np.zeros(3), max_steps=2)
    assert np.all(solution.x[1:] > 0.5)


def test_a_gap_is_measured_afresh_after_a_long_way(float32):
    solution = minimize(lambda x: x @ x, np.float32([3e4, 7e3]), bounds=(1.1, None))
    close(solution.x, 1.1, rtol=5e-6)


def test_a_first_order_solve_is_nudged_off_a_saddle_of_the_violation():
    ellipse = lambda x: x[0] ** 2 + 2 * x[1] ** 2
    solution = minimize(ellipse, np.zeros(2), (), lambda x: x @ x - 1, solver=ProjectedLBFGS())
    assert solution.success
    close(np.abs(solution.x), [1, 0], atol=1e-5)


def test_a_normal_step_on_a_flat_row_has_a_limited_reach():
    row = lambda x: jnp.exp(x[0]) - 2
    solution = minimize(lambda x: x @ x, [-40.0, 0.0], (), row, solver=ProjectedLBFGS())
    assert solution.success
    close(solution.x, [np.log(2), 0], atol=1e-5)


@pytest.mark.parametrize("offset", [0, 1e-9])
def test_the_ceiling_leaves_room_for_long_steps_along_a_curved_row(offset):
    solution = minimize(
        lambda x: (x[0] - 100) ** 2 / 100,
        np.array([offset, 0.0]),
        equality=lambda x: x[1] - jnp.sin(x[0]),
        inequality=lambda x: x[1] ** 2 - 2,
        max_steps=300,
    )
    assert solution.success
    close(solution.x, [100, np.sin(100)], atol=1e-4)
