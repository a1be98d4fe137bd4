"""Solving with the Jacobian of the optimality conditions, and knowing when not to trust it."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import concatenate, finite_or, is_double, largest, when
from jaxcon._linalg.refinement import refine
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.scaling import Units
from jaxcon._problem.storage import with_second_order
from jaxcon._solvers.conclusion import Point
from jaxcon._solvers.differentiation.active_set import decide
from jaxcon._solvers.differentiation.smoothing import softened
from jaxcon._steps.active_set import Active, ActiveSystem, Linearization, natural_step_size

# From (the Jacobian's product, a right-hand side, whether it is transposed) to the solution, and
# whether that can be trusted.
Solve = Callable[[Callable[[Array], Array], Array, bool], tuple[Array, Array]]

# A derivative is refused if one more Newton step would change it by this share.
_MOST_DRIFT = 0.1
# That is tested when the step is this long in natural units, in double and in single precision.
_UNSETTLED = (1e-7, 1e-4)
# For smoothing, a curvature below this share of the natural one counts as none.
_FLAT = 1e-6


class Sensitivity:
    """The conditions of the active set at a solution, factorised once."""

    def __init__(
        self, problem: FlatProblem, point: Point, units: Units, smoothing: Array | None
    ) -> None:
        self.problem = problem = with_second_order(problem).prepared()
        self.units = units
        self.near = near = Linearization(problem, concatenate([point.x, point.multipliers]))
        self.newton_step: Array | None = None
        if smoothing is None:
            self.active, self.factor, self.newton_step = decide(near, point, units)
            self.system = ActiveSystem(near, self.active, units)
        else:
            self.active = _smoothed(near, point, units, smoothing)
            self.system = ActiveSystem(near, self.active, units)
            self.factor = self.system.factorize()

    def solve(
        self, matvec: Callable[[Array], Array], right: Array, transposed: bool
    ) -> tuple[Array, Array]:
        """Refinement against the true Jacobian removes the error of the regularisation."""
        problem, active = self.problem, self.active
        # A user's pattern may lack entries, so only autodiff knows the true Jacobian then.
        coloured = problem.sparsity is not None and problem.sparsity.elements is None
        if not (coloured or problem.prox):
            matvec = functools.partial(self.near.apply, active, transposed=transposed)
        result, settled = refine(
            matvec,
            functools.partial(self.system.approximate, self.factor, transposed=transposed),
            right,
            start=known_part(active, right, transposed),
            measure=self.system.measure,
            floor=largest(right * self.system.typical),
        )
        return result, settled & ~self._is_singular(right, result, transposed)

    def _is_singular(self, right: Array, result: Array, transposed: bool) -> Array:
        """Whether the derivative at the exact solution would be infinite.

        The computed solution is a little off, and looks regular. But Newton's method then still
        has far to go, and one step of it changes the derivative.
        """
        if self.newton_step is None:
            return jnp.asarray(False)
        problem, near, system = self.problem, self.near, self.system
        size = jnp.maximum(1, largest(near.x / self.units.variables))
        distance = largest(system.measure * self.newton_step) / size
        unsettled = distance > _UNSETTLED[0 if is_double(near.x) else 1]
        dx, dy = jnp.split(self.newton_step, [problem.size])
        moved = jnp.where(self.active.pinned, near.x, problem.clip(near.x + dx))
        scale = jnp.maximum(largest(system.measure * result), largest(right * system.typical))

        def drifts(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            image = Linearization(problem, carry[0]).apply(self.active, result, transposed)
            change = system.approximate(self.factor, image - right, transposed)
            return image, largest(system.measure * change) > _MOST_DRIFT * scale

        # The point is carried, or XLA would move this work out of the loop that skips it.
        further = concatenate([moved, near.multipliers + dy])
        return when(unsettled, drifts, (further, jnp.zeros_like(right, bool, ())))[1]


def known_part(active: Active, right: Array, transposed: bool) -> Array:
    """The entries of the solution that can be read off: pinned variables move with their bounds."""
    known = concatenate([active.pinned, jnp.zeros_like(active.rows)]) & (not transposed)
    return jnp.where(known, right, 0)


def _smoothed(near: Linearization, point: Point, units: Units, smoothing: Array) -> Active:
    at = near.at
    step_size = natural_step_size(at.gradient, units)
    natural = (jnp.max(units.variables) / units.variables) ** 2 / step_size
    curvatures = finite_or(jnp.abs(at.hessian.diagonal()), 0.0)
    curvatures = jnp.where(curvatures > _FLAT * natural, curvatures, natural)
    squares = at.jacobian.map(lambda entry, *_: entry**2, at.constraints, curvatures)
    compliances = squares.matvec(1 / curvatures)
    active = softened(near.problem, point, at.constraints, curvatures, compliances, smoothing)
    return active._replace(step_size=step_size)
