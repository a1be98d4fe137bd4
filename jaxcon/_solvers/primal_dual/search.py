"""The line search: the full step, then its second-order correction, then halves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, add, epsilon, largest, norm, select, when, while_loop
from jaxcon._solvers.primal_dual.acceptance import Acceptance
from jaxcon._solvers.primal_dual.state import Filter, Iterate
from jaxcon._solvers.primal_dual.subproblem import Direction, Subproblem
from jaxcon._steps.lengths import REACH

_TRIALS = 24  # By then a step is as short as the rounding of single precision.
# A gap is measured afresh from x while it is this many roundings of x; a smaller one is carried.
_MEASURABLE_GAP = 1e3
# A dual stays within this factor of the barrier over its gap (κ_Σ in Wächter and Biegler, 16).
_DUAL_SPREAD = 1e10
# An obstacle's tangent shuts out more than the obstacle does. A step that `overshoots` goes this
# many times as far as the slacks' tangents allow, and each slack keeps at least this share.
_OVERSHOOT, _KEPT_SLACK = 2.0, 0.1


class Bend(NamedTuple):
    """A step of length t is t times Newton's, plus t² times this direction."""

    direction: Direction
    longest: Array


class Trial(NamedTuple):
    halvings: Array  # Those of the next plain trial.
    corrected: Array
    length: Array
    direction: Direction
    x: Array
    gaps: Array
    residual: Array  # Before the slacks were reset.
    merit: Array
    accepted: Array
    grows_filter: Array


class Outcome(NamedTuple):
    iterate: Iterate
    filter: Filter
    accepted: Array
    room: Array  # The longest step that the bounds allow.
    cut: Array  # The step's length over that; 1 if corrected.
    slope: Array  # Of the merit function,
    fall: Array  # how much that fell,
    noise: Array  # and how much of a fall rounding explains.
    traded: Array  # Whether only the filter took the step.


def search(
    sub: Subproblem,
    factor: PyTree,
    newton: Direction,
    bend: Bend | None,
    acceptance: Acceptance,
    live: Array,
    overshoots: Array,
) -> Outcome:
    view, start = sub.view, sub.iterate

    def longest(direction: Direction) -> Array:
        reach = REACH * (1 + largest(start.x)) / largest(direction.x)
        lower, upper, slacks = view.split(direction.gaps)
        gaps = view.join(lower, upper, jnp.where(overshoots, slacks / _OVERSHOOT, slacks))
        return jnp.minimum(sub.primal_length(direction._replace(gaps=gaps)), reach)

    def curved(length: Array | float) -> Direction:
        return newton if bend is None else add(newton, bend.direction, length)

    full, room = longest(newton), sub.primal_length(newton)
    if bend is not None:
        full = jnp.minimum(full, bend.longest)
        full = jnp.minimum(full, longest(curved(full)))
        room = jnp.minimum(room, sub.primal_length(curved(room)))

    def correct(trial: Trial) -> Trial:
        error = trial.residual - sub.residual - full * sub.residual_change(newton)
        direction = sub.direction(factor, sub.residual + error / full)
        return trial._replace(direction=direction, length=jnp.minimum(full, longest(direction)))

    def attempt(trial: Trial) -> Trial:
        left = norm(trial.residual)
        correcting = live & ~trial.accepted & (trial.halvings == 1) & ~trial.corrected
        correcting &= (left >= sub.violation / 2) & jnp.isfinite(left)
        halved = full * 0.5 ** trial.halvings.astype(full.dtype)
        trial = trial._replace(direction=curved(halved), length=halved)
        if view.problem.num_rows:
            trial = when(correcting, correct, trial)
        else:
            correcting &= False
        x, gaps, value, raw, residual = _move(sub, trial.direction, trial.length, overshoots)
        leaps = acceptance.leaps_uphill(x, value)
        value = sub.barrier_objective(value, x, gaps)
        length = jnp.where(correcting, full, trial.length)
        accepted, grows_filter = acceptance.judge(length, value, residual)
        return trial._replace(
            halvings=jnp.where(correcting, trial.halvings, trial.halvings + 1),
            corrected=correcting,
            x=x,
            gaps=gaps,
            residual=raw,
            merit=value + sub.penalty_terms(residual),
            accepted=accepted & ~leaps,
            grows_filter=grows_filter,
        )

    no = jnp.asarray(False)
    trial = Trial(
        jnp.int32(0), no, full, newton, start.x, start.gaps, sub.residual, acceptance.merit, no, no
    )
    trial = while_loop(lambda t: live & ~t.accepted & (t.halvings < _TRIALS), attempt, trial)
    grows = trial.accepted & trial.grows_filter
    return Outcome(
        iterate=select(trial.accepted, _with_duals(sub, trial), start),
        filter=select(grows, acceptance.grown_filter(), acceptance.earlier),
        accepted=trial.accepted,
        room=room,
        cut=jnp.where(trial.corrected, 1, trial.length / room),
        slope=acceptance.merit_slope,
        fall=acceptance.merit - trial.merit,
        noise=acceptance.merit_noise,
        traded=grows,
    )


def _move(
    sub: Subproblem, direction: Direction, length: Array, overshoots: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """x, the gaps, the objective, and the residual before and after resetting the slacks."""
    view, start = sub.view, sub.iterate
    x = start.x + length * direction.x
    x = jnp.where(jnp.isfinite(x), x, start.x)
    ulp = epsilon(x) * jnp.abs(x)
    if view.problem.has_bounds:
        # Off the bounds if floats allow: a derivative may be infinite there.
        margin = jnp.minimum(ulp, (view.upper - view.lower) / 2)
        x = jnp.clip(jnp.clip(x, view.lower + margin, view.upper - margin), view.lower, view.upper)
    objective, constraints = view.values(x)
    gaps = start.gaps + length * direction.gaps
    lower, upper, slacks = view.split(gaps)
    slacks = jnp.maximum(slacks, jnp.where(overshoots, _KEPT_SLACK * view.slacks(start.gaps), 0))
    room = -view.inequalities(constraints)
    reset = jnp.where(room > slacks / 2, room, slacks)
    gaps = view.join(
        jnp.where(x - view.lower > _MEASURABLE_GAP * ulp, x - view.lower, lower),
        jnp.where(view.upper - x > _MEASURABLE_GAP * ulp, view.upper - x, upper),
        reset,
    )
    return (
        x,
        view.masked(gaps, 1.0),
        objective,
        constraints + view.pad(slacks),
        constraints + view.pad(reset),
    )


def _with_duals(sub: Subproblem, trial: Trial) -> Iterate:
    view, start = sub.view, sub.iterate
    change, centre = sub.dual_change(trial.direction), sub.weights.barrier / trial.gaps
    duals = start.duals + sub.dual_length(change) * change
    equalities = trial.direction.multipliers[: view.problem.num_equalities]
    return Iterate(
        trial.x,
        start.equality_multipliers + trial.length * equalities,
        trial.gaps,
        view.masked(jnp.clip(duals, centre / _DUAL_SPREAD, centre * _DUAL_SPREAD)),
    )
