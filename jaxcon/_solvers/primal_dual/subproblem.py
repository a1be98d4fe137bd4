"""The barrier-penalty subproblem at one iterate: its merit, its Newton system, its directions."""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, dot, epsilon, jitter, largest, norm, ratio, while_loop
from jaxcon._linalg.kkt import kkt_system
from jaxcon._problem.flat import Expansion
from jaxcon._solvers.primal_dual.state import PENALTY, TILT, Iterate, Scaled, Settings, Weights
from jaxcon._steps.lengths import CENTRING_POWER, KEPT, to_boundary

# Pairs are for double and for single precision.
# This regularisation keeps about half the digits of the Hessian in the condensed system.
_LEAST_REGULARISATION = 1e-9, 1e-4
# Single precision has none to spare, so there it grows once JᵀJ's mean diagonal is above this.
_GRAM_DIAGONAL = 5.0
# Beyond this one the penalty is quadratic, so that far from feasibility its slope keeps growing.
_MOST_REGULARISATION = 0.1
# Beyond this size of x, the rows' rounding grows with it, and so does the least regularisation.
_FAR = 1e4
# To resolve a faint curvature, the least δ rises by this factor, so H + JᵀJ/δ keeps more of H.
_RELAXATION = 1e4, 1e2
# The host pivots on equalities, however little they are regularised; but it eliminates the rows of
# slacks, and those keep this much, or the relaxed least if that is smaller.
_LEAST_COMPLIANCE = 1e-10
# Where nothing curves, this much on the diagonal makes the step long but finite.
_FLAT = 1e-14, 1e-10
# A step keeps less of a gap as the barrier falls; but this power of epsilon, which is not rounding.
_KEPT_EXPONENT = 0.7
_LEAST_CENTRING = 1e-3  # The barrier falls to no less than this share in a step.
# The barrier stays above this share of what the violation is worth for each gap, Σ|multiplier
# times residual| over their number. Below that, steps jam at the bounds before they are feasible.
_VIOLATION_SHARE = 0.3
# A barrier that would move by less than this factor stays, so that the filter keeps its entries.
_LEAST_MOVE = 2.0
# A predictor that can go less far than this says nothing of the second-order term.
_LEAST_PREDICTOR = 0.05

# Each round cuts the error by the regularisation over the least eigenvalue of J H⁻¹ Jᵀ.
_REFINEMENTS = 4

# A shifted Newton step this short, relative to x, may be at a saddle; the escape is this long.
_SHORT_STEP, _ESCAPE = 1e-3, 0.1
_INVERSE_ITERATIONS = 12  # The shift is within a factor of 100 of the eigenvalue, so few will do.
# Curvature below this share of the multipliers may be their error, in double and single precision.
_NOTICEABLE = 1e-6, 1e-2


class Direction(NamedTuple):
    x: Array
    multipliers: Array
    gaps: Array


def _regularisation_range(
    view: Scaled, point: Expansion, x: Array, penalty: Array
) -> tuple[Array, Array]:
    """A penalty that has had to grow lowers the least: the rows are then ill-conditioned."""
    least = view.by_precision(_LEAST_REGULARISATION) * jnp.minimum(1, PENALTY / penalty)
    least *= jnp.maximum(1, largest(x) / _FAR)
    if x.dtype == jnp.float32:
        least *= jnp.maximum(1, jnp.sum(point.jacobian.entries**2) / (len(x) * _GRAM_DIAGONAL))
    return least, jnp.maximum(least, _MOST_REGULARISATION)


