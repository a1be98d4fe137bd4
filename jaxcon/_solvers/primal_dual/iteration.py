"""One iteration of the default primal-dual method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, largest, select, when
from jaxcon._linalg.kkt import correct_inertia
from jaxcon._problem import componentwise
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.scaling import in_units, natural_units, probe_curvatures
from jaxcon._programs.passes.affine import is_affine
from jaxcon._solvers.driver import Report
from jaxcon._solvers.primal_dual import measurement, quasi_newton, steering, supervision
from jaxcon._solvers.primal_dual.measurement import Measurement
from jaxcon._solvers.primal_dual.opening import open_attempt
from jaxcon._solvers.primal_dual.search import Acceptance, search
from jaxcon._solvers.primal_dual.state import PrimalDualState, Scaled, Settings
from jaxcon._solvers.primal_dual.subproblem import Subproblem, off_saddle, predict, refined
from jaxcon._solvers.primal_dual.trust_region import TrustRegion, size_of_terms

# After this many iterations without progress, a nonconvex step overshoots the slacks' tangents.
_CRAWLING = 5
# After this many escapes from points that pass the KKT test, negative curvature is taken for noise.
_MOST_ESCAPES = 5


class Step(NamedTuple):
    state: PrimalDualState
    relative_error: Array  # Of the point that the step leaves.
    converged: Array
    accepted: Array
    leaves_saddle: Array
    unsolved: Array  # Whether the user's linear solver gave no step.
    blocked: Array


def next_expansion(problem: FlatProblem, state: PrimalDualState) -> tuple[Array, Array]:
    """The x and the multipliers at which the next iteration needs derivatives."""
    view, x = Scaled(problem, state.units), state.iterate.x * state.units.variables
    return x, view.user_multipliers(state.iterate, state.weights.barrier)


def with_curvature(
    problem: FlatProblem, state: PrimalDualState, wanted: Array | bool = False
) -> FlatProblem:
    """With the Hessian that the next iteration needs; or the exact one, if that is `wanted`."""
    if state.region is None or state.model is not None:
        return problem
    return problem.with_curvature(state.region.exact | wanted)


def advance(
    problem: FlatProblem, state: PrimalDualState, point: Expansion, live: Array, settings: Settings
) -> tuple[PrimalDualState, Report, Array]:
    """Measure the iterate, take a Newton step from it, and decide whether to stop or restart.

    The last result says that only the bounds and slacks kept that step short.
    """
    fresh, tolerance = state.attempt.age == 0, settings.tolerance
    (x, tilted), view = next_expansion(problem, state), Scaled(problem, state.units)
    multipliers = view.user_multipliers(state.iterate)
    if state.model is not None:
        anew = fresh if state.region is None else fresh | ~state.region.exact
        given = state.model, x, tilted, state.units, anew
        point, model = quasi_newton.with_model(problem, point, *given)
        state = state.with_model(model)
    warm = fresh & (largest(multipliers) + largest(state.iterate.duals) > 0)

    def reopen(state: PrimalDualState) -> PrimalDualState:
        if state.model is None or state.region is not None:
            curvatures = point.hessian.diagonal()
        else:
            curvatures = probe_curvatures(problem, x, point.gradient)
        thorough = supervision.distrusts_units(view, state, settings)
        units = natural_units(problem, x, point, curvatures, thorough)
        return open_attempt(Scaled(problem, units), state, point, warm, settings)

    state = when(fresh & live, reopen, state)
    measured = measurement.measure(problem, state, point, x, multipliers, tolerance, live)
    # Rows such as a·b ≤ 0 leave no interior, and a barrier drives their multipliers to infinity. So
    # after a stall, inequalities are relaxed by the barrier, as in Raghunathan and Biegler (2005).
    view = Scaled(problem, state.units, jnp.where(state.attempt.is_first, 0, state.weights.barrier))
    point = in_units(problem, point, state.units)
    point = point._replace(constraints=view.relaxed(point.constraints))
    finite = all_finite(point.objective, point.gradient, point.constraints, point.jacobian)
    pushed = fresh & jnp.any(state.iterate.x * state.units.variables != x)
    # The first model was in the old units.
    pushed |= fresh & (state.model is not None and state.region is None)

    moving = live & finite & ~pushed
    step = _newton_step(view, point, state, settings, measured, moving)
    in_norm = measured.report.residuals
    report = measured.report._replace(
        residuals=componentwise.with_relative_error(in_norm, step.relative_error, tolerance)
    )
    events = supervision.Events(
        finite=finite | pushed,
        converged=finite & step.converged & ~step.leaves_saddle & (~pushed | warm),
        escaping=step.converged & step.leaves_saddle,
        unsolved=step.unsolved,
        failed=moving & ~step.accepted,
        unresolved=(in_norm.error <= tolerance.accept)
        & (report.residuals.error > tolerance.accept),
    )
    stepped = select(moving, step.state, state)
    supervised = supervision.supervise(view, point, stepped, state, report, events, settings)
    return *supervised, step.blocked


def _newton_step(
    view: Scaled,
    point: Expansion,
    state: PrimalDualState,
    settings: Settings,
    measured: Measurement,
    live: Array,
) -> Step:
    iterate, attempt = state.iterate, state.attempt
    problem, tolerance = view.problem, settings.tolerance
    floors = measurement.floors(point, state, tolerance, measured)
    unbalanced = steering.dual_residual(view, point, iterate, state.weights.barrier)
    weights, changed = steering.before_step(view, point, state, unbalanced, floors)
    bold = attempt.is_first & settings.adaptive
    # With affine equalities alone, the first Newton step needs no regularisation.
    plain = 0 < problem.num_rows == problem.num_equalities and is_affine(problem.rows.program)
    exact = attempt.is_first & (attempt.age == 0) & (view.num_gaps == 0) & plain
    sub = Subproblem(view, point, iterate, weights, settings, floors.faint_curvature, exact)

    small = measured.report.residuals.error <= tolerance.target
    region = None if state.region is None else TrustRegion(state.region, sub)
    if region is None:
        damping = jnp.where(small, 0, weights.damping)
        found = correct_inertia(sub.system, damping, weights.last_shift, live)
    else:
        linear = problem.squares is not None and problem.squares.is_linear
        found = region.factorize(sub, small | linear, live)
    factor, shift, tries, ok = found
    live &= ok
    convex = tries == 1  # The Hessian needed no shift, which the predictor relies on.
    if settings.adaptive:
        adapts = live & bold & convex & (state.weights.barrier > 2 * floors.barrier)
        sub, moved = predict(sub, factor, state.weights.barrier, floors.barrier, adapts)
        changed |= moved
    newton = refined(sub, factor, shift, exact) if plain else sub.direction(factor, sub.residual)
    backward = jnp.maximum(measured.row_error, measured.dual_error)
    step = jnp.where(live, newton.x * state.units.variables, jnp.nan)
    per_variable = state.units.objective / state.units.variables
    left, gradient = shift * newton.x * per_variable, point.gradient * per_variable
    seen = componentwise.forward_error(step, measured.sizes, backward)
    error = jnp.maximum(seen, componentwise.hidden_error(left, gradient, measured.sizes, backward))
    sloping = live & (measurement.slope_left(sub, newton.x, shift) > tolerance.accept)
    error = jnp.where(sloping, jnp.inf, error)
    # Where the solution is not unique the Hessian is always shifted, and Newton's step understates
    # the error. So the estimate that allows for the shift need only be acceptable.
    relative = componentwise.relative_tolerance(tolerance, error)
    converged = small & (seen <= relative.target) & (error <= relative.accept)
    indefinite = live & (tries > 1) & (attempt.escapes < _MOST_ESCAPES)
    direction, saddle = off_saddle(sub, factor, newton, shift, indefinite)
    earlier = state.filter._replace(violations=jnp.where(changed, jnp.inf, state.filter.violations))
    near = jnp.isfinite(measured.dual_error)
    variation = jnp.where(near, measured.sizes.variation / state.units.objective, 0)
    bend = None
    if region is not None:
        converged &= region.region.exact  # Gauss-Newton's cannot tell a saddle from a minimum.
        variation += size_of_terms(sub)
        bend = region.bend(sub, factor, newton)
    acceptance = Acceptance(sub, direction, earlier, variation)
    searches, crawls = live & (saddle | ~converged), ~convex & (attempt.idle >= _CRAWLING)
    outcome = search(acceptance, factor, bend, searches, crawls)
    outcome = outcome._replace(cut=jnp.where(saddle, 1, outcome.cut))
    feasible = measured.report.residuals.infeasibility <= tolerance.accept
    barrier = steering.next_barrier(sub, outcome, floors.barrier, feasible)
    penalty = steering.next_penalty(sub, newton, outcome, unbalanced, floors, bold, convex)
    weights = sub.weights._replace(barrier=barrier, penalty=penalty)
    if region is None:
        weights = weights._replace(
            damping=steering.next_damping(weights.damping, newton, outcome),
            last_shift=jnp.where(tries > 1, shift, weights.last_shift),
        )
    else:
        state = state._replace(memory=region.following(sub, found, newton, outcome, near))
    stepped = state._replace(iterate=outcome.iterate, weights=weights, filter=outcome.filter)
    unsolved = live & ~all_finite(newton.x) & (settings.linear_solver is not None)
    taken = outcome.accepted
    return Step(
        stepped, error, converged, taken, saddle & taken, unsolved, steering.is_blocked(outcome)
    )
