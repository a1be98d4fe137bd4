"""The derivative of a projection on a polytope: the projection on the face that it lies in."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import concatenate, epsilon, ratio
from jaxcon._fronts.projection.newton import Task
from jaxcon._fronts.projection.polytope import least_size, row_terms
from jaxcon._fronts.projection.system import System, suits_one_by_one
from jaxcon._linalg.iterative import refine
from jaxcon._linalg.lanes import one_by_one, reduced
from jaxcon._problem.flat import FlatProblem
from jaxcon._solvers.conclusion import Point
from jaxcon._solvers.differentiation.sensitivity import Solve, known_part
from jaxcon._solvers.differentiation.smoothing import softened
from jaxcon._steps.active_set import Active, Springs, conditions_product

# A limit is met if it is within this many ulps of its terms.
_TIGHT_ULPS = 4


class Face(NamedTuple):
    """A `Linearizable` that reuses the polytope's matrices, and forms no Hessian."""

    valid: Array
    task: Task
    compliance: Array
    smoothing: Array | None

    def _active(self, problem: FlatProblem, point: Point) -> Active:
        polytope, x = self.task.polytope, point.x
        values = polytope.constraints(x)
        if self.smoothing is not None:
            compliances = polytope.lengths**2
            return softened(problem, point, values, jnp.ones_like(x), compliances, self.smoothing)
        # At a degenerate vertex the multipliers are not unique, so a zero one frees no limit.
        noise, least = _TIGHT_ULPS * epsilon(x), least_size(*reduced([x, self.task.point]))
        tight = jnp.isfinite(values) & (values >= -noise * row_terms(polytope, x, least))
        near = noise * (jnp.abs(x) + least)
        lower, upper = x - problem.lower <= near, problem.upper - x <= near
        upper &= ~lower | (point.upper > 0)
        rows = polytope.is_equality | tight | (point.multipliers > 0)
        return Active(rows, lower & ~upper, upper, problem.zeros())

    def linearize(self, problem: FlatProblem, point: Point) -> tuple[Active, Solve]:
        polytope, active = self.task.polytope, self._active(problem, point)
        # A row that the equalities determine can hold nothing more.
        active = active._replace(rows=active.rows & (polytope.is_equality | polytope.independent))

        def solve(
            _: Callable[[Array], Array], right: Array, transposed: bool
        ) -> tuple[Array, Array]:
            run = functools.partial(_solve, transposed=transposed)
            return (one_by_one(run) if suits_one_by_one(polytope) else run)((self, active), right)

        return active, solve


def _solve(given: tuple[Face, Active], right: Array, transposed: bool) -> tuple[Array, Array]:
    face, active = given
    polytope, n = face.task.polytope, len(active.lower)
    springs = active.springs or Springs(*jnp.zeros(3, right.dtype))
    compliances = face.compliance + springs.rows * polytope.diagonal**2
    of_rows = jnp.where(active.rows & polytope.independent, 1 / compliances, 0)
    of_bounds = jnp.where(active.pinned, 1 / face.compliance, springs.lower + springs.upper)
    # Both sides of the bounds act alike on a change of x, so the first stands for the two.
    sides = [of_bounds, jnp.zeros_like(of_bounds)][: len(polytope.sides)]
    system = System(polytope, face.task.gram, concatenate([of_rows, *sides]))
    free = (~active.pinned).astype(right.dtype)

    def approximate(right: Array) -> Array:
        """It leaves out what ties the rest to pinned variables and slack rows."""
        top, bottom = right[:n], right[n:]
        targets = polytope.transform(jnp.where(active.rows, bottom, 0))
        dx, dz = system.solve(free * top, concatenate([targets, *map(jnp.zeros_like, sides)]))
        dy = polytope.given_multipliers(polytope.split(dz)[0])
        return concatenate([jnp.where(active.pinned, top, dx), jnp.where(active.rows, dy, -bottom)])

    def matvec(vector: Array) -> Array:
        return conditions_product(lambda dx: dx, polytope.given, active, vector, transposed)

    start = known_part(active, right, transposed)
    typical = concatenate([free, ratio(active.rows.astype(right.dtype), polytope.lengths)])
    measure = concatenate([free, jnp.zeros_like(of_rows)])
    floor = jnp.maximum(*reduced([typical * right, start]))
    return refine(matvec, approximate, right, start, measure, floor)
