"""`PrimalDual`'s steps, weights and restarts."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

from jaxcon import PrimalDual, Problem, Status
from jaxcon._linalg.kkt import correct_inertia
from jaxcon._problem.optimality import Residuals
from jaxcon._solvers.driver import Report
from jaxcon._solvers.primal_dual import search, steering, supervision
from jaxcon._solvers.primal_dual.search import Acceptance
from jaxcon._solvers.primal_dual.state import Filter, Scaled, turn
from jaxcon._solvers.primal_dual.subproblem import Direction, predict
from tests.problems import close
from tests.solvers.safeguards.situations import (
    BOXED,
    LINE,
    SETTINGS,
    SOLVER,
    inspect,
    opened,
    stepped,
)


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
    moved = stepped(problem, iterate={"x": [-50]}, weights={"damping": 0})
    assert 0 < moved.method.iterate.x[0] < 1e6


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
        floors = steering.Floors(1e-9, 1e-8, rounding, 0.0, False)
        given = sub.view, sub.point, method, jnp.full(2, unbalanced)
        return steering.before_step(*given, floors)[0].barrier

    centred = {"x": [1 + 1e-6] * 2, "gaps": [1e-6] * 2, "duals": [1, 1]}
    return inspect(lowered, BOXED, iterate=centred, weights={"barrier": barrier})


def test_the_barrier_falls_past_several_solved_subproblems_at_once():
    assert barrier_before_step(0.1) < 1e-3


def test_the_barrier_does_not_wait_for_a_gradient_that_is_rounding():
    assert barrier_before_step(1e-6, 1e-3) == 1e-6 > barrier_before_step(1e-6, 1e-3, 1e-3)


def predicted(barrier, **iterate):
    def aim(sub, _):
        factor = correct_inertia(sub.system, *jnp.zeros(2), True)[0]
        aimed, _ = predict(sub, factor, sub.weights.barrier, jnp.asarray(1e-9), True)
        return aimed.weights.barrier, aimed.targets

    centred = {"x": [1.1, 1.1], "gaps": [0.1, 0.1], "duals": [1, 1], "equality_multipliers": [0]}
    given = {"barrier": barrier, "reference": iterate.get("equality_multipliers", [0])}
    return inspect(aim, BOXED, iterate=centred | iterate, weights=given)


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


def test_a_rise_that_cancelling_terms_explain_is_forgiven():
    """The objective is zero at its minimum, but for an error such as its terms could leave."""
    problem = Problem(lambda x: jnp.cosh(x[0] - 30) - 1 + 1e-14 * (x[0] < 30 + 1e-9), np.ones(1))
    close(stepped(problem, iterate={"x": [30 + 1e-7]}).method.iterate.x, 30, rtol=1e-12)


def test_the_penalty_rises_once_many_multipliers_have_outgrown_it():
    def steered(sub, _):
        newton = Direction(jnp.zeros(2), jnp.array([-250.0]), jnp.zeros(0))
        outcome, no = SimpleNamespace(cut=1.0, room=1.0), jnp.asarray(False)
        floors = steering.Floors(0.0, 0.0, 0.0, 0.0, False)
        return steering.next_penalty(sub, newton, outcome, jnp.zeros(2), floors, no, no)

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
