"""The barrier-penalty subproblem at one iterate: its merit function and its Newton system."""

import copy
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, dot, epsilon, is_double, largest, norm
from jaxcon._linalg.kkt import kkt_system
from jaxcon._problem.flat import Expansion
from jaxcon._solvers.primal_dual.state import PENALTY, TILT, Iterate, Scaled, Settings, Weights
from jaxcon._steps.lengths import KEPT, to_boundary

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
    if not is_double(x):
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
            compliance = jnp.maximum(
                compliance, jnp.minimum(_LEAST_COMPLIANCE, _RELAXATION[0] * low)
            )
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
