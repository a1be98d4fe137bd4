"""The line search: the full step, then its second-order correction, then halves.

Numbers in brackets are equations of Wächter and Biegler, Math. Program. 106 (2006).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, add, dot, epsilon, largest, norm, select, when, while_loop
from jaxcon._linalg.matrix import absolute
from jaxcon._solvers.primal_dual.state import Filter, Iterate
from jaxcon._solvers.primal_dual.subproblem import Direction, Subproblem
from jaxcon._steps.lengths import REACH

# η_φ in (20). It is tiny, since a logarithm delivers little of its slope when a gap grows manyfold.
_ARMIJO = 1e-8
# θ_min, s_φ and s_θ in (19).
_NEARLY_FEASIBLE, _SLOPE_EXPONENT, _VIOLATION_EXPONENT = 1e-4, 2.3, 1.1
_MARGIN = 1e-5  # γ_θ and γ_φ in (18).
# In place of γ_θ for the current point: with no restoration phase, the violation must really fall.
_VIOLATION_DECREASE = 1e-2
_MOST_RISE = 1e3  # Of the objective, relative to its size, for any fall in the violation.
# A step by the filter halves the ceiling on the violation, down to this many times the violation.
_CEILING_ROOM = 10.0
# But not below this: a long step along curved rows violates them, however feasible its start is.
# Under a lower ceiling such steps are cut, and each cut one lowers it again.
_LEAST_CEILING = 0.1
_MODEL_ERROR = 0.1  # Of the model's terms. Beyond it, the model no longer holds.
# Roundings that are forgiven: of the objective, and of each row's terms.
_OBJECTIVE_ULPS, _ROW_ULPS = 10, 2
_TRIALS = 24  # By then a step is as short as the rounding of single precision.
# A gap is measured afresh from x while it is this many roundings of x; a smaller one is carried.
_MEASURABLE_GAP = 1e3
# A dual stays within this factor of the barrier over its gap (κ_Σ in Wächter and Biegler, 16).
_DUAL_SPREAD = 1e10
# An obstacle's tangent shuts out more than the obstacle does. A step that `overshoots` goes this
# many times as far as the slacks' tangents allow, and each slack keeps at least this share.
_OVERSHOOT, _KEPT_SLACK = 2.0, 0.1


def _switching_condition(length: Array, slope: Array, violation: Array) -> Array:
    """(19): the step predicts more descent than it has violation to remove."""
    outweighs = length * (-slope) ** _SLOPE_EXPONENT > violation**_VIOLATION_EXPONENT
    return (violation < _NEARLY_FEASIBLE) & (slope < 0) & outweighs


class Acceptance:
    """`variation` is the size of the objective's terms, which may cancel and leave rounding."""

    def __init__(
        self, sub: Subproblem, direction: Direction, earlier: Filter, variation: Array
    ) -> None:
        self.sub, self.direction, self.earlier, start = sub, direction, earlier, sub.iterate
        self.objective = sub.barrier_objective(sub.point.objective, start.x, start.gaps)
        self.merit = self.objective + sub.penalty_terms(sub.residual)
        self.objective_slope, self.merit_slope = sub.slopes(direction)
        eps = epsilon(self.objective)
        self.noise = _OBJECTIVE_ULPS * eps * (jnp.abs(self.objective) + variation)
        terms = norm(absolute(sub.point.jacobian).matvec(jnp.abs(start.x)))
        self.merit_noise = self.noise + _ROW_ULPS * eps * terms * norm(sub.penalty_gradient)

    def judge(self, length: Array, value: Array, residual: Array) -> tuple[Array, Array]:
        """Whether a point with this barrier objective is taken, and whether the filter grows."""
        sub, earlier, objective = self.sub, self.earlier, self.objective
        violation, merit = norm(residual), value + sub.penalty_terms(residual)
        # A corrector need not point downhill.
        expected = _ARMIJO * length * jnp.minimum(self.merit_slope, 0)
        by_merit = merit <= self.merit + expected + self.merit_noise

        must_descend = _switching_condition(length, self.objective_slope, sub.violation)
        descends = value <= objective + _ARMIJO * length * self.objective_slope + self.noise
        trades = violation < (1 - _VIOLATION_DECREASE * length) * sub.violation
        trades |= value <= objective - _MARGIN * sub.violation - self.noise
        by_filter = (
            jnp.where(must_descend, descends, trades)
            & jnp.all((violation <= earlier.violations) | (value <= earlier.objectives))
            & (value <= objective + _MOST_RISE * jnp.maximum(1, jnp.abs(objective)))
        )
        taken = (by_merit | by_filter) & jnp.isfinite(merit)
        taken &= violation <= jnp.maximum(earlier.ceiling, sub.violation)
        return taken, ~by_merit & ~must_descend

    def leaps_uphill(self, x: Array, objective: Array) -> Array:
        """Whether a long step from a feasible point raises the objective, and not as foretold.

        A barrier may pay for it, but it has left the basin that the model describes.
        """
        start, point = self.sub.iterate.x, self.sub.point
        step, rise = x - start, objective - point.objective
        first, second = dot(point.gradient, step), dot(step, point.hessian.matvec(step)) / 2
        unforeseen = abs(rise - first - second) > _MODEL_ERROR * (abs(first) + abs(second))
        is_long = jnp.any(jnp.abs(step) > jnp.maximum(jnp.abs(start), 1))
        return (self.sub.violation < _NEARLY_FEASIBLE) & is_long & (rise > 0) & unforeseen

    def grown_filter(self) -> Filter:
        """(22): with the iterate in place of the oldest entry."""
        earlier, violation = self.earlier, self.sub.violation
        least = jnp.maximum(_CEILING_ROOM * violation, _LEAST_CEILING)
        return Filter(
            jnp.append(earlier.violations[1:], (1 - _MARGIN) * violation),
            jnp.append(earlier.objectives[1:], self.objective - _MARGIN * violation),
            jnp.clip(least, earlier.ceiling / 2, earlier.ceiling),
        )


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
    acceptance: Acceptance, factor: PyTree, bend: Bend | None, live: Array, overshoots: Array
) -> Outcome:
    sub, newton = acceptance.sub, acceptance.direction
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
    before, after = (constraints + view.pad(own) for own in (slacks, reset))
    return x, view.masked(gaps, 1.0), objective, before, after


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
