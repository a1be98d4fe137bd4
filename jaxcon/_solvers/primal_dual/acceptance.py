"""Which trial points are taken: those that either the merit function or a filter accepts.

Numbers in brackets are equations of Wächter and Biegler, Math. Program. 106 (2006).
"""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import dot, epsilon, norm
from jaxcon._linalg.matrix import absolute
from jaxcon._solvers.primal_dual.state import Filter
from jaxcon._solvers.primal_dual.subproblem import Direction, Subproblem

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


def _switching_condition(length: Array, slope: Array, violation: Array) -> Array:
    """(19): the step predicts more descent than it has violation to remove."""
    outweighs = length * (-slope) ** _SLOPE_EXPONENT > violation**_VIOLATION_EXPONENT
    return (violation < _NEARLY_FEASIBLE) & (slope < 0) & outweighs


class Acceptance:
    """`variation` is the size of the objective's terms, which may cancel and leave rounding."""

    def __init__(
        self, sub: Subproblem, direction: Direction, earlier: Filter, variation: Array
    ) -> None:
        self.sub, self.earlier, start = sub, earlier, sub.iterate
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
        unforeseen = jnp.abs(rise - first - second) > _MODEL_ERROR * (
            jnp.abs(first) + jnp.abs(second)
        )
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
