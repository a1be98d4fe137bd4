"""Derivatives of a solution, by the implicit function theorem on its KKT conditions.

The rule needs only the problem and the point, so it serves every solver and never looks at the
iterations. It calls itself for the point, so it gives higher derivatives too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcon._arrays import concatenate, finite_or, is_double, largest, ratio, when
from jaxcon._linalg.kkt import kkt_system
from jaxcon._linalg.matrix import scaled
from jaxcon._linalg.refinement import refine
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.optimality import one_sided_slopes
from jaxcon._problem.scaling import Units
from jaxcon._problem.storage import with_second_order
from jaxcon._solvers.conclusion import Point

_MOST_DRIFT = 0.1


class Basis(NamedTuple):
    """What the rule needs to know of the solve."""

    valid: Array
    units: Units


class _Active(NamedTuple):
    rows: Array
    lower: Array
    upper: Array
    step_size: Array  # Of the proximal operator in the conditions.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach_derivatives(failed: float, problem: FlatProblem, point: Point, basis: Basis) -> Point:
    """The point, as a function of the problem's data. `failed` stands for an invalid derivative."""
    return point


def _rule(
    failed: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Point, Point]:
    problem, frozen, basis = primals
    point = attach_derivatives(failed, problem, frozen, basis)
    problem = with_second_order(problem)
    vary, data, changes = _perturbed(problem, tangents[0])
    if failed == 0:  # Masking both ends keeps a failed member's NaN out of both modes.
        changes = [jnp.where(basis.valid, change, 0) for change in changes]
    size, solution = problem.size, concatenate([point.x, point.multipliers])
    active, solvers = _linearize(*lax.stop_gradient((problem, frozen, basis.units)), failed)

    def conditions(data: list[Array], solution: Array) -> Array:
        return _conditions(vary(data), active, solution[:size], solution[size:])

    def bound_multipliers(data: list[Array], solution: Array) -> tuple[Array, Array]:
        problem, x = vary(data), solution[:size]
        upward, downward = one_sided_slopes(problem, x, problem.slope(x, solution[size:]))
        return jnp.where(active.lower, upward, 0), jnp.where(active.upper, -downward, 0)

    right = jax.jvp(lambda data: conditions(data, solution), (data,), (changes,))[1]
    matvec = jax.linearize(lambda solution: conditions(data, solution), solution)[1]
    move = lax.custom_linear_solve(matvec, -right, *solvers)
    lower, upper = jax.jvp(bound_multipliers, (data, solution), (changes, move))[1]
    # The envelope theorem gives the objective's derivative even where x is not unique.
    value = jax.jvp(lambda data: _lagrangian(vary(data), active, point), (data,), (changes,))[1]

    def guard(tangent: Array) -> Array:
        if failed == 0:
            return jnp.where(basis.valid, tangent, 0)
        # Every output gets a NaN from every input, even one that the active set shuts out.
        poison = jnp.where(basis.valid, 0, jnp.full((), failed, tangent.dtype))
        return tangent + poison * sum(change.sum().astype(tangent.dtype) for change in changes)

    return point, jax.tree.map(guard, Point(move[:size], value, move[size:], lower, upper))


attach_derivatives.defjvp(_rule, symbolic_zeros=True)


def _perturbed(
    problem: FlatProblem, tangent: FlatProblem
) -> tuple[Callable[[list[Array]], FlatProblem], list[Array], list[Array]]:
    """The problem as a function of just the leaves that vary; those leaves; and their tangents."""
    leaves, structure = jax.tree.flatten(problem)
    changes = jax.tree.leaves(tangent)
    varying = [
        index
        for index, (leaf, change) in enumerate(zip(leaves, changes, strict=True))
        if eqx.is_inexact_array(leaf) and not isinstance(change, SymbolicZero)
    ]

    def vary(data: list[Array]) -> FlatProblem:
        given = dict(zip(varying, data, strict=True))
        return jax.tree.unflatten(
            structure, [given.get(index, leaf) for index, leaf in enumerate(leaves)]
        )

    return vary, [leaves[i] for i in varying], [changes[i] for i in varying]


def _conditions(problem: FlatProblem, active: _Active, x: Array, multipliers: Array) -> Array:
    """Zero at a solution, for as long as the active set holds."""
    slope = problem.slope(x, multipliers)
    if problem.prox is not None:
        slope = (
            x - problem.prox(x - active.step_size * slope, active.step_size)
        ) / active.step_size
    slope = jnp.where(active.lower, x - problem.lower, slope)
    slope = jnp.where(active.upper, x - problem.upper, slope)
    return concatenate([slope, jnp.where(active.rows, problem.constraints(x), -multipliers)])


def _lagrangian(problem: FlatProblem, active: _Active, point: Point) -> Array:
    rows = jnp.where(active.rows, problem.constraints(point.x), 0) * point.multipliers
    lower = jnp.where(active.lower, problem.lower, 0) * point.lower
    upper = jnp.where(active.upper, problem.upper, 0) * point.upper
    return problem.total_objective(point.x) + rows.sum() + lower.sum() - upper.sum()