class Subproblem:
    """`faint_curvature` asks for more regularisation, and `unregularised` for the least."""

    def __init__(
        self,
        view: Scaled,
        point: Expansion,
        iterate: Iterate,
        weights: Weights,
        settings: Settings,
        faint_curvature: Array,
        unregularised: Array | bool,
    ) -> None:
        self.view, self.point, self.iterate, self.weights = view, point, iterate, weights
        self.multipliers = view.multipliers(iterate)
        self.residual = point.constraints + view.pad(view.slacks(iterate.gaps))
        self.violation = norm(self.residual)
        low, high = _regularisation_range(view, point, iterate.x, weights.penalty)
        relaxed = jnp.minimum(view.by_precision(_RELAXATION) * low, high)
        self.range = jnp.where(faint_curvature, relaxed, low), jnp.where(unregularised, low, high)
        self.regularisation = jnp.clip(self.violation / weights.penalty, *self.range)

        dtype, self.slack_tilt = iterate.x.dtype, TILT * weights.barrier
        self.tilt = self.slack_tilt * (view.below.astype(dtype) - view.above.astype(dtype))
        forces = point.jacobian.rmatvec(view.multipliers(iterate, weights.barrier))
        self.lagrangian_gradient = point.gradient + self.tilt + forces
        self.targets: Scalar = weights.barrier  # For the product of each gap and its dual.

        lower, upper, self.slack_stiffness = view.split(iterate.duals / iterate.gaps)
        self.flat = view.by_precision(_FLAT) / jnp.maximum(1, largest(iterate.x))
        compliance = 1 / self.slack_stiffness
        if view.problem.storage == "sparse":
            least = jnp.minimum(_LEAST_COMPLIANCE, _RELAXATION[0] * low)
            compliance = jnp.maximum(compliance, least)
        self.system = kkt_system(
            point.hessian,
            point.jacobian,
            jnp.where(view.movable, lower + upper + self.flat, 1),
            self.regularisation + view.pad(compliance),
            view.problem.ordering,
            num_slacks=view.num_slacks,
            solver=settings.linear_solver,
        )

    def aimed_at(self, barrier: Array, targets: Scalar) -> "Subproblem":
        """With another barrier, but the same tilt and the same matrix."""
        other = copy.copy(self)
        other.weights, other.targets = self.weights._replace(barrier=barrier), targets
        return other

    @property
    def _target_duals(self) -> Array:
        return self.view.masked(self.targets / self.iterate.gaps)

    @property
    def descent(self) -> Array:
        """The top of the Newton system's right-hand side."""
        upward, downward, _ = self.view.split(self._target_duals)
        return upward - downward - self.lagrangian_gradient

    def direction(self, factor: PyTree, residual: Array) -> Direction:
        """The Newton step that removes this residual of the constraints."""
        view = self.view
        recentre = view.slacks(self._target_duals - self.iterate.duals) / self.slack_stiffness
        bottom = self.regularisation * (self.multipliers - self.weights.reference) - residual
        dx, dy = self.system.solve(factor, self.descent, bottom - view.pad(recentre))
        return self.with_gaps(dx, dy, recentre)

    def with_gaps(self, dx: Array, dy: Array, recentre: Scalar = 0.0) -> Direction:
        slacks = recentre - self.view.inequalities(dy) / self.slack_stiffness
        return Direction(dx, dy, self.view.masked(self.view.join(dx, -dx, slacks)))

    def dual_change(self, direction: Direction) -> Array:
        return self._target_duals - self.iterate.duals * (1 + direction.gaps / self.iterate.gaps)

    @property
    def _kept(self) -> Array:
        return jnp.clip(self.weights.barrier, epsilon(self.violation) ** _KEPT_EXPONENT, KEPT)

    def primal_length(self, direction: Direction) -> Array:
        return to_boundary(self.iterate.gaps, direction.gaps, self._kept)

    def dual_length(self, change: Array) -> Array:
        return to_boundary(self.view.masked(self.iterate.duals, 1.0), change, self._kept)

    def barrier_objective(self, objective: Array, x: Array, gaps: Array) -> Array:
        tilts = self.slack_tilt * jnp.sum(self.view.slacks(gaps)) + dot(self.tilt, x)
        return objective - self.weights.barrier * jnp.sum(jnp.log(gaps)) + tilts

    def penalty_terms(self, residual: Array) -> Array:
        """referenceᵀr + penalty ‖r‖, made quadratic where the regularisation is clipped."""
        size, penalty = norm(residual), self.weights.penalty
        low, high = self.range
        clipped = jnp.clip(size / penalty, low, high)
        smooth = size**2 / (2 * clipped) + penalty * (penalty * (clipped - low)) / 2
        return dot(self.weights.reference, residual) + smooth

    @property
    def penalty_gradient(self) -> Array:
        """That of `penalty_terms`, at the iterate's residual."""
        return self.weights.reference + self.residual / self.regularisation

    def residual_change(self, direction: Direction) -> Array:
        slacks = self.view.pad(self.view.slacks(direction.gaps))
        return self.point.jacobian.matvec(direction.x) + slacks

    def slopes(self, direction: Direction) -> tuple[Array, Array]:
        """The derivatives of the barrier objective and of the merit function along a direction."""
        objective = dot(self.point.gradient + self.tilt, direction.x)
        objective -= self.weights.barrier * jnp.sum(direction.gaps / self.iterate.gaps)
        objective += self.slack_tilt * jnp.sum(self.view.slacks(direction.gaps))
        return objective, objective + dot(self.penalty_gradient, self.residual_change(direction))


