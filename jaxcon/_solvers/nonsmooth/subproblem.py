"""One smooth problem on the way to a kinked one, and Newton's method on it.

It has no constraints. Bounds get a barrier, rows an augmented Lagrangian, and kinks a width, all in
proportion to one `level`. So a row gives way by about as much as rounding its kinks has moved it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import dot, epsilon, finite_or, largest, stack, while_loop
from jaxcon._linalg.kkt import correct_inertia, kkt_system
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.scaling import Units, in_units
from jaxcon._steps.lengths import ARMIJO, MOST_HALVINGS, REACH, to_boundary

# The barrier, and how far a row gives way under a typical force, as shares of the level. Within a
# factor of ten of these, the number of steps changes by about a fifth.
_BARRIER, _COMPLIANCE = 0.03, 0.1
_ROUNDING = 10.0  # The merit is known to this many roundings of its terms.

_Trial = tuple[Array, Array, Array, Array]  # The count, the length, the merit at x, the verdict.


class Direction(NamedTuple):
    """In the user's units."""

    x: Array
    multipliers: Array  # As they would be after the step.
    decrement: Array  # Newton's, squared: twice the fall in the merit that the model predicts.
    shift: Array  # Of the Hessian, to make it positive definite.


class Subproblem(NamedTuple):
    level: Array
    units: Units  # The sizes of the variables, and how much the functions change over those.
    widths: Array
    estimates: Array  # Of the multipliers, in the user's units.
    centre: Array  # Of a weak proximal term, without which the barrier could fall for ever.

    @property
    def barrier(self) -> Array:
        return _BARRIER * self.level

    def _rows(self, problem: FlatProblem, constraints: Array) -> tuple[Array, Array, Array]:
        """Each row's term in the merit, its derivative, and one over its second derivative.

        An inequality's slack has a barrier, and is minimised out in closed form.
        """
        compliance, barrier = _COMPLIANCE * self.level, self.barrier
        estimates = self.estimates * self.units.rows / self.units.objective
        shifted = constraints / self.units.rows + compliance * estimates
        root = jnp.hypot(shifted, 2 * jnp.sqrt(barrier * compliance))
        larger = (root + jnp.abs(shifted)) / 2
        force = jnp.where(shifted > 0, larger / compliance, barrier / larger)
        force = jnp.where(problem.is_equality, shifted / compliance, force)
        term = compliance * force**2 / 2 + jnp.where(
            problem.is_equality, 0, barrier * jnp.log(force)
        )
        return term, force, jnp.where(problem.is_equality, compliance, root / force)

    def _gaps(self, problem: FlatProblem, x: Array) -> Array:
        """To the lower and the upper bounds. Infinite where a variable is fixed."""
        gaps = stack([x - problem.lower, problem.upper - x]) / self.units.variables
        return jnp.where(problem.lower < problem.upper, gaps, jnp.inf)

    def merit(self, problem: FlatProblem, x: Array) -> tuple[Array, Array]:
        """Its value and its rounding."""
        objective, constraints = problem.values(x)
        gaps, away = self._gaps(problem, x), (x - self.centre) / self.units.variables
        logs = jnp.sum(jnp.where(jnp.isinf(gaps), 0, jnp.log(gaps)))
        terms, forces, _ = self._rows(problem, constraints)
        value = objective / self.units.objective + terms.sum()
        value += self.barrier * (dot(away, away) / 2 - logs)
        return value, _ROUNDING * epsilon(x) * (1 + jnp.abs(value) + jnp.abs(forces).sum())

    def direction(
        self, problem: FlatProblem, x: Array, point: Expansion, last_shift: Array, live: Array
    ) -> Direction:
        units, movable = self.units, problem.lower < problem.upper
        point, constraints = in_units(problem, point, units), point.constraints
        _, forces, compliances = self._rows(problem, constraints)
        nearness, away = 1 / self._gaps(problem, x), (x - self.centre) / units.variables
        gradient = point.gradient + point.jacobian.rmatvec(forces)
        gradient += self.barrier * (away - nearness[0] + nearness[1])
        gradient = jnp.where(movable, gradient, 0)
        stiffness = self.barrier * (1 + jnp.sum(nearness**2, axis=0))
        compliances = jnp.minimum(compliances, epsilon(x) ** -2)  # Finite, for a far row.
        system = kkt_system(point.hessian, point.jacobian, stiffness, compliances, problem.ordering)
        factor, shift, _, ok = correct_inertia(system, 0 * last_shift, last_shift, live)
        dx, dy = system.solve(factor, -gradient, jnp.zeros_like(forces))
        forces = jnp.where(problem.is_equality, forces + dy, jnp.maximum(forces + dy, 0))
        decrement = jnp.where(ok, -dot(gradient, dx), jnp.nan)
        move = jnp.where(movable, dx * units.variables, 0)
        return Direction(move, forces * units.objective / units.rows, decrement, shift)

    def search(
        self, problem: FlatProblem, x: Array, move: Array, decrement: Array, live: Array
    ) -> Array:
        """The share of the move that Armijo's rule accepts; zero if none does."""
        relative = move / self.units.variables
        longest = to_boundary(self._gaps(problem, x), stack([relative, -relative]))
        longest = jnp.minimum(longest, REACH / largest(relative))

        # The first pass measures x itself, so that the functions are compiled once.
        def attempt(carry: _Trial) -> _Trial:
            count, _, base, _ = carry
            length = jnp.where(count == 0, 0, longest * 0.5 ** (count - 1).astype(x.dtype))
            value, noise = self.merit(problem, problem.clip(x + finite_or(length * move, 0.0)))
            enough = jnp.isfinite(value) & (value <= base - ARMIJO * length * decrement + noise)
            base = jnp.where(count == 0, finite_or(value, jnp.inf), base)
            return count + 1, length, base, (count > 0) & enough

        start = jnp.int32(0), problem.zeros(), problem.zeros(), jnp.asarray(False)
        _, length, _, accepted = while_loop(
            lambda carry: live & ~carry[3] & (carry[0] <= MOST_HALVINGS), attempt, start, x, move
        )
        return jnp.where(accepted, finite_or(length, 0.0), 0)