def _find_active(problem: FlatProblem, point: Point, at: Expansion, units: Units) -> _Active:
    """A constraint is active if its force exceeds its distance, both in natural units."""
    length = units.variables
    force = jnp.maximum(jnp.minimum(units.objective, 1), largest(at.gradient * length) / 100)
    steepness = scaled(at.jacobian, jnp.ones_like(at.constraints), length).largest(axis=1)
    rows = point.multipliers * steepness**2 > force * jnp.maximum(-at.constraints, 0)
    # Near a bound, x log x curves so much that it holds x off by itself.
    stiffness = jnp.maximum(force / length**2, finite_or(jnp.abs(at.hessian.diagonal()), 0.0))
    lower = point.lower > stiffness * (point.x - problem.lower)
    upper = point.upper > stiffness * (problem.upper - point.x)
    lower |= (problem.lower == problem.upper) & ~upper
    return _Active(rows | problem.is_equality, lower, upper, jnp.max(length) ** 2 / force)


def _linearize(
    problem: FlatProblem, point: Point, units: Units, failed: float
) -> tuple[_Active, tuple[Callable[..., Array], Callable[..., Array]]]:
    """The active set, and solvers for the conditions' Jacobian and for its transpose.

    A slightly regularised matrix is factorised, so redundant constraints and flat directions do no
    harm. Refinement against the true Jacobian then removes the regularisation's error.
    """
    size, at = problem.size, problem.expand(point.x, point.multipliers)
    active = _find_active(problem, point, at, units)
    pinned = active.lower | active.upper
    dtype = point.x.dtype
    free, rows = (~pinned).astype(dtype), active.rows.astype(dtype)
    hessian, jacobian = scaled(at.hessian, free, free), scaled(at.jacobian, rows, free)

    length = units.variables
    gentle = jnp.max(length) ** 2 / active.step_size / jnp.maximum(1, largest(point.x / length))
    stiff = jnp.maximum(gentle, largest(hessian.diagonal() * length**2))
    steepness = scaled(jacobian, rows, length).largest(axis=1)
    steepness = jnp.where(steepness > 0, steepness, 1)
    tiny = 1e-10 if is_double(point.x) else 1e-5
    primal = jnp.where(pinned, 1, 1e-2 * tiny * gentle / length**2)
    dual = jnp.where(active.rows, tiny * steepness**2 / stiff, 1)

    if problem.prox is None:
        system = kkt_system(hessian, jacobian, primal, dual, pivoted=True)
        factor = system.factorize(problem.zeros())[0]

        def approximate(right: Array, transposed: bool) -> Array:
            return concatenate(system.solve(factor, right[:size], right[size:]))

    else:
        matrix = jax.jacfwd(lambda z: _conditions(problem, active, z[:size], z[size:]))(
            concatenate([point.x, point.multipliers])
        )
        lu = jax.scipy.linalg.lu_factor(
            matrix + jnp.diag(concatenate([primal * free, -dual * rows]))
        )

        def approximate(right: Array, transposed: bool) -> Array:
            return jax.scipy.linalg.lu_solve(lu, right, trans=int(transposed))

    # Converged means that x has settled, in natural units; multipliers need not be unique.
    measure = concatenate([free / length, 0 * rows])
    typical = concatenate([jnp.where(pinned, 0, length / stiff), ratio(rows, steepness)])

    # Where the exact solution is singular, the computed one is a little off and looks regular.
    # But Newton's method then still has far to go, and one step of it changes the derivative.
    def conditions(solution: Array) -> Array:
        return _conditions(problem, active, solution[:size], solution[size:])

    solution = concatenate([point.x, point.multipliers])
    newton = approximate(-conditions(solution), False)
    distance = largest(measure * newton) / jnp.maximum(1, largest(point.x / length))
    unsettled = distance > (1e-6 if is_double(point.x) else 1e-3)
    further = solution + concatenate([free * newton[:size], newton[size:]])
    further = further.at[:size].set(problem.clip(further[:size]))

    def drifts(result: Array, right: Array, transposed: bool) -> Array:
        if transposed:
            image = jax.vjp(conditions, further)[1](result)[0]
        else:
            image = jax.jvp(conditions, (further,), (result,))[1]
        change = largest(measure * approximate(image - right, transposed))
        return change > _MOST_DRIFT * jnp.maximum(
            largest(measure * result), largest(right * typical)
        )

    def solve(matvec: Callable[[Array], Array], right: Array, transposed: bool) -> Array:
        known = concatenate([pinned, jnp.zeros_like(active.rows)]) & (not transposed)
        result, ok = refine(
            matvec,
            lambda residual: approximate(residual, transposed),
            right,
            start=jnp.where(known, right, 0),
            measure=measure,
            floor=largest(right * typical),
        )
        singular = when(unsettled, lambda _: drifts(result, right, transposed), jnp.asarray(False))
        return jnp.where(ok & ~singular, result, failed)

    return active, (
        functools.partial(solve, transposed=False),
        functools.partial(solve, transposed=True),
    )
