"""Solving with the Jacobian of the optimality conditions, and knowing when not to trust it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, concatenate, finite_or, is_double, largest, when
from jaxcon._linalg.refinement import refine
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.scaling import Units
from jaxcon._problem.storage import with_second_order
from jaxcon._solvers.batching import in_lanes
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


class _Factorised(NamedTuple):
    solution: Array
    at: Expansion
    active: Active
    factor: PyTree
    newton_step: Array | None  # There is none under smoothing.


class Sensitivity:
    """The conditions of the active set at a solution, factorised once."""

    def __init__(
        self, problem: FlatProblem, point: Point, units: Units, smoothing: Array | None
    ) -> None:
        self.problem, self.units = with_second_order(problem).prepared(), units
        self.known = in_lanes(_factorise, self.problem)(point, self.problem, units, smoothing)
        self.active = self.known.active

    def solve(
        self, matvec: Callable[[Array], Array], right: Array, transposed: bool
    ) -> tuple[Array, Array]:
        problem, solve = self.problem, functools.partial(_solve, transposed)
        # A user's pattern may lack entries, so only autodiff knows the true Jacobian then.
        if problem.prox or (problem.sparsity is not None and problem.sparsity.elements is None):
            return solve(self.known, problem, self.units, right, matvec)
        return in_lanes(solve, problem)(self.known, problem, self.units, right, None)


def _factorise(
    point: Point, problem: FlatProblem, units: Units, smoothing: Array | None
) -> _Factorised:
    near = Linearization(problem, concatenate([point.x, point.multipliers]))
    if smoothing is None:
        return _Factorised(near.solution, near.at, *decide(near, point, units))
    active = _smoothed(near, point, units, smoothing)
    factor = ActiveSystem(near, active, units).factorize()
    return _Factorised(near.solution, near.at, active, factor, None)


def _solve(
    transposed: bool,
    known: _Factorised,
    problem: FlatProblem,
    units: Units,
    right: Array,
    matvec: Callable[[Array], Array] | None,
) -> tuple[Array, Array]:
    """Refinement against the true Jacobian removes the error of the regularisation."""
    near, active = Linearization(problem, known.solution, known.at), known.active
    system = ActiveSystem(near, active, units)
    approximate = functools.partial(system.approximate, known.factor, transposed=transposed)
    floor = largest(right * system.typical)
    result, settled = refine(
        matvec or functools.partial(near.apply, active, transposed=transposed),
        approximate,
        right,
        start=known_part(active, right, transposed),
        measure=system.measure,
        floor=floor,
    )
    if known.newton_step is None:
        return result, settled

    # Where the derivative at the exact solution is infinite, the computed solution is a little off,
    # and looks regular. But Newton's method then has far to go, and a step changes the derivative.
    size = jnp.maximum(1, largest(near.x / units.variables))
    distance = largest(system.measure * known.newton_step) / size
    unsettled = distance > _UNSETTLED[0 if is_double(near.x) else 1]
    dx, dy = jnp.split(known.newton_step, [problem.size])
    moved = jnp.where(active.pinned, near.x, problem.clip(near.x + dx))
    scale = jnp.maximum(largest(system.measure * result), floor)

    def drifts(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = Linearization(problem, carry[0]).apply(active, result, transposed)
        return image, largest(system.measure * approximate(image - right)) > _MOST_DRIFT * scale

    # The point is carried, or XLA would move this work out of the loop that skips it.
    further = concatenate([moved, near.multipliers + dy])
    is_singular = when(unsettled, drifts, (further, jnp.zeros_like(right, bool, ())))[1]
    return result, settled & ~is_singular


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
