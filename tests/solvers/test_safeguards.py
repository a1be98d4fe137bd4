"""Rules whose occasion is rare, or comes by the luck of rounding. Each is put in that situation."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon import PrimalDual, Problem, ProjectedLBFGS, Status
from jaxcon._linalg.kkt import correct_inertia
from jaxcon._problem import componentwise
from jaxcon._problem.optimality import Residuals, Tolerance, residuals
from jaxcon._problem.scaling import Units
from jaxcon._solvers import stopping
from jaxcon._solvers.first_order import linearize
from jaxcon._solvers.lbfgs import normal, tangential
from jaxcon._solvers.primal_dual import directions, measurement, search, supervision, weights
from jaxcon._solvers.primal_dual.acceptance import Acceptance
from jaxcon._solvers.primal_dual.state import Filter, Scaled, Settings, turn
from jaxcon._solvers.primal_dual.subproblem import Direction, Subproblem
from jaxcon._solvers.protocol import Report
from tests.problems import close, directly

SOLVER, TOLERANCE = PrimalDual(), Tolerance(1e-8, 1e-6)
SETTINGS = Settings(TOLERANCE, 4, 0.1, True, None)
LINE = Problem(lambda x: x @ x, np.ones(2), equality=lambda x: x[0] - 1)
BOXED = Problem(lambda x: x.sum(), np.full(2, 2.0), (), lambda x: x[0] - x[1], bounds=(1, None))


def changed(method, **parts):
    """A solver's own state, with some fields of its parts replaced."""

    def part(old, fields):
        given = {k: jnp.asarray(v, getattr(old, k).dtype) for k, v in fields.items()}
        return old._replace(**given)

    return method._replace(**{k: part(getattr(method, k), v) for k, v in parts.items()})


def opened(problem, **parts):
    """In the user's units, a step after the start."""
    method = SOLVER.init(problem).method
    ones = Units.ones(method.iterate.x, len(method.units.rows))
    return changed(method._replace(units=ones), **parts)


def stepped(problem, **parts):
    state = SOLVER.init(problem)
    state = state._replace(
        method=opened(problem, **parts), status=0 * state.status + Status.RUNNING
    )
    return SOLVER.step(problem, state)


def inspect(function, problem, flat=None, **parts):
    """The function of the subproblem and the state."""
    flat, method = flat or SOLVER._flatten(problem), opened(problem, **parts)

    def run():
        view = Scaled(flat.prepared(), method.units)
        point = view.problem.expand(method.iterate.x, view.multipliers(method.iterate))
        given = method.iterate, method.weights, SETTINGS, jnp.asarray(False), False
        return function(Subproblem(view, point, *given), method)

    return directly(run)


def is_taken(x, value, violation):
    """On `LINE`: a trial point with this objective, after a step down the second axis."""

    def judge(sub, _):
        empty = Filter(jnp.full(4, jnp.inf), jnp.full(4, jnp.inf), jnp.inf)
        down = Direction(jnp.array([0.0, -1.0]), jnp.zeros(1), jnp.zeros(0))
        acceptance = Acceptance(sub, down, empty, 0.0)
        return acceptance.judge(1.0, jnp.asarray(value), jnp.array([violation]))[0]

    return inspect(judge, LINE, iterate={"x": x}, weights={"penalty": 1, "reference": [0]})


def test_no_fall_in_the_violation_pays_for_a_huge_rise():
    assert is_taken([2, 0], 1e2, 0.0) and not is_taken([2, 0], 1e5, 0.0)


def test_near_feasibility_a_step_that_promised_descent_must_descend():
    assert is_taken([1 + 1e-5, 1], 1.5, 0.0) and not is_taken([1 + 1e-5, 1], 2.5, 0.0)


def test_a_rise_that_the_rounding_of_a_row_explains_is_forgiven():
    def forgiven(sub, method):
        still = Direction(jnp.zeros(2), jnp.zeros(1), jnp.zeros(0))
        return Acceptance(sub, still, method.filter, 0.0).merit_noise

    assert inspect(forgiven, LINE, iterate={"x": [1, 0]}, weights={"reference": [1e6]}) > 1e-10


def test_a_step_by_the_filter_lowers_the_ceiling():
    def ceiling(sub, method):
        still = Direction(jnp.zeros(2), jnp.zeros(1), jnp.zeros(0))
        return Acceptance(sub, still, method.filter, 0.0).grown_filter().ceiling

    assert inspect(ceiling, LINE, iterate={"x": [2, 0]}, filter={"ceiling": 100}) == 50