def predict(
    sub: Subproblem, factor: PyTree, previous: Array, least: Array, wanted: Array
) -> tuple[Subproblem, Array]:
    """Where `wanted`, the barrier and the corrector of Mehrotra (1992); and whether that moved.

    The predictor aims at no barrier at all. The further it gets, the lower the next barrier is.
    """
    view, (_, _, gaps, duals) = sub.view, sub.iterate
    predictor = sub.aimed_at(0 * previous, 0.0)
    step = predictor.direction(factor, sub.residual)
    change = predictor.dual_change(step)
    primal, dual = predictor.primal_length(step), predictor.dual_length(change)

    total = dot(gaps, duals)
    reached = ratio(dot(gaps + primal * step.gaps, duals + dual * change), total)
    centring = jnp.clip(reached**CENTRING_POWER, _LEAST_CENTRING, 1)
    worth = _VIOLATION_SHARE * dot(jnp.abs(sub.multipliers), jnp.abs(sub.residual))
    barrier = jnp.maximum(centring * total, jnp.minimum(worth, total)) / view.num_gaps
    barrier = jnp.maximum(barrier, least)

    wanted &= (view.num_gaps > 0) & jnp.isfinite(barrier)
    moved = wanted & ((barrier > _LEAST_MOVE * previous) | (_LEAST_MOVE * barrier < previous))
    barrier = jnp.where(moved, barrier, jnp.where(wanted, previous, sub.weights.barrier))
    corrects = wanted & (jnp.minimum(primal, dual) >= _LEAST_PREDICTOR)
    # A larger correction would raise a product, and blow its dual up, for a step that is not taken.
    correction = jnp.minimum(-step.gaps * change, jnp.maximum(gaps * duals, total / view.num_gaps))
    return sub.aimed_at(barrier, barrier + jnp.where(corrects, correction, 0)), moved


def refined(sub: Subproblem, factor: PyTree, shift: Array, wanted: Array) -> Direction:
    """With equalities alone: the Newton step, rid of its regularisation where that is `wanted`.

    It solves a quadratic program at once.
    """
    hessian, jacobian = sub.point.hessian, sub.point.jacobian
    bottom = sub.regularisation * (sub.multipliers - sub.weights.reference) - sub.residual

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, dx, dy = carry
        top = sub.descent - hessian.matvec(dx) - shift * dx - jacobian.rmatvec(dy)
        more = sub.system.solve(factor, top, bottom - jacobian.matvec(dx))
        return left - 1, dx + more[0], dy + more[1]

    rounds = jnp.where(wanted, jnp.int32(_REFINEMENTS), 1)
    start = rounds, jnp.zeros_like(sub.descent), jnp.zeros_like(bottom)
    _, dx, dy = while_loop(lambda carry: carry[0] > 0, improve, start, factor)
    return sub.with_gaps(dx, dy)


def off_saddle(
    sub: Subproblem, factor: PyTree, newton: Direction, shift: Array, indefinite: Array
) -> tuple[Direction, Array]:
    """The step, with a move along negative curvature if it is short; and whether it has one.

    A shifted Newton step does not leave a saddle point, of the objective or of the violation.
    """
    size = 1 + largest(sub.iterate.x)
    suspect = indefinite & (norm(newton.x) < _SHORT_STEP * size)
    bend, curvature = _least_curvature(sub, factor, shift, suspect)
    noticeable = sub.view.by_precision(_NOTICEABLE) * jnp.maximum(1, largest(sub.multipliers))
    saddle = suspect & (curvature < -noticeable)
    length = jnp.where(dot(bend.x, sub.descent) < 0, -_ESCAPE, _ESCAPE) * size
    return jax.tree.map(lambda a, b: jnp.where(saddle, a + length * b, a), newton, bend), saddle


def _least_curvature(
    sub: Subproblem, factor: PyTree, shift: Array, wanted: Array
) -> tuple[Direction, Array]:
    """A unit direction of least curvature, by inverse iteration, and that curvature."""
    zeros = jnp.zeros_like(sub.residual)

    def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        left, vector, _, _ = carry
        image, dy = sub.system.solve(factor, vector, zeros)
        size = norm(image)
        return left - 1, image / size, dy / size, dot(vector - shift * image, image) / size**2

    seed = jnp.where(sub.view.movable, jitter(sub.iterate.x), 0)
    rounds = jnp.where(wanted, jnp.int32(_INVERSE_ITERATIONS), 0)
    start = rounds, seed, zeros, sub.view.problem.zeros()
    _, dx, dy, curvature = while_loop(lambda carry: carry[0] > 0, iterate, start)
    return sub.with_gaps(dx, dy)._replace(multipliers=zeros), curvature
