"""Derivatives of a solution whose functions have no second derivative: only its value has one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._problem.flat import FlatProblem
from jaxcon._solvers.conclusion import Point
from jaxcon._solvers.differentiation.rule import perturbed
from jaxcon._solvers.differentiation.undefined import without_derivative


def attach_value_derivative(
    failed: float, problem: FlatProblem, point: Point, valid: Array
) -> Point:
    """The point, with the envelope theorem's derivative of the objective; others are `failed`."""
    undefined = without_derivative(point, problem, failed != 0)
    return undefined._replace(objective=_value(failed, problem, point, valid))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(failed: float, problem: FlatProblem, point: Point, valid: Array) -> Array:
    return point.objective


def _rule(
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


_value.defjvp(_rule, symbolic_zeros=True)
