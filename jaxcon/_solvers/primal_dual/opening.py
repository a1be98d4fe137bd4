"""Opening an attempt: choosing units, and moving off the bounds."""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import finite_or, largest, norm, select
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.scaling import Units
from jaxcon._solvers.primal_dual.quasi_newton import blank_memory
from jaxcon._solvers.primal_dual.state import Attempt, Filter, Iterate, Scaled, State, Weights
from jaxcon._solvers.protocol import WarmStart

_FILTER_SIZE = 4
_PUSH = 1e-2
BARRIER, PENALTY = 0.1, 1e3


def initial_state(problem: FlatProblem, warm: WarmStart | None, quasi_newton: bool) -> State:
    """A state that holds only the start and any warm multipliers; `open_attempt` does the rest."""
    units = Units.ones(problem.start, problem.num_rows)
    view = Scaled(problem, units)
    zero, rows, count = problem.zeros(), problem.zeros(problem.num_rows), jnp.int32(0)
    warm = warm or WarmStart(rows, problem.zeros(problem.size), problem.zeros(problem.size))
    duals = view.join(warm.lower, warm.upper, view.inequalities(warm.multipliers))
    equality_multipliers = warm.multipliers[: problem.num_equalities]
    entries = problem.zeros(_FILTER_SIZE)
    return State(
        iterate=Iterate(problem.start, equality_multipliers, jnp.ones_like(duals), duals),
        units=units,
        weights=Weights(zero, zero, rows, zero, zero, zero),
        filter=Filter(entries, entries, zero),
        attempt=Attempt(
            age=count,
            idle=count,
            record=zero + jnp.inf,
            failures=count,
            stuck=count,
            escapes=count,
            restarts=count,
            mark=problem.zeros(2) + jnp.inf,
            least_violation=zero + jnp.inf,
            least_violating=problem.start,
            was_stuck=jnp.asarray(False),
        ),
        memory=blank_memory(problem) if quasi_newton else None,
    )


def open_attempt(
    problem: FlatProblem,
    state: State,
    point: Expansion,
    units: Units,
    warm: Array,
    cold_barrier: float,
) -> State:
    """The state in new units, strictly inside the bounds. `warm` keeps its multipliers."""
    old, view = Scaled(problem, state.units), Scaled(problem, units)
    x = state.iterate.x * state.units.variables / units.variables
    point = view.expansion(point)
    multipliers = old.user_multipliers(state.iterate) * units.rows / units.objective
    lower, upper, _ = old.split(state.iterate.duals)
    per_variable = units.variables / units.objective
    duals = view.join(lower * per_variable, upper * per_variable, view.inequalities(multipliers))

    # A warm start is centred for a barrier that matches how far it is from a solution.
    slope = point.gradient + point.jacobian.rmatvec(multipliers) + (upper - lower) * per_variable
    error = jnp.maximum(
        largest(jnp.where(view.movable, slope, 0)), problem.violation(point.constraints)
    )
    near = jnp.clip(finite_or(error, 1.0) * 1e-3, 1e-7 if view.double else 1e-5, BARRIER)
    # Later attempts differ in their weights as well as their starts.
    vary = (state.attempt.restarts % 3).astype(x.dtype)
    barrier = jnp.where(warm, near, cold_barrier * 10**vary)
    penalty = PENALTY * 30**vary * jnp.where(warm, jnp.maximum(1, largest(multipliers)), 1)

    width = view.upper - view.lower
    margin = _PUSH * view.join(
        jnp.minimum(jnp.maximum(1, jnp.abs(view.lower)), width),
        jnp.minimum(jnp.maximum(1, jnp.abs(view.upper)), width),
        problem.zeros(view.num_slacks) + 1,
    )
    margin = jnp.where(
        warm, jnp.minimum(margin, barrier / jnp.maximum(duals, barrier**0.5)), margin
    )
    above_lower, below_upper, least_slack = view.split(view.masked(margin))
    inside = jnp.clip(x, view.lower + above_lower, view.upper - below_upper)
    constraints = finite_or(
        point.constraints + finite_or(point.jacobian.matvec(inside - x), 0.0), 0.0
    )
    slacks = jnp.maximum(-view.inequalities(constraints), least_slack)
    gaps = view.join(inside - view.lower, view.upper - inside, slacks)
    gaps = view.masked(jnp.maximum(gaps, margin), 1.0)
    cold_duals = jnp.minimum(1, 1e3 / gaps)

    zero = problem.zeros()
    iterate = select(
        warm,
        Iterate(
            inside, multipliers[: problem.num_equalities], gaps, jnp.maximum(duals, barrier / gaps)
        ),
        Iterate(inside, problem.zeros(problem.num_equalities), gaps, cold_duals),
    )
    iterate = iterate._replace(duals=view.masked(iterate.duals))
    # The Hessian at hand lacks the inequalities' curvature, as their multipliers were zero.
    damping = jnp.where(warm, 0, zero + 0.1 * (view.num_slacks > 0))
    empty = jnp.full_like(state.filter.violations, jnp.inf)
    ceiling = 1e2 * jnp.maximum(1, norm(constraints + view.pad(slacks)))
    return state._replace(
        iterate=iterate,
        units=units,
        weights=Weights(barrier, penalty, view.multipliers(iterate), zero + jnp.inf, damping, zero),
        filter=Filter(empty, empty, ceiling),
    )