def test_a_step_on_a_slope_with_no_curvature_has_a_limited_reach():
    problem = Problem(lambda x: jnp.logaddexp(0, -x[0]), np.array([-50.0]))
    assert 0 < stepped(problem, iterate={"x": [-50]}).method.iterate.x[0] < 1e6


def test_a_step_ends_off_the_bounds():
    def moved(sub, _):
        onto = Direction(-jnp.ones(2), jnp.zeros(1), -jnp.ones(2))
        return search._move(sub, onto, 1.0, False)[0]

    assert np.all(inspect(moved, BOXED, iterate={"x": [2, 2], "gaps": [1, 1]}) > 1)


def test_a_dual_stays_within_reach_of_the_barrier_over_its_gap():
    def duals(sub, _):
        still = Direction(jnp.zeros(2), jnp.zeros(1), jnp.zeros(2))
        trial = SimpleNamespace(direction=still, length=1.0, x=sub.iterate.x, gaps=jnp.ones(2))
        return search._with_duals(sub, trial).duals

    assert inspect(duals, BOXED, iterate={"gaps": [1, 1], "duals": [1e30, 1e30]}).max() <= 1e10


def barrier_before_step(barrier, unbalanced=0.0, rounding=0.0):
    def lowered(sub, method):
        floors = weights.Floors(1e-9, 1e-8, rounding, 0.0, False)
        given = sub.view, sub.point, method.iterate, jnp.full(2, unbalanced), method.weights
        return weights.before_step(*given, floors)[0].barrier

    centred = {"x": [1 + 1e-6] * 2, "gaps": [1e-6] * 2, "duals": [1, 1]}
    return inspect(lowered, BOXED, iterate=centred, weights={"barrier": barrier})


def test_the_barrier_falls_past_several_solved_subproblems_at_once():
    assert barrier_before_step(0.1) < 1e-3


def test_the_barrier_does_not_wait_for_a_gradient_that_is_rounding():
    assert barrier_before_step(1e-6, 1e-3) == 1e-6 > barrier_before_step(1e-6, 1e-3, 1e-3)


def predicted(barrier, **iterate):
    def predict(sub, _):
        factor = correct_inertia(sub.system, *jnp.zeros(2), True)[0]
        aimed, _ = directions.predict(sub, factor, sub.weights.barrier, jnp.asarray(1e-9), True)
        return aimed.weights.barrier, aimed.targets

    centred = {"x": [1.1, 1.1], "gaps": [0.1, 0.1], "duals": [1, 1], "equality_multipliers": [0]}
    given = {"barrier": barrier, "reference": iterate.get("equality_multipliers", [0])}
    return inspect(predict, BOXED, iterate=centred | iterate, weights=given)


def test_a_barrier_that_would_hardly_move_stays():
    wanted, _ = predicted(0.1)
    assert wanted < 0.01 and predicted(1.5 * wanted)[0] == 1.5 * wanted


def test_the_barrier_does_not_fall_ahead_of_the_violation():
    apart = {"x": [1.2, 1.1], "gaps": [0.2, 0.1], "equality_multipliers": [5]}
    assert predicted(1.0, **apart)[0] > 0.05


def test_a_predictor_that_gets_nowhere_gives_no_corrector():
    barrier, targets = predicted(0.1, duals=[1e-3, 1e-3])
    close(targets, barrier)


def test_a_penalty_that_had_to_grow_lowers_the_regularisation():
    least = lambda sub, _: sub.regularisation
    usual, grown = (
        inspect(least, LINE, iterate={"x": [1, 0]}, weights={"penalty": p}) for p in (1e3, 1e6)
    )
    close(grown, usual / 1e3)


def test_later_attempts_have_other_weights():
    fresh = {"equality_multipliers": [0], "duals": [0, 0]}
    first, second = (
        stepped(BOXED, iterate=fresh, attempt={"age": 0, "restarts": k}).method.weights.penalty
        for k in (3, 4)
    )
    assert second > 10 * first


