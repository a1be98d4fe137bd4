"""The part of the success test that looks around a point, since its derivatives can mislead.

Far down a slope with no bottom, the KKT residuals are as small as at a minimum: beside a pole any
distance is negligible next to the gradient, towards infinity the gradient fades, and in a narrow
valley rounding hides it. So the functions are probed, to see that the point is at a bottom.

- Uphill of a minimum, the objective rises as a power of the distance. Uphill of a pole, each
  multiple of the distance adds no more than the last.
- Beyond a minimum, the objective rises or a row is violated, or all is level from a definite place
  on. Beyond a point on its way to infinity nothing is worse, and behind it lies a long, faint tail.
- What rounding hides at a minimum is small beside how much the objective varies around it.

Sizes and slopes are compared with the start's, since a solver's own units follow x as it runs away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import concatenate, dot, epsilon, finite_or, jitter, select, stack, while_loop
from jaxcon._problem.componentwise import relative_tolerance
from jaxcon._problem.flat import FlatProblem, huge
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.scaling import Units

# The probes uphill, in multiples of the gap between the point and what holds it. Over them, a
# logarithm's second rise is 1.1 times its first, and that of x^p is 8^p times.
_UPHILL, _POLE_RISE = (256.0, 32.0, 4.0), 1.3
_BENT = 1 / 8  # A pole gives less than this share of the rise that its gradient foretells.
_LOOSEST = 3e-3  # Of a relative gap. With a wider one, the probes would leave the neighbourhood.
_ULPS = 8  # A point and its objective are known to this many roundings.
# The probes behind go back in this many equal ratios: to the start, and by at least this factor.
_RUNGS, _LEAST_RETREAT = 8, 16.0
_OFFSET = 1e-2  # A move of this share of each size shows how the objective varies at a minimum.
# A slope has faded at this share of the start's. One that ends at a definite place is so faint over
# too short a stretch for a probe to land there.
_FAINT = {"float64": 1e-5, "float32": 3e-4}
# The share of the objective's variation that a forgiven residual may hide. A row's slack may hide
# this many times the larger of the first and the tolerance, as the test in norm has other scales.
_HIDDEN, _SLACK_MARGIN = {"float64": 1e-6, "float32": 3e-3}, 100.0

# The order of the probes. Unless those up to _FAR give cause, the rest are not made.
_HERE, _GIVEN, _START, _ALL_AHEAD, _FAR, _MIDDLE, _NEAR, _BESIDE, _AHEAD, _BEHIND = range(10)
_HALF_WAY = _BEHIND + _RUNGS // 2 - 1
_MOVES = np.zeros((_BEHIND + _RUNGS, 4))  # Uphill, aside, doubled, and the share of the way back.
_MOVES[_FAR : _NEAR + 1, 0] = _UPHILL
_MOVES[[_START, _BESIDE], 1] = _OFFSET
_MOVES[[_ALL_AHEAD, _AHEAD], 2] = 1
_MOVES[_BEHIND:, 3] = np.arange(1, _RUNGS + 1) / _RUNGS


class Evaluation(NamedTuple):
    objective: Array  # Without the regulariser.
    gradient: Array
    constraints: Array
    forces: Array  # Jᵀ times the multipliers.


class Findings(NamedTuple):
    diverges: Array  # The objective goes on falling, to a pole or as x runs to infinity.
    stranded: Array  # The point is above the start, or on a slope too faint to follow.


class _Reading(NamedTuple):
    """What a probe shows. The last two fields are about the point itself."""

    objective: Array
    height: Array  # Above the point, by the objective or the Lagrangian: see `_uphill`.
    row_terms: Array  # What the rows add to the Lagrangian's height.
    violation: Array
    variation: Array  # The most that the objective changes as one variable moves by its size.
    steepness: Array  # The largest share of its slope at the start that a leaving variable has,
    descent: Array  # the largest that leads outward,
    growth: Array  # and the most that one has grown.
    rise: Array  # What the gradient foretells for one step uphill.
    hidden: Array  # The least variation beside which the forgiven residuals are negligible.


class _Walk(NamedTuple):
    number: Array
    here: Evaluation
    first_slope: Array
    leaving: Array  # The variables that went outward, to no bound, and whose slope fades ahead.
    readings: Array  # A column for each probe.


def look_around(
    problem: FlatProblem,
    x: Array,
    multipliers: Array,
    rounding: Array,
    units: Units,
    tolerance: Tolerance,
    wanted: Array,
) -> tuple[Evaluation, Findings]:
    """The functions at x; and if `wanted`, what is found around it. They are compiled only once.

    `rounding` is the residual that is forgiven in each variable.
    """
    eps, most, precision = epsilon(x), float(jnp.finfo(x.dtype).max), x.dtype.name
    accuracy = min(relative_tolerance(tolerance, x).accept, _LOOSEST)
    faint, allowed = _FAINT[precision], _SLACK_MARGIN * max(tolerance.accept, _HIDDEN["float64"])
    first_sizes = jnp.where(problem.x0 == 0, jnp.minimum(units.variables, 1), jnp.abs(problem.x0))
    sizes, least_variation = jnp.maximum(jnp.abs(x), first_sizes), jnp.minimum(units.objective, 1)

    def probe(walk: _Walk) -> _Walk:
        number, here, leaving = walk.number, walk.here, walk.leaving
        current = jnp.arange(len(_MOVES), dtype=jnp.int32) == number  # A gather would not shard.
        uphill, aside, doubled, back = jnp.where(current, _MOVES.T.astype(x.dtype), 0).sum(axis=1)
        step, in_rows = _uphill(problem, x, multipliers, here, sizes, accuracy)
        way = jnp.clip(_Reading(*walk.readings).growth[_ALL_AHEAD], _LEAST_RETREAT, most)
        at = jnp.where(leaving, jnp.clip((1 + doubled) * (x / way**back), -most, most), x)
        at = jnp.where(number == _START, problem.x0, at) + jnp.where(uphill > 0, uphill * step, 0)
        at += aside * jnp.where(at == 0, first_sizes, at) * jitter(x)
        at = select(number == _GIVEN, problem.start, problem.clip(at))
        at = jnp.where(number == _HERE, x, at)
        if problem.oracle is None:
            objective, gradient = problem.objective_and_gradient(at)
        else:
            objective, gradient = problem.smooth_objective(at), problem.gradient_sample(at)
        there = Evaluation(objective, gradient, *problem.forces(at, multipliers))

        slope, unbalanced = gradient + there.forces, here.gradient + here.forces
        first = jnp.where(number == _START, jnp.abs(slope), walk.first_slope)
        leaving &= (number != _ALL_AHEAD) | (jnp.abs(slope) < faint * first)
        shares = jnp.where(leaving, slope / first, 0)
        forgiven = jnp.minimum(rounding, jnp.abs(unbalanced)) * jnp.abs(x) / _HIDDEN[precision]
        slack = jnp.where(problem.is_equality, 0, -multipliers * here.constraints)
        violation, *maxima, hidden = _maxima(
            finite_or(jnp.abs(problem.excess(there.constraints)), jnp.inf),
            jnp.abs(gradient * sizes),
            jnp.abs(shares),
            -jnp.sign(x) * shares,
            jnp.where(leaving, jnp.abs(x) / first_sizes, 0),
            concatenate([forgiven, slack / allowed]),
        )
        row_terms = dot(multipliers, there.constraints - here.constraints)
        height = there.objective - here.objective + jnp.where(in_rows, row_terms, 0)
        rise = dot(jnp.where(in_rows, unbalanced, here.gradient), step)
        reading = stack([there.objective, height, row_terms, violation, *maxima, rise, hidden])
        readings = jnp.where(current, reading[:, None], walk.readings)
        return _Walk(number + 1, select(number == _HERE, there, here), first, leaving, readings)

    def is_bent(seen: _Reading) -> Array:
        return (seen.height[_FAR] > 0) & (seen.height[_FAR] < _BENT * _UPHILL[0] * seen.rise[_FAR])

    def goes_on(walk: _Walk) -> Array:
        seen = _Reading(*walk.readings)
        suspect = is_bent(seen) | (seen.growth[_FAR] > 0)
        suspect |= seen.hidden[_FAR] > jnp.abs(walk.here.objective) + least_variation
        return walk.number <= jnp.where(wanted, jnp.where(suspect, len(_MOVES) - 1, _FAR), _HERE)

    outward = (x * (x - problem.x0) > 0) & jnp.isinf(jnp.where(x > 0, problem.upper, problem.lower))
    outward &= jnp.abs(x) > _OFFSET * first_sizes  # Or it has stayed at zero, or come to it.
    zeros, blank = jnp.zeros_like(x), problem.zeros(len(_Reading._fields), len(_MOVES)) + jnp.nan
    nothing = Evaluation(problem.zeros(), zeros, jnp.zeros_like(multipliers), zeros)
    start = _Walk(jnp.int32(0), nothing, zeros, outward, blank)
    walk = while_loop(goes_on, probe, start, problem, x, multipliers, wanted)
    seen, size = _Reading(*walk.readings), jnp.abs(walk.here.objective)

    far, middle, near = seen.height[_FAR], seen.height[_MIDDLE], seen.height[_NEAR]
    pole = is_bent(seen) & (far >= middle) & (far - middle < _POLE_RISE * (middle - near))

    fall = walk.here.objective - seen.objective
    no_higher, feasible = fall >= -_ULPS * eps * size, seen.violation <= tolerance.accept
    no_worse = no_higher & feasible
    tail = (seen.steepness > 0) & (seen.steepness < faint) & (np.arange(len(_MOVES)) >= _BEHIND)
    # The way out must have gained something, or x has only drifted from a slack row: a fall of the
    # objective, or of a row that bears a force, or the room for other variables to vanish.
    variation = jnp.where(seen.variation[_START] > 0, seen.variation[_START], jnp.inf)
    gained = seen.row_terms[-1] > accuracy * jnp.minimum(variation, size + least_variation)
    gained |= ~no_higher[-1] | (tail[-1] & ~feasible[_HALF_WAY])
    runs_off = jnp.any(tail & (seen.descent > 0)) & no_worse[_AHEAD] & gained
    # The probes leave a curved equality on both sides, so there only the distance covered can tell.
    gone = (seen.growth[_AHEAD] > huge(x)) & jnp.any(abs(x) > huge(x) ** 0.5)  # Not only from 0.
    runs_off |= gone & (seen.violation[-1] > tolerance.accept)
    climbed = jnp.any(tail & (seen.descent == 0) & no_worse & (fall > 0))

    unresolved = seen.hidden[_BESIDE] > size + least_variation + seen.variation[_BESIDE]
    # Where a scale has collapsed, rounding x blurs the objective's own digits. So it does in an
    # exact fit, but there the objective is as steep at the start.
    blur = jnp.max(rounding * jnp.abs(x))
    at_start = jnp.abs(seen.objective[_START]) + seen.variation[_START] + least_variation
    collapsed = (eps**0.5 * blur > size) & (blur > at_start)
    # A feasible start may not be clearly the better, beyond what the rows' tolerance is worth.
    terms = jnp.abs(seen.objective[_GIVEN]) + size + least_variation
    above = fall[_GIVEN] - jnp.abs(multipliers).sum() * tolerance.accept > accuracy * terms
    above &= (seen.violation[_GIVEN] <= tolerance.target) & (problem.regularizer is None)
    return walk.here, Findings(pole | runs_off, climbed | unresolved | collapsed | above)


def _uphill(
    problem: FlatProblem, x: Array, multipliers: Array, here: Evaluation, sizes: Array, most: float
) -> tuple[Array, Array]:
    """A step up the steepest slope, as long as the gap to what holds x, or `most` of the sizes.

    The second result says that the slope is the Lagrangian's, as where a pole lies in a row.
    """
    movable, unbalanced = problem.lower < problem.upper, here.gradient + here.forces
    weights = epsilon(x) * sizes  # Small, since beside a pole the slopes all but overflow.
    slopes = jnp.where(movable, stack([here.gradient, unbalanced]), 0)
    own, whole = jnp.max(jnp.abs(slopes * weights), axis=1)
    in_rows = whole > 2 * own
    slope = jnp.where(in_rows, slopes[1], slopes[0])
    direction = slope * weights / jnp.where(in_rows, whole, own) * weights
    room = jnp.where(unbalanced > 0, x - problem.lower, problem.upper - x)
    gaps = jnp.abs(slopes[1]) * jnp.where(room < most * sizes, room, 0)
    gaps += _ULPS * epsilon(x) * jnp.abs(slope * x)
    gap, rate = jnp.sum(stack([gaps, slope * direction]), axis=1)
    gap += jnp.abs(multipliers * here.constraints).sum()
    step = direction * jnp.minimum(gap / rate, most / epsilon(x))
    # A step that a bound cuts short would pass for a slope that levels off.
    end = x + _UPHILL[0] * step
    return jnp.where(problem.clip(end) == end, step, 0), in_rows


def _maxima(*vectors: Array) -> Array:
    """The largest entry of each, or zero, in one kernel."""
    length = max(map(len, vectors))
    return stack([jnp.pad(v, (0, length - len(v))) for v in vectors]).max(axis=1, initial=0.0)
