"""What the stopping test forgives, and what it does not."""

import jax.numpy as jnp
import numpy as np

from jaxcon import Problem
from jaxcon._problem import componentwise
from jaxcon._problem.optimality import KKTPoint, residuals
from jaxcon._problem.scaling import Units
from jaxcon._solvers.primal_dual import measurement
from tests.problems import close, directly
from tests.solvers.safeguards.situations import LINE, SOLVER, TOLERANCE, opened, stepped


def measured(constraint, gradient, **units):
    flat = SOLVER._flatten(LINE)
    units = Units.ones(flat.start, 1)._replace(**{k: jnp.asarray(v) for k, v in units.items()})
    given = jnp.zeros(1), jnp.array([constraint]), *[jnp.array([0.0, gradient])] * 2
    return directly(lambda: residuals(flat, KKTPoint(flat.start, *given), units))


def test_a_tiny_objective_is_not_stationary_for_being_tiny():
    assert measured(0.0, 1e-12, objective=1e-12).stationarity > 0.1


def test_the_rounding_of_a_huge_row_is_forgiven():
    assert measured(1e-2, 0.0, rows=[1e14]).infeasibility < 1e-8


def test_in_float32_no_violation_is_forgiven(float32):
    """A row can get so steep near a pole that a violation of 1e4 would pass for rounding."""
    flat = SOLVER._flatten(Problem(jnp.sum, np.float32([1, 1]), equality=lambda x: x[0]))
    units = Units.ones(flat.start, 1)._replace(rows=jnp.array([1e20]))
    given = jnp.zeros(1), jnp.array([1e4]), jnp.zeros(2), jnp.zeros(2)
    at = KKTPoint(flat.start, *given)
    assert directly(lambda: residuals(flat, at, units)).infeasibility == 1e4


def test_a_damped_step_is_no_sign_of_convergence(float32):
    valley = Problem(lambda x: (x[0] - x[1]) ** 2 + 1e-3 * (x.sum() - 2) ** 2, np.float32([1, 2]))
    state = stepped(valley, iterate={"x": [1.002, 1.002]}, weights={"damping": 1e3})
    assert not state.done


def test_runaway_multipliers_lend_no_curvature_to_excuse_a_gradient():
    problem = Problem(lambda x: x[0], np.full(1, 2.0), equality=lambda x: (x[0] - 1) ** 2)
    assert stepped(problem, iterate={"x": [1], "equality_multipliers": [1e20]}).stationarity > 0.1


def test_forces_whose_rounding_exceeds_the_tolerance_prove_no_balance():
    faint = 2.0**-43
    rows = lambda x: jnp.stack([x[0] - 1, x[0] + faint * x[1] - 1])
    forces = [1 / faint, -1 / faint]
    state = stepped(
        Problem(lambda x: x[1], np.ones(2), equality=rows),
        iterate={"x": [1, 5], "equality_multipliers": forces},
        weights={"reference": forces},
    )
    assert not state.done


def test_the_tilt_of_a_slack_lends_no_curvature_to_excuse_a_gradient():
    problem = Problem(lambda x: x[0], np.ones(2), inequality=lambda x: -x[0] * x[1])
    flat, method = SOLVER._flatten(problem), opened(problem, weights={"barrier": 0.1})
    x, tilt = jnp.array([1.0, 1e36]), jnp.array([-1e-6])

    def forgiven():
        given = flat.expand(x, tilt), x, 0 * tilt, TOLERANCE, jnp.asarray(True)
        return measurement.measure(flat, method, *given).report.rounding[0]

    assert directly(forgiven) < 1


def test_a_slope_that_a_shifted_step_leaves_is_no_rounding():
    """The walls of this valley are so steep that their rounding would excuse its slope."""
    valley = Problem(lambda x: 1e16 * (x[0] - x[1]) ** 2 + x.sum(), np.ones(2))
    assert not stepped(valley, iterate={"x": [1, 1]}).done


def backward_errors(multiplier, constraint, curvature):
    """At 1, under a gradient of 1, with one inequality whose slope is 1."""
    flat = SOLVER._flatten(Problem(lambda x: x[0], np.ones(1), inequality=lambda x: -x[0]))
    one = jnp.ones(1)

    def errors():
        sizes = componentwise.Sizes(one, one, one[0], curvature * one)
        at = KKTPoint(one, multiplier * one, constraint * one, one, (1 - multiplier) * one)
        return componentwise.backward_error(flat, at, flat.jacobian(one), sizes, TOLERANCE)

    return directly(errors)


def test_a_row_is_measured_against_its_own_terms():
    close(backward_errors(1.0, 1e-3, 0.0), [1e-3, 0], atol=1e-8)


def test_a_row_that_a_huge_variable_makes_steep_is_not_forgiven_its_whole_value():
    flat = SOLVER._flatten(Problem(jnp.sum, np.ones(2), equality=lambda x: x[0] * x[1]))
    x, zeros = jnp.array([1e16, 1e-12]), jnp.zeros(2)

    def error():
        sizes = componentwise.Sizes(jnp.array([1e16, 0.1]), zeros + 1, 1.0, zeros)
        at = KKTPoint(x, zeros[:1], flat.constraints(x), zeros, zeros)
        return componentwise.backward_error(flat, at, flat.jacobian(x), sizes, TOLERANCE)[0]

    assert directly(error) > 0.01


def test_a_slack_row_lends_neither_force_nor_curvature():
    assert backward_errors(1e6, -1.0, 1e7)[1] > 1


def test_a_damped_step_may_hide_a_distance():
    one = jnp.ones(1)
    sizes = componentwise.Sizes(one, one, one[0], one)
    hidden = directly(lambda: componentwise.hidden_error(1e-9 * one, one, sizes, one[0]))
    close(hidden, 1e-4)
