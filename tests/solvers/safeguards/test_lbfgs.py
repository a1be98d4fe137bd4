"""`ProjectedLBFGS`'s steps, radius and end."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon import Problem, ProjectedLBFGS
from jaxcon._problem.optimality import is_converged
from jaxcon._solvers.first_order import linearize
from jaxcon._solvers.lbfgs import steps
from jaxcon._solvers.lbfgs.steps import next_damping, normal_step, tangential_step
from tests.problems import directly
from tests.solvers.safeguards.situations import LINE, TOLERANCE, changed


def test_the_normal_step_is_damped_after_a_cut_and_freed_after_a_whole_one():
    def following(length):
        return directly(lambda: next_damping(jnp.asarray(1.0), length, 1.0))

    assert following(0.1) > 1 > following(1.0)


def test_a_normal_step_as_short_as_rounding_is_taken_whole():
    solver = ProjectedLBFGS()
    problem = Problem(lambda x: x[1] ** 2, np.ones(2), equality=lambda x: x[0] - 1 + 1e-17)
    flat, method = solver._flatten(problem), solver.init(problem).method

    def share():
        point = linearize(flat, method.x, None)
        return normal_step(flat, method, point, "gauss_newton", jnp.asarray(True)).share

    assert directly(share) == 1


def test_a_normal_step_that_met_a_nan_is_damped():
    solver = ProjectedLBFGS()
    problem = Problem(lambda x: -jnp.sqrt(x[0]), np.ones(2), equality=lambda x: x.sum() - 1)
    state = solver.init(problem)
    beyond = state._replace(method=state.method._replace(x=-jnp.ones(2)))
    assert solver.step(problem, beyond).method.damping > 1e-3 > state.method.damping


def test_a_first_order_solve_that_crawls_stops_at_an_acceptable_point():
    assert [is_converged(1e-7, idle, TOLERANCE) for idle in (5, 50)] == [False, True]


def test_the_radius_halves_after_a_step_that_left_the_constraints_behind():
    solver = ProjectedLBFGS()
    state = solver.init(LINE)
    method = state.method._replace(x=jnp.array([2.0, 1.0]), radius=jnp.asarray(10.0))
    method = changed(method, previous={"tangential": 1, "normal": 0, "promise": 0, "x": [1, 1]})
    assert solver.step(LINE, state._replace(method=method)).method.radius == pytest.approx(0.5)


def test_a_long_normal_step_widens_the_radius():
    solver = ProjectedLBFGS()
    state = solver.init(LINE)
    method = changed(state.method, previous={"tangential": 0, "normal": 100})
    method = method._replace(radius=jnp.asarray(1.0))
    assert solver.step(LINE, state._replace(method=method)).method.radius >= 10


def test_a_corrected_step_that_misses_the_constraints_is_not_taken(monkeypatch):
    """Only the second of the step's two projections fails."""
    solver, project, offsets = ProjectedLBFGS(), steps.project, iter([0.0, 1.0])
    flat, method = solver._flatten(LINE), solver.init(LINE).method

    def failing(*given, **named):
        found = project(*given, **named)
        return found._replace(step=found.step.at[0].add(next(offsets)))

    def step():
        given = linearize(flat, method.x, None), 2 * method.x, jnp.zeros(2), jnp.asarray(True)
        return tangential_step(flat, method, *given)[0]

    monkeypatch.setattr(steps, "project", failing)
    across, along = directly(step)
    assert abs(across) < 1e-6 and along < 0
