"""Opening an attempt: choosing units, and moving off the bounds."""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import finite_or, largest, norm
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.scaling import Units, in_units
from jaxcon._solvers.driver import WarmStart
from jaxcon._solvers.primal_dual.quasi_newton import BfgsModel, blank_memory
from jaxcon._solvers.primal_dual.state import (
    PENALTY,
    Attempt,
    Filter,
    Iterate,
    PrimalDualState,
    Region,
    Scaled,
    Settings,
    Weights,
    turn,
)

_FILTER_SIZE = 4  # The merit function ensures progress, so the filter need only break short cycles.
# Wächter and Biegler's first barrier, and their move off a bound (κ₁ and κ₂ in section 3.6).
BARRIER, _PUSH = 0.1, 1e-2
_DUAL_SHARE = 0.1  # A dual starts at this share of the gradient that it may have to balance, or 1.
# No gap times its first dual exceeds this, or a far bound would dominate the complementarity.
_MOST_PRODUCT = 1e3
# A warm start's barrier is this share of its error, and no less than these in double and in single
# precision: enough to move off a bound that has ceased to be active.
_WARM_SHARE, _LEAST_WARM_BARRIER = 1e-3, (1e-7, 1e-5)
_UNFELT = 1e-7, 1e-6  # A barrier that moves no variable by more than the tolerance accepts.
# Later attempts differ in their weights as well as their starts: by these factors, in a cycle.
_BARRIER_FACTOR, _PENALTY_FACTOR, _CYCLE = 10, 30, 3
# The first Hessian lacks the inequalities' curvature, as their multipliers were zero.
_FIRST_DAMPING = 0.1
_CEILING = 1e2  # No iterate may have more than this many times the first violation.


def initial_state(
    problem: FlatProblem, warm: WarmStart | None, quasi_newton: bool
) -> PrimalDualState:
    """A state that holds only the start and any warm multipliers; `open_attempt` does the rest."""
    units = Units.ones(problem.start, problem.num_rows)
    view = Scaled(problem, units)
    zero, rows, count = problem.zeros(), problem.zeros(problem.num_rows), jnp.int32(0)
    warm = warm or WarmStart(rows, problem.zeros(problem.size), problem.zeros(problem.size))
    duals = view.join(warm.lower, warm.upper, view.inequalities(warm.multipliers))
    equality_multipliers = warm.multipliers[: problem.num_equalities]
    entries, model = problem.zeros(_FILTER_SIZE), blank_memory(problem) if quasi_newton else None
    return PrimalDualState(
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
        memory=model if problem.squares is None else _first_region(problem, model),
    )


def _first_region(problem: FlatProblem, model: BfgsModel | None) -> Region:
    zeros = problem.zeros(problem.size)
    return Region(problem.zeros(), zeros, zeros, jnp.asarray(False), model)


def open_attempt(
    view: Scaled, state: PrimalDualState, point: Expansion, warm: Array, settings: Settings
) -> PrimalDualState:
    """The state in the view's units, strictly inside the bounds. `warm` keeps its multipliers."""
    problem, units, old = view.problem, view.units, Scaled(view.problem, state.units)
    x = state.iterate.x * state.units.variables / units.variables
    point = in_units(problem, point, units)
    multipliers = old.user_multipliers(state.iterate) * units.rows / units.objective
    lower, upper, _ = old.split(state.iterate.duals)
    per_variable = units.variables / units.objective
    duals = view.join(lower * per_variable, upper * per_variable, view.inequalities(multipliers))

    # A warm start is centred for a barrier that matches how far it is from a solution.
    unbalanced = point.gradient + point.jacobian.rmatvec(multipliers)
    unbalanced = jnp.where(view.movable, unbalanced + (upper - lower) * per_variable, 0)
    error = finite_or(jnp.maximum(largest(unbalanced), problem.violation(point.constraints)), 1.0)
    near = jnp.clip(_WARM_SHARE * error, view.by_precision(_LEAST_WARM_BARRIER), BARRIER)
    phase = (turn(view, state.attempt.restarts, settings) % _CYCLE).astype(x.dtype)
    barrier = jnp.where(warm, near, settings.first_barrier * _BARRIER_FACTOR**phase)
    # Among bounds alone, a first attempt feels none until one blocks a step: see `next_barrier`.
    unfelt = state.attempt.is_first & ~warm & view.starts_freely
    barrier = jnp.where(unfelt, view.by_precision(_UNFELT), barrier)
    # The penalty must exceed the norm of all the duals, where the precision leaves room for that.
    bold = (state.attempt.is_first & settings.adaptive).astype(x.dtype)
    dual = jnp.maximum(1, bold * _DUAL_SHARE * finite_or(largest(point.gradient), 1.0))
    count = 1 + bold * view.by_precision((1.0, 0.0)) * view.num_gaps
    penalty = PENALTY * _PENALTY_FACTOR**phase * jnp.sqrt(count)
    penalty *= jnp.where(warm, jnp.maximum(1, largest(multipliers)), 1)

    width = view.upper - view.lower
    margin = _PUSH * view.join(
        jnp.minimum(jnp.maximum(1, jnp.abs(view.lower)), width),
        jnp.minimum(jnp.maximum(1, jnp.abs(view.upper)), width),
        problem.zeros(view.num_slacks) + 1,
    )
    centred = barrier / jnp.maximum(duals, barrier**0.5)
    margin = jnp.where(warm, jnp.minimum(margin, centred), margin)
    given = view.join(x - view.lower, view.upper - x, problem.zeros(view.num_slacks))
    margin = jnp.where(unfelt & (given > _PUSH * margin), jnp.minimum(margin, given), margin)
    above_lower, below_upper, least_slack = view.split(view.masked(margin))
    inside = jnp.clip(x, view.lower + above_lower, view.upper - below_upper)
    change = finite_or(point.jacobian.matvec(inside - x), 0.0)
    constraints = finite_or(point.constraints + change, 0.0)
    slacks = jnp.maximum(-view.inequalities(constraints), least_slack)
    gaps = view.join(inside - view.lower, view.upper - inside, slacks)
    gaps = view.masked(jnp.maximum(gaps, margin), 1.0)
    cold_duals = jnp.where(unfelt, barrier / gaps, jnp.minimum(dual, _MOST_PRODUCT / gaps))

    zero = problem.zeros()
    duals = view.masked(jnp.where(warm, jnp.maximum(duals, barrier / gaps), cold_duals))
    equalities = jnp.where(warm, multipliers[: problem.num_equalities], 0)
    iterate = Iterate(inside, equalities, gaps, duals)
    damping = jnp.where(warm, 0, zero + _FIRST_DAMPING * (view.num_slacks > 0))
    empty = jnp.full_like(state.filter.violations, jnp.inf)
    ceiling = _CEILING * jnp.maximum(1, norm(constraints + view.pad(slacks)))
    if state.region is not None:
        first = _first_region(problem, state.model)
        state = state._replace(memory=first._replace(exact=state.region.exact))
    return state._replace(
        iterate=iterate,
        units=units,
        weights=Weights(barrier, penalty, view.multipliers(iterate), zero + jnp.inf, damping, zero),
        filter=Filter(empty, empty, ceiling),
    )