def supervised(x, objective=1.0, violation=0.0, infeasibility=0.0, refining=False, **attempt):
    """On `LINE`, after a step that made no progress."""

    def supervise(sub, method):
        measured = Residuals(*jnp.array([violation, infeasibility, 1.0]))
        report = Report.unmeasured(sub.view.problem, sub.iterate.x)._replace(residuals=measured)
        yes, no = jnp.asarray(True), jnp.asarray(False)
        events = supervision.Events(
            yes, no, no, no, jnp.asarray("failures" in attempt), jnp.asarray(refining)
        )
        barrier = method.weights.barrier / (1 + refining)
        after = method._replace(weights=method.weights._replace(barrier=barrier))
        point = sub.point._replace(objective=jnp.asarray(objective))
        state, report = supervision.supervise(
            sub.view, point, after, method, report, events, SETTINGS
        )
        return state.attempt, report.status

    return inspect(supervise, LINE, iterate={"x": x}, attempt={"record": 1e-3, "age": 9} | attempt)


def test_a_stall_that_bought_a_lower_objective_goes_on_in_place():
    stalled = {"idle": 99, "mark": [1e-4, 1.0]}
    assert [supervised([1, 0], f, **stalled)[0].restarts for f in (0.9, 1.0)] == [0, 1]


def test_failed_searches_in_a_row_end_an_attempt():
    assert [supervised([1, 0], failures=count)[0].age for count in (0, 2)] == [10, 0]


def test_curvature_that_has_been_followed_often_in_vain_is_taken_for_noise():
    saddle = Problem(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.ones(2))
    first, sixth = (
        stepped(saddle, iterate={"x": [0, 0]}, attempt={"escapes": count}) for count in (0, 5)
    )
    assert first.method.iterate.x[1] != 0 == sixth.method.iterate.x[1]


def test_a_bold_attempt_that_fails_is_followed_by_a_cautious_one_from_the_start():
    view = Scaled(SOLVER._flatten(BOXED), opened(BOXED).units)
    assert [turn(view, jnp.int32(count), SETTINGS) for count in range(3)] == [0, 0, 1]


def test_refining_the_barrier_counts_as_progress():
    assert [supervised([1, 0], refining=flag, idle=9)[0].idle for flag in (True, False)] == [0, 10]


def test_an_iterate_that_is_gone_downhill_is_unbounded_only_if_feasible_in_the_users_units():
    assert supervised([1, 1e19], -1.0)[1] == Status.UNBOUNDED
    assert supervised([1, 1e19], -1.0, violation=1e15)[1] == Status.RUNNING


def measured(constraint, gradient, **units):
    flat = SOLVER._flatten(LINE)
    units = Units.ones(flat.start, 1)._replace(**{k: jnp.asarray(v) for k, v in units.items()})
    given = jnp.zeros(1), jnp.array([constraint]), *[jnp.array([0.0, gradient])] * 2
    return directly(lambda: residuals(flat, flat.start, *given, units))


def test_a_tiny_objective_is_not_stationary_for_being_tiny():
    assert measured(0.0, 1e-12, objective=1e-12).stationarity > 0.1


def test_the_rounding_of_a_huge_row_is_forgiven():
    assert measured(1e-2, 0.0, rows=[1e14]).infeasibility < 1e-8


def test_in_float32_no_violation_is_forgiven(float32):
    """A row can get so steep near a pole that a violation of 1e4 would pass for rounding."""
    flat = SOLVER._flatten(Problem(jnp.sum, np.float32([1, 1]), equality=lambda x: x[0]))
    units = Units.ones(flat.start, 1)._replace(rows=jnp.array([1e20]))
    given = jnp.zeros(1), jnp.array([1e4]), jnp.zeros(2), jnp.zeros(2)
    assert directly(lambda: residuals(flat, flat.start, *given, units)).infeasibility == 1e4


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


def test_a_rise_that_cancelling_terms_explain_is_forgiven():
    """The objective is zero at its minimum, but for an error such as its terms could leave."""
    problem = Problem(lambda x: jnp.cosh(x[0] - 30) - 1 + 1e-14 * (x[0] < 30 + 1e-9), np.ones(1))
    close(stepped(problem, iterate={"x": [30 + 1e-7]}).method.iterate.x, 30, rtol=1e-12)


def test_the_penalty_rises_once_many_multipliers_have_outgrown_it():
    def steered(sub, _):
        newton = Direction(jnp.zeros(2), jnp.array([-250.0]), jnp.zeros(0))
        outcome, no = SimpleNamespace(cut=1.0, room=1.0), jnp.asarray(False)
        return weights.steered_penalty(sub, newton, outcome, jnp.zeros(2), 0.0, no, no)

    given = {"penalty": 1e3, "reference": [0]}
    point = {"x": [2, 0], "equality_multipliers": [750]}
    assert inspect(steered, LINE, iterate=point, weights=given) > 1e3


