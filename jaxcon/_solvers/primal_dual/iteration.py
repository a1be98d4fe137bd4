"""One iteration of the default primal-dual method."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import all_finite, dot, finite_or, largest, norm, select, when
from jaxcon._linalg.kkt import correct_inertia
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.optimality import Tolerance, residuals
from jaxcon._problem.scaling import natural_units, probe_curvatures
from jaxcon._solvers.primal_dual import quasi_newton, supervision
from jaxcon._solvers.primal_dual.opening import open_attempt
from jaxcon._solvers.primal_dual.search import search
from jaxcon._solvers.primal_dual.state import Scaled, State
from jaxcon._solvers.primal_dual.subproblem import Subproblem
from jaxcon._solvers.primal_dual.weights import after_step, before_step
from jaxcon._solvers.protocol import Budget, Report


def advance(
    problem: FlatProblem,
    state: State,
    budget: Budget,
    tolerance: Tolerance,
    restarts: int,
    first_barrier: float,
) -> tuple[State, Report]:
    """Measure the iterate, take a Newton step from it, and decide whether to stop or restart."""
    fresh = state.attempt.age == 0
    x = state.iterate.x * state.units.variables
    multipliers = Scaled(problem, state.units).user_multipliers(state.iterate)
    if state.memory is None:
        point = problem.expand(x, multipliers)
    else:
        point, memory = quasi_newton.expand(
            problem, state.memory, x, multipliers, state.units, fresh
        )
        state = state._replace(memory=memory)
    warm = fresh & (largest(multipliers) + largest(state.iterate.duals) > 0)

    def reopen(state: State) -> State:
        if state.memory is None:
            curvatures = point.hessian.diagonal()
        else:
            curvatures = probe_curvatures(problem.gradient, x, problem.lower, problem.upper)
        units = natural_units(problem, x, point, curvatures)
        return open_attempt(problem, state, point, units, warm, first_barrier)

    state = when(fresh & budget.live, reopen, state)
    report = _measure(problem, state, point, x, multipliers)
    view = Scaled(problem, state.units)
    point = view.expansion(point)
    point = point._replace(hessian=point.hessian.map(lambda entry, *_: finite_or(entry, 0.0), x, x))
    finite = all_finite(point.objective, point.gradient, point.constraints, point.jacobian)
    pushed = fresh & jnp.any(state.iterate.x * state.units.variables != x)
    pushed |= fresh & (state.memory is not None)  # The first model was in the old units.

    passes = finite & (report.residuals.error <= tolerance.target)
    moving = budget.live & finite & ~pushed
    stepped, accepted, saddle = _newton_step(
        view, point, state, tolerance, report.residuals.infeasibility, passes, moving
    )
    news = supervision.News(
        finite=finite | pushed,
        converged=passes & ~saddle & (~pushed | warm),
        escaping=passes & saddle,
        failed=moving & ~accepted,
    )
    return supervision.supervise(
        view, point, select(moving, stepped, state), state, report, news, tolerance, restarts
    )


def _measure(
    problem: FlatProblem, state: State, point: Expansion, x: Array, multipliers: Array
) -> Report:
    # A gradient cannot be smaller than the curvature times the spacing of doubles at x. Only
    # that of doubles is forgiven: float32's would let visibly wrong points pass.
    magnitudes = point.hessian.map(lambda entry, *_: jnp.abs(entry), x, x).matvec(jnp.abs(x))
    rounding = finite_or(magnitudes, 0.0) * float(4 * np.finfo(float).eps * (state.memory is None))
    # It must be small in natural units, and not the work of runaway multipliers.
    rounding = jnp.minimum(rounding, 1e-7 * state.units.objective / state.units.variables)
    pulls = point.jacobian.map(lambda entry, *_: jnp.abs(entry), multipliers, x)
    runaway = pulls.rmatvec(jnp.abs(multipliers)) > 1e8 * jnp.maximum(1, largest(point.gradient))
    rounding = jnp.where(runaway, 0, rounding)
    slope = point.gradient + point.jacobian.rmatvec(multipliers)
    measured = residuals(
        problem, x, multipliers, point.constraints, point.gradient, slope, state.units, rounding
    )
    measured = measured._replace(stationarity=measured.stationarity + 0 * point.objective)
    return Report.unmeasured(problem, x)._replace(
        multipliers=multipliers, residuals=measured, units=state.units, rounding=rounding
    )


def _newton_step(
    view: Scaled,
    point: Expansion,
    state: State,
    tolerance: Tolerance,
    infeasibility: Array,
    passes: Array,
    live: Array,
) -> tuple[State, Array, Array]:
    """The state after a step, whether one was accepted, and whether it leaves a saddle point."""
    iterate, units = state.iterate, state.units
    gradient_scale = jnp.maximum(largest(point.gradient), 1 / jnp.maximum(units.objective, 1))
    least_barrier = tolerance.target / 11 * jnp.minimum(gradient_scale, 1)
    floor = tolerance.target / 2 / jnp.max(units.rows, initial=1.0)
    # Where no multipliers exist, each gain in feasibility raises them and spoils stationarity.
    runaway = largest(view.multipliers(iterate)) > 1e3 * jnp.maximum(1, largest(point.gradient))
    settle = runaway & (state.attempt.age >= 50) & (infeasibility <= tolerance.accept / 2)
    floor = jnp.where(settle, jnp.inf, floor)
    weights, changed = before_step(view, point, iterate, state.weights, least_barrier, floor)
    earlier = state.filter._replace(violations=jnp.where(changed, jnp.inf, state.filter.violations))

    sub = Subproblem(view, point, iterate, weights)
    damping = jnp.where(passes, 0, weights.damping)
    factor, shift, attempts, ok = correct_inertia(sub.system, damping, weights.last_shift, live)
    newton = sub.direction(factor, sub.residual)

    # A shifted Newton step does not leave a saddle point, of the objective or of the violation.
    size = 1 + largest(iterate.x)
    suspect = live & ok & (attempts > 1) & (norm(newton.x) < 1e-3 * size)
    bend, curvature = sub.negative_curvature(factor, shift, suspect)
    noticeable = (1e-6 if view.double else 1e-2) * jnp.maximum(1, largest(sub.multipliers))
    saddle = suspect & (curvature < -noticeable) & (state.attempt.escapes < 5)
    length = jnp.where(dot(bend.x, sub.top) < 0, -0.1, 0.1) * size
    direction = jax.tree.map(lambda a, b: jnp.where(saddle, a + length * b, a), newton, bend)

    outcome = search(sub, factor, direction, earlier, live & ok & (saddle | ~passes))
    weights = after_step(
        sub, newton, outcome._replace(cut=jnp.where(saddle, 1, outcome.cut)), floor
    )
    weights = weights._replace(last_shift=jnp.where(attempts > 1, shift, weights.last_shift))
    stepped = state._replace(iterate=outcome.iterate, weights=weights, filter=outcome.filter)
    return stepped, outcome.accepted, saddle & outcome.accepted
