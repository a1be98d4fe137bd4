"""When the barrier falls, the penalty grows, and the multipliers are believed.

Numbers in brackets are equations of Wächter and Biegler, Math. Program. 106 (2006).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import dot, epsilon, largest, norm, ratio
from jaxcon._problem.flat import Expansion
from jaxcon._solvers.primal_dual.search import Outcome
from jaxcon._solvers.primal_dual.state import Iterate, PrimalDualState, Scaled, Weights
from jaxcon._solvers.primal_dual.subproblem import Direction, Subproblem

# A subproblem is solved at this many times its barrier (κ_ε), and the next barrier is at most this
# share of the last (κ_μ), or its power 1.5: (7). One iterate may solve a few subproblems in a row.
SOLVED, _BARRIER_SHARE, _FALLS = 10, 0.2, 3
# Past the barrier that the tolerance calls for, it falls by this factor at a time, for as long as
# some component is too small to be resolved; but not below this power of epsilon.
_REFINEMENT, _LEAST_BARRIER_EXPONENT = 1e-2, 2.5
# A gap to a bound or an inequality is wide from the first of these. If an uphill step grows wide
# gaps by relative amounts that sum to the second, the barrier is multiplied by the third.
_WIDE, _WIDENING, _UPHILL_CUT = 10.0, 0.5, 0.1
_BLOCKED_SHARE = 0.1  # Of a blocked step's gain, that the barrier on all gaps is then worth.
# Multipliers become the reference when the violation has fallen to this share since they last
# did, or to this share of the barrier, as in an augmented Lagrangian method.
_IMPROVED, _FEASIBLE_ENOUGH = 0.9, 0.1

_LEAST_PENALTY = 1e2  # As steep as an objective may be in natural units.
_MOST_PENALTY = 1e12, 1e9  # In float64 and float32. Beyond it, the objective rounds away.
# With gaps, it shrinks only while it is this many times the multipliers' norm: near that norm, the
# iterates cycle. With none, it is free to shrink, which reins in multipliers that are not unique.
_PENALTY_ROOM = 100
_QUICK_GROWTH, _GROWTH = 10, 5
# By the share of the violation that a step plans to leave, the penalty is needlessly high, high
# enough even for short steps, high enough for many multipliers, or too low to get anywhere.
_NONE_LEFT, _LITTLE_LEFT, _SOME_LEFT, _MOST_LEFT = 0.01, 0.03, 0.2, 0.9
# The dual residual is settled at these shares of the largest multiplier, and of the gradient.
_SETTLED_MULTIPLIERS, _SETTLED_GRADIENT = 0.1, 0.02
_OUTGROWN = 0.1  # The multipliers have outgrown the penalty when their norm is this share of it.
# The bounds block a step that they cut to this length. That raises the penalty up to this one,
# which leaves the regularisation a few digits above epsilon; single precision has none to spare.
_BLOCKED, _MOST_BLOCKED_PENALTY = 0.5, (1e8, 0.0)

# By the share of its room that the search took, a step is whole, long or short.
_WHOLE, _LONG, _SHORT = 0.9, 0.7, 0.2
# As a trust radius does, the damping moves by factors after long and short steps, until it is lost.
_DAMPING_FALL, _DAMPING_RISE, _LEAST_DAMPING = 8, 4, 1e-12


class Floors(NamedTuple):
    """What need not be made smaller, in natural units."""

    barrier: Array
    residual: float  # Of a subproblem.
    rounding: Array  # Of each entry of the gradient.
    violation: Array  # Below it the penalty is not raised. An infinite one holds the reference too.
    faint_curvature: Array  # Whether the rows are resolved, and a nearly flat direction is not.


def most_penalty(view: Scaled) -> float:
    return view.by_precision(_MOST_PENALTY)


def dual_residual(view: Scaled, point: Expansion, iterate: Iterate, barrier: Array) -> Array:
    lower, upper, _ = view.split(iterate.duals)
    forces = point.jacobian.rmatvec(view.multipliers(iterate, barrier))
    return jnp.abs(point.gradient + forces - lower + upper)


def before_step(
    view: Scaled, point: Expansion, state: PrimalDualState, unbalanced: Array, floors: Floors
) -> tuple[Weights, Array]:
    """Move on from a subproblem that is nearly solved. Also returns whether it changed."""
    iterate, weights = state.iterate, state.weights
    multipliers = view.multipliers(iterate)
    residual = point.constraints + view.pad(view.slacks(iterate.gaps))
    violation = norm(residual)
    stationarity = largest(jnp.maximum(unbalanced - floors.rounding, 0))
    products = iterate.gaps * iterate.duals
    highest = jnp.max(view.masked(products), initial=0.0)
    lowest = jnp.min(view.masked(products, jnp.inf), initial=jnp.inf)

    error = jnp.maximum(stationarity, largest(residual))

    def solved(barrier: Array) -> Array:
        centred = jnp.maximum(highest - barrier, barrier - lowest) <= SOLVED * barrier
        return centred & (error <= jnp.maximum(SOLVED * barrier, floors.residual))

    barrier = weights.barrier
    refined = jnp.maximum(_REFINEMENT * barrier, epsilon(barrier) ** _LEAST_BARRIER_EXPONENT)
    least = jnp.where(barrier <= 2 * floors.barrier, refined, floors.barrier)
    for _ in range(_FALLS):
        lowered = jnp.maximum(least, barrier * jnp.minimum(_BARRIER_SHARE, jnp.sqrt(barrier)))
        barrier = jnp.where(solved(barrier), jnp.minimum(lowered, barrier), barrier)
    lowered = barrier < weights.barrier

    enough = jnp.maximum(_IMPROVED * weights.reference_violation, _FEASIBLE_ENOUGH * barrier)
    improved = lowered | floors.faint_curvature | (violation <= enough)
    improved &= jnp.isfinite(floors.violation)
    return weights._replace(
        barrier=barrier,
        reference=jnp.where(improved, multipliers, weights.reference),
        reference_violation=jnp.where(improved, violation, weights.reference_violation),
    ), lowered


def is_blocked(outcome: Outcome) -> Array:
    """Whether the bounds cut the step short, and the model held for as far as it went."""
    return outcome.accepted & (outcome.cut > _WHOLE) & (outcome.room < _BLOCKED)


def next_penalty(
    sub: Subproblem,
    newton: Direction,
    outcome: Outcome,
    unbalanced: Array,
    floors: Floors,
    bold: Array,
    convex: Array,
) -> Array:
    """By the violation that the step planned to leave. One below its floor is no reason to grow."""
    penalty, unsettled = sub.weights.penalty, largest(unbalanced)
    shift = sub.multipliers + newton.multipliers - sub.weights.reference
    left = ratio(sub.regularisation * norm(shift), sub.violation)
    whole, blocked = outcome.cut > _WHOLE, bold & (outcome.room < _BLOCKED)
    settled = unsettled <= _SETTLED_MULTIPLIERS * largest(sub.multipliers)
    crawling = (left > _MOST_LEFT) & settled
    # The multipliers move by about the penalty in a step, and the norm of many of them is large.
    outgrown = whole & (norm(sub.multipliers) > _OUTGROWN * penalty) & (left > _SOME_LEFT)
    crawling |= outgrown & (unsettled <= _SETTLED_GRADIENT * largest(sub.point.gradient))
    # A blocked step moves them less still, while the gaps close round a point that is infeasible.
    held_back = convex & whole & blocked & (left > _LITTLE_LEFT)
    held_back &= penalty < sub.view.by_precision(_MOST_BLOCKED_PENALTY)

    regularises, infeasible = sub.regularisation > sub.range[0], sub.violation > floors.violation
    shrinks = regularises & (left < _NONE_LEFT) & ~blocked
    shrinks &= (penalty > _PENALTY_ROOM * norm(sub.multipliers)) | (sub.view.num_gaps == 0) | ~bold
    new = jnp.where(shrinks, jnp.maximum(penalty / 2, _LEAST_PENALTY), penalty)
    new = jnp.where(infeasible & ((left > 1) | crawling), _GROWTH * new, new)
    new = jnp.where(infeasible & regularises & held_back, _QUICK_GROWTH * penalty, new)
    return jnp.minimum(new, most_penalty(sub.view))


def next_barrier(sub: Subproblem, outcome: Outcome, floor: Array, feasible: Array) -> Array:
    """Lower, if the objective rose by less than the barrier term fell on gaps that were wide.

    More such steps would lead x away from any minimum, to infinity or to a pole of a row. One that
    has waited for a bound rises once that blocks a step, or each further bound would cost steps.
    """
    barrier, before, after = sub.weights.barrier, sub.iterate, outcome.iterate
    widening = jnp.sum(jnp.where(before.gaps > _WIDE, after.gaps / before.gaps - 1, 0))
    rise = dot(sub.point.gradient, after.x - before.x)
    uphill = feasible & (widening > _WIDENING) & (rise > 0) & (rise < barrier * widening)
    barrier = jnp.where(uphill & (barrier > floor), _UPHILL_CUT * barrier, barrier)
    if not sub.view.starts_freely:
        return barrier
    needed = _BLOCKED_SHARE * outcome.fall / sub.view.num_gaps
    return jnp.where(is_blocked(outcome), jnp.fmax(barrier, needed), barrier)


def next_damping(damping: Array, newton: Direction, outcome: Outcome) -> Array:
    # With this shift, the next step would be a few times as long as the one that was accepted.
    matching = ratio(jnp.abs(outcome.slope), _DAMPING_RISE * outcome.cut * dot(newton.x, newton.x))
    new = jnp.where(outcome.cut > _LONG, damping / _DAMPING_FALL, damping)
    new = jnp.where(outcome.cut < _SHORT, jnp.fmax(_DAMPING_RISE * new, matching), new)
    return jnp.where((new > _LEAST_DAMPING) & jnp.isfinite(new), new, 0)
