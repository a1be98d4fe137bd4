"""The iteration: Algorithms 2.1 and 2.2 of the method, as one flat loop."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, epsilon, jitter, norm, ratio, select, when, while_loop
from jaxcon._fronts.feasibility.models import Model
from jaxcon._fronts.feasibility.subproblem import Task, solve_subproblem
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.status import Status, first_of, has
from jaxcon._solvers.driver import initial_status

# Moves onto the cheap constraints. Each is centred where the last gave up, which eases the next.
_APPROACHES = 10
ALREADY_MET_ULPS = 10  # A start that meets the cheap constraints so closely is left where it is.
_NUDGE_REACH = 1e-2  # Of 1 + |x|, for a move off a stationary start.
_ROUNDING_ULPS = 100  # Of Φ. A smaller predicted decrease is not worth an evaluation.
# The gradient of √Φ counts as zero below these shares of the steepest ‖J‖ seen.
_STATIONARY = {"float64": 1e-4, "float32": 1e-2}
# The Gauss-Newton model is bounded below and starts almost free. The others need more restraint.
_FIRST_WEIGHT, _FIRST_GAUSS_NEWTON_WEIGHT, _LEAST_WEIGHT = 1e-2, 1e-7, 1e-12
# Ratios of the actual decrease to the predicted one, as in a trust-region method: a step is taken
# above the first, the weight rises below the second, and it falls above the last two.
_LEAST_RATIO, _POOR_RATIO, _GOOD_RATIO, _EXCELLENT_RATIO = 1e-4, 0.25, 0.75, 0.95
_RAISE, _GOOD_CUT, _EXCELLENT_CUT = 4, 5.0, 30.0
# The weight rises to at least these shares of the one that matches the step, which makes the next
# a few times shorter. After a step that was too long, the share is its excess over the third.
_POOR_SHARE, _REJECTED_SHARE, _OVERREACH = 0.1, 0.5, 8
# A model whose ratio is this near 1 is trusted for steps this many times as long.
_FAITHFUL, _TRUST_GROWTH = 0.05, 100


class FeasibilityState(NamedTuple):
    x: Array
    model: Model
    weight: Array  # σ over Φ, with lengths relative to 1 + ‖x‖.
    reach: Array  # The longest such step that is worth an evaluation.
    steps: Array
    evaluations: Array
    criticality: Array  # ‖∇Φ + the cheap constraints' terms‖ / √Φ
    kappa: Array  # Its least value.
    steepness: Array  # The largest ‖J‖ seen.
    units: Array  # Of the expensive rows: below 1 for those that are tiny and flat at the start.
    nudge: Array  # Whether the next step is a small move at random.
    status: Array


def search(task: Task, tolerance: Tolerance, max_steps: int) -> FeasibilityState:
    expensive, cheap, _ = task
    x, zero = expensive.problem.start, cheap.zeros()
    shapes = jax.eval_shape(lambda: expensive.evaluate(x))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    state = FeasibilityState(
        x=x,
        model=blank,
        weight=zero + (_FIRST_WEIGHT if blank.derivatives else _FIRST_GAUSS_NEWTON_WEIGHT),
        reach=zero + 1,
        steps=jnp.int32(-1),
        evaluations=jnp.int32(0),
        criticality=zero + jnp.inf,
        kappa=zero + jnp.inf,
        steepness=zero,
        units=jnp.ones_like(blank.rows),
        nudge=jnp.asarray(False),
        status=initial_status(expensive.problem),
    )
    step = functools.partial(_advance, task, tolerance, max_steps)
    return while_loop(lambda state: has(state.status, Status.RUNNING), step, state)


def _advance(
    task: Task, tolerance: Tolerance, max_steps: int, state: FeasibilityState
) -> FeasibilityState:
    """The first pass has no model, so it only moves the start onto the cheap constraints."""
    (expensive, cheap, solver), first = task, state.evaluations == 0
    value = expensive.infeasibility(state.model.rows)
    forced = first | state.nudge
    centre = jnp.where(state.nudge, _NUDGE_REACH * (1 + jnp.abs(state.x)) * jitter(state.x), 0)
    x, step, criticality, inner_status = solve_subproblem(
        task, state.x, state.model, state.weight, forced, centre
    )
    already = cheap.violation(cheap.constraints(state.x)) <= ALREADY_MET_ULPS * epsilon(x)
    x = jnp.where(first & already, state.x, x)
    allowed = cheap.violation(cheap.constraints(x)) <= solver._tolerance(cheap).accept
    allowed &= ~first | already | ~has(inner_status, Status.INFEASIBLE)  # It scales tiny rows.
    predicted = value - expensive.predict(state.model, step)
    descends = predicted > _ROUNDING_ULPS * epsilon(x) * value
    length = norm(step) / (1 + norm(state.x))
    worthwhile = allowed & (forced | (descends & (length <= state.reach)))

    live = has(state.status, Status.RUNNING)
    at = jnp.where(worthwhile, x, state.x)  # In a batch, it runs if any member needs it.
    trial = when(worthwhile & live, lambda _: expensive.evaluate(at), state.model)
    trial = expensive.with_secant(trial, state.model, jnp.where(first, 0, x - state.x))
    achieved = ratio(value - expensive.infeasibility(trial.rows), predicted)
    usable = worthwhile & all_finite(trial)
    accepted = usable & (forced | (achieved > _LEAST_RATIO))

    matching = ratio(jnp.abs(predicted), value * length ** (expensive.order + 1), 1.0)
    quality = jnp.where(usable, achieved, 0)
    if expensive.uses_secant:  # A secant model gains most by long steps with poor ratios.
        quality = jnp.where(accepted, 1, quality)
    weight = _next_weight(state, matching, length, quality)
    weight = jnp.where(forced & (usable | first), state.weight, weight)
    faithful = accepted & ~forced & (jnp.abs(achieved - 1) < _FAITHFUL)

    model = select(accepted | (first & worthwhile), trial, state.model)
    units = jnp.where(first, expensive.units(model), state.units)
    residual = norm(expensive.excess(model.rows) / units)
    steepness = jnp.fmax(state.steepness, norm(model.jacobian.entries))
    spent = ~forced & ((allowed & ~descends) | (weight > 1 / epsilon(x) ** 2))
    stationary = criticality <= _STATIONARY[x.dtype.name] * steepness
    # A start can be a stationary point of Φ by its symmetry alone.
    nudge = spent & (state.evaluations == 1) & (residual > tolerance.accept)
    nudge &= jnp.isinf(state.kappa)
    status = first_of(
        (first & ~allowed & has(inner_status, Status.NON_FINITE), Status.NON_FINITE),
        (first & ~allowed & has(inner_status, Status.INFEASIBLE), Status.INFEASIBLE),
        (has(inner_status, Status.LINEAR_SOLVER_FAILED) & ~worthwhile, Status.LINEAR_SOLVER_FAILED),
        (first & ~allowed & (state.steps + 2 >= _APPROACHES), Status.STALLED),
        ((residual <= tolerance.target) & (allowed | ~first), Status.CONVERGED),
        (first & allowed & ~usable, Status.NON_FINITE),
        (spent & (residual <= tolerance.accept), Status.CONVERGED),
        (spent & ~nudge & stationary, Status.INFEASIBLE),
        (spent & ~nudge, Status.STALLED),
        (state.steps + 1 >= max_steps, Status.STEP_LIMIT),
    )
    criticality = jnp.where(forced | ~allowed, state.criticality, criticality)
    return FeasibilityState(
        x=jnp.where(accepted | first, x, state.x),
        model=model,
        weight=jnp.where(nudge, state.weight, jnp.maximum(weight, _LEAST_WEIGHT)),
        reach=jnp.where(faithful, jnp.maximum(state.reach, _TRUST_GROWTH * length), state.reach),
        steps=state.steps + 1,
        evaluations=state.evaluations + worthwhile.astype(jnp.int32),
        criticality=criticality,
        kappa=jnp.fmin(state.kappa, criticality),
        steepness=steepness,
        units=units,
        nudge=nudge,
        status=status,
    )


def _next_weight(state: FeasibilityState, matching: Array, length: Array, achieved: Array) -> Array:
    """`matching` is the weight whose term equals the decrease that the step predicted."""
    cut = jnp.where(achieved > _EXCELLENT_RATIO, _EXCELLENT_CUT, _GOOD_CUT).astype(length.dtype)
    untaken = jnp.where(length > state.reach, length / state.reach / _OVERREACH, _REJECTED_SHARE)
    share = jnp.where(achieved > _LEAST_RATIO, _POOR_SHARE, untaken)
    raised = jnp.maximum(_RAISE * state.weight, share * matching)
    kept = jnp.where(achieved > _POOR_RATIO, state.weight, raised)
    return jnp.where(achieved > _GOOD_RATIO, state.weight / cut, kept)
