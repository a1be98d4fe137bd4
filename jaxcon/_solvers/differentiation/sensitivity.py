"""Deciding the active set, solving with its conditions, and knowing when not to trust that."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import concatenate, epsilon, finite_or, largest, select, when, while_loop
from jaxcon._linalg.iterative import conjugate_gradients, refine
from jaxcon._linalg.jacobian import Rows, least_shift
from jaxcon._linalg.matrix import scaled
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.scaling import Units
from jaxcon._problem.storage import with_second_order
from jaxcon._solvers.batching import in_lanes
from jaxcon._solvers.conclusion import Point
from jaxcon._solvers.differentiation.smoothing import softened
from jaxcon._steps import active_set
from jaxcon._steps.active_set import Active, ActiveSystem, Linearization

# From (the Jacobian's product, a right-hand side, whether it is transposed) to the solution, and
# whether that can be trusted.
Solve = Callable[[Callable[[Array], Array], Array, bool], tuple[Array, Array]]

# A derivative is refused if one more Newton step would change it by this share.
_MOST_DRIFT = 0.1
_ULPS = 100  # Of the right-hand side. A smaller residual is rounding.
# That is tested when the step is this long in natural units.
_UNSETTLED = {"float64": 1e-7, "float32": 1e-4}
# For smoothing, a curvature below this share of the natural one counts as none.
_FLAT = 1e-6
# CG aims for these residuals, and may miss by the second factor.
_CG, _CG_LEEWAY, _MOST_CG_STEPS = {"float64": 1e-7, "float32": 1e-5}, 10, 5000
# Only a constraint whose force and distance are both below this, in natural units, is in doubt.
_DOUBTFUL = 1e-2
# It changes sides if Newton's step takes its force or its distance past zero by this share of it.
_OVERSHOOT = 0.1
# A step that crosses a limit by fewer ulps of its unit than this has not crossed it.
_ROUNDING_ULPS = 10
# Each guess costs a factorisation, and at a kink the guesses would alternate for ever.
_MOST_GUESSES = 3


class _Factorised(NamedTuple):
    solution: Array
    at: Expansion
    active: Active
    factor: Any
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
    matvec = matvec or functools.partial(near.apply, active, transposed=transposed)
    start = known_part(active, right, transposed)
    result, settled = refine(matvec, approximate, right, start, system.measure, floor)
    # Along a flat direction rounding never settles, though the system is solved.
    settled |= largest((right - matvec(result)) * system.typical) < _ULPS * epsilon(right) * floor
    if known.newton_step is None:
        return result, settled

    # Where the derivative at the exact solution is infinite, the computed solution is a little off,
    # and looks regular. But Newton's method then has far to go, and a step changes the derivative.
    size = jnp.maximum(1, largest(near.x / units.variables))
    distance = largest(system.measure * known.newton_step) / size
    unsettled = distance > _UNSETTLED[near.x.dtype.name]
    dx, dy = jnp.split(known.newton_step, [problem.size])
    moved = jnp.where(active.pinned, near.x, problem.clip(near.x + dx))
    scale = jnp.maximum(largest(system.measure * result), floor)

    def drifts(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = Linearization(problem, carry[0]).apply(active, result, transposed)
        # A step whose length the regularisation has set is rounding, along a flat direction.
        drift, damped = (
            largest(system.measure * approximate(vector))
            for vector in (image - right, system.shift * concatenate([dx, dy]))
        )
        return image, (drift > _MOST_DRIFT * scale) & (2 * damped < distance * size)

    # The point is carried, or XLA would move this work out of the loop that skips it.
    further = concatenate([moved, near.multipliers + dy])
    is_singular = when(unsettled, drifts, (further, jnp.zeros_like(right, bool, ())))[1]
    return result, settled & ~is_singular


def by_products(problem: FlatProblem, point: Point) -> tuple[Active, Solve]:
    """With no Hessian: CG within the face of a solution that lies exactly on its bounds."""
    x, n, zeros = point.x, problem.size, jnp.zeros_like(point.multipliers)
    rows, upper = problem.is_equality | (point.multipliers > 0), x == problem.upper
    upper &= (x > problem.lower) | (point.upper > 0)
    active = Active(rows, (x == problem.lower) & ~upper, upper, problem.zeros())
    jacobian = Rows(jnp.where(active.pinned | ~rows[:, None], 0, problem.jacobian(x).dense()))
    gram, accuracy = jacobian.gram_solver(least_shift(jacobian), rows), _CG[x.dtype.name]
    # Of the equations that each hold one unknown: pinned variables, and slack rows' multipliers.
    signs = concatenate([active.pinned.astype(x.dtype), -(~rows).astype(x.dtype)])

    def onto_face(vector: Array) -> Array:
        return jnp.where(active.pinned, 0, vector) - jacobian.rmatvec(gram(jacobian.matvec(vector)))

    def solve(matvec: Callable[[Array], Array], right: Array, _: bool) -> tuple[Array, Array]:
        def curvature(dx: Array) -> Array:
            return onto_face(matvec(concatenate([onto_face(dx), zeros]))[:n])

        z = signs * right
        z += concatenate([jacobian.rmatvec(gram((right - matvec(z))[n:])), zeros])
        wanted = onto_face((right - matvec(z))[:n])
        dx = conjugate_gradients(curvature, wanted, accuracy, _MOST_CG_STEPS)[0]
        z += concatenate([dx, zeros])
        left = (right - matvec(z))[:n]
        z += concatenate([0 * x, gram(jacobian.matvec(left))])
        missed, *sizes = map(jnp.linalg.norm, (onto_face(left), wanted, left))
        solved = missed <= _CG_LEEWAY * accuracy * sum(sizes)
        return z + signs * (right - matvec(z)), solved

    return active, solve


def known_part(active: Active, right: Array, transposed: bool) -> Array:
    """The entries of the solution that can be read off: pinned variables move with their bounds."""
    known = concatenate([active.pinned, jnp.zeros_like(active.rows)]) & (not transposed)
    return jnp.where(known, right, 0)


def _smoothed(near: Linearization, point: Point, units: Units, smoothing: Array) -> Active:
    at = near.at
    step_size = active_set.natural_step_size(at.gradient, units)
    natural = (jnp.max(units.variables) / units.variables) ** 2 / step_size
    curvatures = finite_or(jnp.abs(at.hessian.diagonal()), 0.0)
    curvatures = jnp.where(curvatures > _FLAT * natural, curvatures, natural)
    squares = at.jacobian.map(lambda entry, *_: entry**2, at.constraints, curvatures)
    compliances = squares.matvec(1 / curvatures)
    active = softened(near.problem, point, at.constraints, curvatures, compliances, smoothing)
    return active._replace(step_size=step_size)


def decide(near: Linearization, point: Point, units: Units) -> tuple[Active, Any, Array]:
    """The active set, its factorisation, and the Newton step that it gives.

    An interior method leaves a small force on every constraint and a small gap, so sizes alone
    cannot tell a variable just off its bound from one just on it. Newton's step for a guess can.
    """
    problem, at, length = near.problem, near.at, units.variables
    force = active_set.typical_force(at.gradient, units)
    step_size = active_set.natural_step_size(at.gradient, units)
    steepness = scaled(at.jacobian, jnp.ones_like(at.constraints), length).largest(axis=1)
    distances = -at.constraints, point.x - problem.lower, problem.upper - point.x
    forces = point.multipliers, point.lower, point.upper
    unit_distances = steepness, length, length
    # Near a bound, x log x curves so much that it holds x off by itself.
    stiffness = jnp.maximum(force / length**2, finite_or(jnp.abs(at.hessian.diagonal()), 0.0))
    rows = point.multipliers * steepness**2 > force * jnp.maximum(distances[0], 0)
    lower, upper = (forces[side] > stiffness * distances[side] for side in (1, 2))
    fixed = problem.lower == problem.upper
    guess = Active(rows | problem.is_equality, lower | (fixed & ~upper), upper, step_size)

    def revised(active: Active, step: Array) -> Active:
        dx, dy = jnp.split(step, [problem.size])
        unbalanced = near.lagrangian_gradient + at.hessian.matvec(dx) + at.jacobian.rmatvec(dy)
        sides = []
        for old, held, distance, unit, new_held, moved, settled in zip(
            active[:3],
            forces,
            distances,
            unit_distances,
            (point.multipliers + dy, unbalanced, -unbalanced),
            (-at.jacobian.matvec(dx), dx, -dx),
            (problem.is_equality, fixed, fixed),
            strict=True,
        ):
            doubtful = ~settled & (held * unit < _DOUBTFUL * force) & (distance < _DOUBTFUL * unit)
            margin = _OVERSHOOT * jnp.abs(distance) + _ROUNDING_ULPS * epsilon(dx) * unit
            wrong = jnp.where(old, new_held < -_OVERSHOOT * held, distance + moved < -margin)
            sides.append(old ^ (doubtful & wrong))
        return Active(sides[0], sides[1], sides[2] & ~sides[1], active.step_size)

    def attempt(carry: tuple[Array, Active, Any]) -> tuple[Array, Active, Any]:
        count, active, _ = carry
        system = ActiveSystem(near, active, units)
        factor = system.factorize()
        step = system.newton_step(factor)
        following = revised(active, step)
        changed = jnp.any(concatenate(following[:3]) != concatenate(active[:3]))
        again = changed & (count + 1 < _MOST_GUESSES)
        count = jnp.where(again, count + 1, _MOST_GUESSES)
        return (count, select(again, following, active), (factor, step))

    no_choice = not problem.has_bounds and problem.num_rows == problem.num_equalities
    if no_choice or problem.prox is not None:  # A proximal step lands exactly on its bounds.
        system = ActiveSystem(near, guess, units)
        factor = system.factorize()
        return guess, factor, system.newton_step(factor)
    shapes = jax.eval_shape(lambda: ActiveSystem(near, guess, units).factorize())
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), near.solution
    _, active, found = while_loop(
        lambda carry: carry[0] < _MOST_GUESSES, attempt, (jnp.int32(0), guess, blank)
    )
    return active, found[0], found[1]
