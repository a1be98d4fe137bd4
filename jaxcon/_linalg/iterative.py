"""Iterative solves, which can fail: by CG, by refinement, or by the user's lineax solver.

A solve that fails returns NaN. Optimizers then skip the update, and solvers stop and say why.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from jaxcon._arrays import PyTree, add, all_finite, dot, is_double, largest, norm, ratio, while_loop

Apply = Callable[[PyTree], PyTree]
GivenSolver: TypeAlias = lx.AbstractLinearSolver | None

# The relative residuals that CG aims for: a little above what each precision can reach.
_DOUBLE_ACCURACY, _SINGLE_ACCURACY = 1e-10, 1e-4
# A solve that stops short is still used if it leaves at most this share of the residual. That is
# the forcing term of an inexact Newton method: the next step removes most of the rest.
_FORCING = 0.1
# To get that far, CG may take this many times its usual number of steps.
_OVERTIME = 25
# What is added to a unit diagonal after a failure: at first in float64, and at most. The most
# changes a well-conditioned solve by a thousandth.
_DOUBLE_RETRY_SHIFT, _RETRY_GROWTH, _MOST_RETRY_SHIFT = 1e-9, 1e3, 1e-3
# Lineax's CG takes an eigenvalue below 200 epsilon for each row as a breakdown, whatever the scale.
_MAGNIFICATION = 2.0**16
# The relative change that is aimed for, and the one that still passes; in double and in single
# precision. After the first few rounds the contraction is slow, and a share of the second will do.
_DOUBLE_CHANGE, _SINGLE_CHANGE, _SHARE = (1e-11, 1e-6), (1e-5, 1e-3), 1e-2
_LEAST_ROUNDS, _FIRST_ROUNDS, _MOST_ROUNDS = 2, 6, 50


class _Iterate(NamedTuple):
    taken: Array
    solution: PyTree
    residual: PyTree
    direction: PyTree
    square: Array  # Of the residual's norm.


def conjugate_gradients(
    apply: Apply, right: PyTree, accuracy: float, most_steps: int, overtime: int = 1
) -> tuple[PyTree, Array]:
    """The last iterate, and whether it is of use. Until it is, `overtime` multiplies the steps.

    Lineax's CG has one limit, and in float32 gives up on a matrix that is merely small.
    """
    first = dot(right, right)

    def iterate(old: _Iterate) -> _Iterate:
        image = apply(old.direction)
        length = ratio(old.square, dot(old.direction, image))
        residual = add(old.residual, image, -length)
        square = dot(residual, residual)
        direction = add(residual, old.direction, square / old.square)
        solution = add(old.solution, old.direction, length)
        return _Iterate(old.taken + 1, solution, residual, direction, square)

    def wanted(now: _Iterate) -> Array:
        usual = (now.taken < most_steps) & (now.square > accuracy**2 * first)
        return usual | ((now.taken < overtime * most_steps) & (now.square > _FORCING**2 * first))

    start = _Iterate(jnp.int32(0), jax.tree.map(jnp.zeros_like, right), right, right, first)
    last = while_loop(wanted, iterate, start)
    return last.solution, last.square <= _FORCING**2 * first


def by_conjugate_gradients(apply: Apply, usual_steps: int) -> Apply:
    def solve(right: Array) -> Array:
        accuracy = _DOUBLE_ACCURACY if is_double(right) else _SINGLE_ACCURACY
        solution, of_use = conjugate_gradients(apply, right, accuracy, usual_steps, _OVERTIME)
        return jnp.where(of_use, solution, jnp.nan)

    return _at_unit_size(solve)


def by_lineax(
    solver: lx.AbstractLinearSolver, apply: Apply, like: Array, matrix: Array | None
) -> Apply:
    """Solves with a matrix whose diagonal is about 1, given by products and perhaps entries.

    The solver is called directly, since `lx.linear_solve` adds checks that are host callbacks.
    """
    if not len(like):
        return lambda right: right
    if hasattr(solver, "max_steps"):
        return _at_unit_size(functools.partial(_iterate_with, solver, apply))
    tag = lx.positive_semidefinite_tag
    operator = _operator(apply, like) if matrix is None else lx.MatrixLinearOperator(matrix, tag)
    factors = solver.init(operator, {})

    def solve(right: Array) -> Array:
        solution, result, _ = solver.compute(factors, right, {})
        return jnp.where(result == lx.RESULTS.successful, solution, jnp.nan)

    return _at_unit_size(solve)


def _iterate_with(solver: lx.AbstractLinearSolver, apply: Apply, right: Array) -> Array:
    """Dependent rows can make the iteration fail. It is then tried with more on the diagonal."""
    least = _DOUBLE_RETRY_SHIFT if is_double(right) else _MOST_RETRY_SHIFT

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = carry[0]
        operator = _operator(
            lambda vector: _MAGNIFICATION * (apply(vector) + shift * vector), right
        )
        solution = solver.compute(solver.init(operator, {}), right, {})[0]
        near = norm(operator.mv(solution) - right) <= _FORCING * norm(right)
        following = jnp.maximum(_RETRY_GROWTH * shift, least)
        return following, jnp.where(near, _MAGNIFICATION * solution, jnp.nan)

    def wanted(carry: tuple[Array, Array]) -> Array:
        return all_finite(right) & ~all_finite(carry[1]) & (carry[0] < 2 * _MOST_RETRY_SHIFT)

    start = (jnp.zeros((), right.dtype), jnp.full_like(right, jnp.nan))
    return while_loop(wanted, attempt, start, right)[1]


def _operator(apply: Apply, like: Array) -> lx.AbstractLinearOperator:
    shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
    return lx.FunctionLinearOperator(apply, shape, lx.positive_semidefinite_tag)


def _at_unit_size(solve: Apply) -> Apply:
    """So that squares do not underflow, and an absolute tolerance is a relative one."""

    def scaled(right: Array) -> Array:
        size = jnp.max(jnp.abs(right), initial=0.0)
        unit = jnp.maximum(size, jnp.finfo(right.dtype).tiny)
        return jnp.where(size == 0, 0, solve(right / unit) * unit)

    return scaled


def refine(
    matvec: Apply, approximate: Apply, right: Array, start: Array, measure: Array, floor: Array
) -> tuple[Array, Array]:
    """Solve matvec(z) = right. Returns z, and whether `measure * z` settled.

    Changes are judged against the size of `measure * z`, or `floor` if that is larger.
    """
    goal, enough = _DOUBLE_CHANGE if is_double(right) else _SINGLE_CHANGE

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, z, _ = carry
        correction = approximate(right - matvec(z))
        z += correction
        size = jnp.maximum(largest(measure * z), floor)
        return rounds + 1, z, largest(measure * correction) / jnp.where(size > 0, size, 1)

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        rounds, _, change = carry
        wanted = jnp.where(rounds < _FIRST_ROUNDS, goal, _SHARE * enough).astype(change.dtype)
        return (rounds < _LEAST_ROUNDS) | ((rounds < _MOST_ROUNDS) & (change > wanted))

    _, z, change = while_loop(
        unsettled, improve, (jnp.int32(0), start, jnp.zeros_like(floor)), right
    )
    return z, (change <= enough) & all_finite(z)