def test_the_host_is_given_no_slack_that_is_wholly_stiff():
    problem = Problem(lambda x: x @ x, np.ones(2), inequality=lambda x: 1 - x[0])
    flat = PrimalDual(linear_solver="sparse")._flatten(problem)
    stiff = {"x": [1, 0], "gaps": [1e-20], "duals": [1]}

    def regularisation(sub, _):
        return sub.system.dual

    found = inspect(regularisation, problem, flat, iterate=stiff, weights={"penalty": 1e7})
    assert found >= 1e-10


def backward_errors(multiplier, constraint, curvature):
    """At 1, under a gradient of 1, with one inequality whose slope is 1."""
    flat = SOLVER._flatten(Problem(lambda x: x[0], np.ones(1), inequality=lambda x: -x[0]))
    one = jnp.ones(1)

    def errors():
        sizes = componentwise.Sizes(one, one, one[0], curvature * one)
        given = multiplier * one, constraint * one, one, flat.jacobian(one), sizes, TOLERANCE
        return componentwise.backward_error(flat, one, *given)

    return directly(errors)


def test_a_row_is_measured_against_its_own_terms():
    close(backward_errors(1.0, 1e-3, 0.0), [1e-3, 0], atol=1e-8)


def test_a_row_that_a_huge_variable_makes_steep_is_not_forgiven_its_whole_value():
    flat = SOLVER._flatten(Problem(jnp.sum, np.ones(2), equality=lambda x: x[0] * x[1]))
    x, zeros = jnp.array([1e16, 1e-12]), jnp.zeros(2)

    def error():
        sizes = componentwise.Sizes(jnp.array([1e16, 0.1]), zeros + 1, 1.0, zeros)
        given = zeros[:1], flat.constraints(x), zeros, flat.jacobian(x), sizes, TOLERANCE
        return componentwise.backward_error(flat, x, *given)[0]

    assert directly(error) > 0.01


def test_a_slack_row_lends_neither_force_nor_curvature():
    assert backward_errors(1e6, -1.0, 1e7)[1] > 1


def test_a_damped_step_may_hide_a_distance():
    one = jnp.ones(1)
    sizes = componentwise.Sizes(one, one, one[0], one)
    hidden = directly(lambda: componentwise.hidden_error(1e-9 * one, one, sizes, one[0]))
    close(hidden, 1e-4)


def test_the_normal_step_is_damped_after_a_cut_and_freed_after_a_whole_one():
    def following(length):
        return directly(lambda: normal.next_damping(jnp.asarray(1.0), length, 1.0))

    assert following(0.1) > 1 > following(1.0)


def test_a_normal_step_as_short_as_rounding_is_taken_whole():
    solver = ProjectedLBFGS()
    problem = Problem(lambda x: x[1] ** 2, np.ones(2), equality=lambda x: x[0] - 1 + 1e-17)
    flat, method = solver._flatten(problem), solver.init(problem).method

    def share():
        point = linearize(flat, method.x, None)
        return normal.normal_step(flat, method, point, "gauss_newton", jnp.asarray(True)).share

    assert directly(share) == 1


def test_a_normal_step_that_met_a_nan_is_damped():
    solver = ProjectedLBFGS()
    problem = Problem(lambda x: -jnp.sqrt(x[0]), np.ones(2), equality=lambda x: x.sum() - 1)
    state = solver.init(problem)
    beyond = state._replace(method=state.method._replace(x=-jnp.ones(2)))
    assert solver.step(problem, beyond).method.damping > 1e-3 > state.method.damping


def test_a_first_order_solve_that_crawls_stops_at_an_acceptable_point():
    assert [stopping.is_converged(1e-7, idle, TOLERANCE) for idle in (5, 50)] == [False, True]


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
    solver, project, offsets = ProjectedLBFGS(), tangential.project, iter([0.0, 1.0])
    flat, method = solver._flatten(LINE), solver.init(LINE).method

    def failing(*given, **named):
        found = project(*given, **named)
        return found._replace(step=found.step.at[0].add(next(offsets)))

    def step():
        given = linearize(flat, method.x, None), 2 * method.x, jnp.zeros(2), jnp.asarray(True)
        return tangential.tangential_step(flat, method, *given)[0]

    monkeypatch.setattr(tangential, "project", failing)
    across, along = directly(step)
    assert abs(across) < 1e-6 and along < 0
