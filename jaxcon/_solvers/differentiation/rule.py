"""Derivatives of a solution, by the implicit function theorem on its KKT conditions.

The rule needs only the problem and the point, so it serves every solver and never looks at the
iterations. It calls itself for the point, so it gives higher derivatives too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcon._arrays import concatenate
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import one_sided_gradients
from jaxcon._problem.scaling import Units
from jaxcon._problem.storage import is_too_large
from jaxcon._programs.program import own_settings
from jaxcon._solvers.conclusion import Point
from jaxcon._solvers.differentiation.sensitivity import Sensitivity, Solve, by_products
from jaxcon._solvers.differentiation.undefined import without_derivative
from jaxcon._steps.active_set import Active, conditions, spring_forces


class Linearizable(Protocol):
    """What the rule needs to know of a solve, as a pytree."""

    @property
    def valid(self) -> Array:
        """Whether the point is a solution."""

    def linearize(self, problem: FlatProblem, point: Point) -> tuple[Active, Solve]:
        """The active set, and a solver for the Jacobian of its conditions."""


class Basis(NamedTuple):
    """A `Linearizable` for any problem and any solver."""

    valid: Array
    units: Units
    smoothing: Array | None = None

    def linearize(self, problem: FlatProblem, point: Point) -> tuple[Active, Solve]:
        plain = problem.prox is None and self.smoothing is None and not problem.is_adapted
        if plain and problem.storage == "dense" and is_too_large(problem):
            return by_products(problem, point)
        sensitivity = Sensitivity(problem, point, self.units, self.smoothing)
        return sensitivity.active, sensitivity.solve


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach_derivatives(
    failed: float, problem: FlatProblem, point: Point, basis: Linearizable
) -> Point:
    """The point, as a function of the problem's data. `failed` stands for an invalid derivative."""
    return point


@own_settings()
def _rule(
    failed: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Point, Point]:
    problem, frozen, basis = primals
    point = attach_derivatives(failed, problem, frozen, basis)
    vary, data, changes = perturbed(problem, tangents[0])
    if failed == 0:  # Masking both ends keeps a failed member's NaN out of both modes.
        changes = [jnp.where(basis.valid, change, 0) for change in changes]
    size, solution = problem.size, concatenate([point.x, point.multipliers])
    active, solve = lax.stop_gradient(basis).linearize(*lax.stop_gradient((problem, frozen)))

    def solve_or_fail(matvec: Callable[[Array], Array], right: Array, transposed: bool) -> Array:
        result, trusted = solve(matvec, right, transposed)
        return jnp.where(trusted, result, failed)

    def bound_multipliers(data: list[Array], solution: Array) -> tuple[Array, Array]:
        problem, x = vary(data), solution[:size]
        upward, downward = one_sided_gradients(
            problem, x, problem.lagrangian_gradient(x, solution[size:])
        )
        soft = (0, 0) if active.springs is None else spring_forces(problem, active.springs, x)
        return jnp.where(active.lower, upward, soft[0]), jnp.where(active.upper, -downward, soft[1])

    right = jax.jvp(lambda data: conditions(vary(data), active, solution), (data,), (changes,))[1]
    matvec = jax.linearize(lambda solution: conditions(problem, active, solution), solution)[1]
    solvers = (functools.partial(solve_or_fail, transposed=flag) for flag in (False, True))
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


def perturbed(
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


def _lagrangian(problem: FlatProblem, active: Active, point: Point) -> Array:
    rows = jnp.where(active.rows, problem.constraints(point.x), 0) * point.multipliers
    at_lower, at_upper = active.lower, active.upper
    if active.springs is not None:
        at_lower |= active.springs.lower > 0
        at_upper |= active.springs.upper > 0
    lower = jnp.where(at_lower, problem.lower, 0) * point.lower
    upper = jnp.where(at_upper, problem.upper, 0) * point.upper
    return problem.total_objective(point.x) + rows.sum() + lower.sum() - upper.sum()


def attach_value_derivative(
    failed: float, problem: FlatProblem, point: Point, valid: Array
) -> Point:
    """The point, with the envelope theorem's derivative of the objective; others are `failed`."""
    undefined = without_derivative(point, problem, failed != 0)
    return undefined._replace(objective=_value(failed, problem, point, valid))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(failed: float, problem: FlatProblem, point: Point, valid: Array) -> Array:
    return point.objective


def _value_rule(
    failed: float, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    problem, point, valid = primals
    vary, data, changes = perturbed(problem, tangents[0])
    changes = [jnp.where(valid | (failed != 0), change, 0) for change in changes]
    # A second derivative must not take the point to be fixed.
    x, _, multipliers, lower, upper = without_derivative(point, problem)

    def lagrangian(data: list[Array]) -> Array:
        problem = vary(data)
        bounds = lower * jnp.where(lower > 0, problem.lower, 0)
        bounds -= upper * jnp.where(upper > 0, problem.upper, 0)
        return problem.total_objective(x) + multipliers @ problem.constraints(x) + bounds.sum()

    change = jax.jvp(lagrangian, (data,), (changes,))[1]
    change = jnp.where(valid, change, 0) if failed == 0 else change * jnp.where(valid, 1, failed)
    return _value(failed, *primals), change


_value.defjvp(_value_rule, symbolic_zeros=True)
