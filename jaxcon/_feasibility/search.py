"""The iteration: Algorithms 2.1 and 2.2 of the method, as one flat loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import (
    all_finite,
    concatenate,
    dot,
    epsilon,
    is_double,
    norm,
    ratio,
    scatter_pattern,
    select,
    when,
)
from jaxcon._feasibility.models import Expensive, Model
from jaxcon._minimize import minimize
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Tolerance
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._status import Status, first_of, has

_SUBPROBLEM_STEPS = 500


class State(NamedTuple):
    x: Array
    model: Model
    weight: Array  # σ over Φ, with lengths relative to 1 + ‖x‖.
    steps: Array
    evaluations: Array
    criticality: Array  # ‖∇Φ + the cheap constraints' terms‖ / √Φ
    kappa: Array  # Its least value.
    steepness: Array  # The largest ‖J‖ seen.
    nudge: Array  # Whether the next step is a small move at random.
    status: Array


def search(expensive: Expensive, cheap: FlatProblem, tolerance: Tolerance, max_steps: int) -> State:
    x, zero = expensive.problem.start, cheap.zeros()
    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(expensive.evaluate, x)
    )
    problem = expensive.problem
    state = State(
        x=x,
        model=blank,
        weight=zero + (1e-2 if blank.derivatives else 1e-7),
        steps=jnp.int32(-1),
        evaluations=jnp.int32(0),
        criticality=zero + jnp.inf,
        kappa=zero + jnp.inf,
        steepness=zero,
        nudge=jnp.asarray(False),
        status=first_of(
            (jnp.any(problem.lower > problem.upper), Status.INFEASIBLE),
            (~all_finite(x), Status.NON_FINITE),
        ),
    )
    return lax.while_loop(
        lambda state: has(state.status, Status.RUNNING),
        lambda state: _advance(expensive, cheap, state, tolerance, max_steps),
        state,
    )


def _advance(
    expensive: Expensive, cheap: FlatProblem, state: State, tolerance: Tolerance, max_steps: int
) -> State:
    """The first pass has no model, so it only moves the start onto the cheap constraints."""
    first = state.evaluations == 0
    value = expensive.infeasibility(state.model.rows)
    x, step, criticality, inner_status = _subproblem(expensive, cheap, state, first)
    # A loose `tol` is for the expensive rows. The cheap ones hold as tightly as the solver's.
    strict = PrimalDual()._tolerance(cheap)
    x = jnp.where(
        first & (cheap.violation(cheap.constraints(state.x)) <= strict.target), state.x, x
    )
    allowed = cheap.violation(cheap.constraints(x)) <= strict.accept
    promised = value - expensive.predict(state.model, step)
    forced = first | state.nudge
    worthwhile = allowed & (forced | (promised > 100 * epsilon(x) * value))

    live = has(state.status, Status.RUNNING)
    trial = when(worthwhile & live, lambda _: expensive.evaluate(x), state.model)
    trial = expensive.with_secant(trial, state.model, jnp.where(first, 0, x - state.x))
    achieved = ratio(value - expensive.infeasibility(trial.rows), promised)
    usable = worthwhile & all_finite(trial)
    accepted = usable & (forced | (achieved > 1e-4))

    # After a poor step, σ is set so that the next is a few times shorter.
    length = norm(step) / (1 + norm(state.x))
    matching = ratio(jnp.abs(promised), value * length ** (expensive.order + 1), 1.0)
    raised = jnp.maximum(4 * state.weight, matching * jnp.where(accepted, 0.1, 0.5))
    weight = jnp.where(
        achieved > 0.75, state.weight / 5, jnp.where(achieved > 0.25, state.weight, raised)
    )
    weight = jnp.where(forced & usable, state.weight, jnp.where(usable, weight, raised))

    model = select(accepted | (first & worthwhile), trial, state.model)
    residual = jnp.sqrt(2 * expensive.infeasibility(model.rows))
    steepness = jnp.fmax(state.steepness, norm(model.jacobian.entries))
    spent = ~forced & ((allowed & ~worthwhile) | (weight > 1 / epsilon(x) ** 2))
    stationary = criticality <= (1e-4 if is_double(x) else 1e-2) * steepness
    # A start can be a stationary point of Φ by its symmetry alone.
    nudge = spent & (state.steps == 0) & (residual > tolerance.accept)
    status = first_of(
        (first & ~allowed & has(inner_status, Status.NON_FINITE), Status.NON_FINITE),
        (first & ~allowed & has(inner_status, Status.INFEASIBLE), Status.INFEASIBLE),
        (first & ~allowed, Status.STALLED),
        (residual <= tolerance.target, Status.CONVERGED),
        (first & ~usable, Status.NON_FINITE),
        (spent & (residual <= tolerance.accept), Status.CONVERGED),
        (spent & ~nudge & stationary, Status.INFEASIBLE),
        (spent & ~nudge, Status.STALLED),
        (state.steps + 1 >= max_steps, Status.STEP_LIMIT),
    )
    criticality = jnp.where(forced | ~allowed, state.criticality, criticality)
    return State(
        x=jnp.where(accepted | first, x, state.x),
        model=model,
        weight=jnp.where(nudge, state.weight, jnp.maximum(weight, 1e-12)),
        steps=state.steps + 1,
        evaluations=state.evaluations + worthwhile.astype(jnp.int32),
        criticality=criticality,
        kappa=jnp.fmin(state.kappa, criticality),
        steepness=steepness,
        nudge=nudge,
        status=status,
    )


def _subproblem(
    expensive: Expensive, cheap: FlatProblem, state: State, first: Array
) -> tuple[Array, Array, Array, Array]:
    """The trial point, the step to it, the criticality at x, and the inner solver's status."""
    problem, x = expensive.problem, state.x
    size, reach = problem.size, 1 + norm(x)
    value = expensive.infeasibility(state.model.rows)
    forced = first | state.nudge
    centre = jnp.where(state.nudge, 1e-2 * (1 + jnp.abs(x)) * scatter_pattern(x), 0)
    centre = jnp.pad(centre, (0, expensive.num_slacks))

    def regularised(step: Array) -> Array:
        square = dot(step - centre, step - centre)
        power = square / reach**2
        if expensive.order > 1:
            power = (power + epsilon(x) ** 4) ** ((expensive.order + 1) / 2)
        model = expensive.predict(state.model, step) / jnp.where(value > 0, value, 1)
        return jnp.where(forced, square / 2, model + state.weight * power)

    def moved(step: Array) -> Array:
        return problem.clip(x + step[:size])

    def rows(step: Array) -> Array:
        # The unclipped derivative, at a point that rounding has not pushed outside the bounds.
        inside = x + step[:size]
        return cheap.constraints(inside + lax.stop_gradient(moved(step) - inside))

    slacks = expensive.slacks(state.model.rows)
    lower = concatenate([problem.lower - x, -slacks])
    upper = concatenate([problem.upper - x, jnp.full_like(slacks, jnp.inf)])
    found = minimize(
        regularised,
        jnp.zeros_like(centre),
        equality=lambda step: rows(step)[: cheap.num_equalities],
        inequality=lambda step: rows(step)[cheap.num_equalities :],
        bounds=(
            lower if problem.has_lower or len(slacks) else None,
            upper if problem.has_upper else None,
        ),
        solver=PrimalDual(),
        max_steps=_SUBPROBLEM_STEPS,
        chunk_size=None,
    )
    # At the subproblem's solution, the cheap constraints' terms cancel its gradient.
    gradient = jax.grad(regularised)
    left = (gradient(jnp.zeros_like(centre)) - gradient(found.x)) * value
    return moved(found.x), found.x, ratio(norm(left), jnp.sqrt(value)), found.status
