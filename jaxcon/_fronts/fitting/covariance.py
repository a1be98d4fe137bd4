"""The covariance of a fit's parameters, from its Jacobian along the constraints that are active."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import epsilon, ratio
from jaxcon._linalg.matrix import product
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.squares import Squares
from jaxcon._solvers.conclusion import Point

# A singular value is rounding below this many ulps of the largest, times the root of the height.
_RANK_ULPS = 4
_PART_ULPS = 32  # A singular vector is known to this many, over the nearest singular value.
# A parameter on its bound is within this share of its size from it. One that has ceased to matter
# would pass a test by its multiplier alone, from any distance.
_NEAR = 1e-2
_VANISHED = 1e-3  # A column that falls to this share as those gaps close was only their doing.


def covariance(problem: FlatProblem, point: Point, known_variance: bool) -> Array:
    """A parameter that is not determined has an infinite variance, and NaN for its covariances."""
    squares, x = problem.squares, point.x
    assert squares is not None
    slopes, residuals, pinned, active = _linearize(problem, squares, point)
    jacobian = slopes * jnp.sqrt(squares.weights)[:, None]
    rows = jnp.where(pinned, 0, problem.jacobian(x).dense())
    units = _units(jacobian, rows)
    free = _along_constraints(pinned, jnp.where(active[:, None], rows * units, 0))
    values, directions = _spectrum(product(jacobian * units, free))
    spread = directions * ratio(1.0, values)[:, None]
    # A direction that the data do not see spoils each parameter whose part in it is not rounding.
    parts = jnp.linalg.norm(product(jnp.where(values[:, None] > 0, 0, directions), free), axis=0)
    unseen = parts > _PART_ULPS * epsilon(x) * jnp.maximum(jnp.linalg.norm(spread, axis=0), 1)
    matrix = product((spread * units).T, spread * units)
    if squares.loss == "linear":  # A fit that is all but exact shows its scatter a step further on.
        residuals -= product(slopes, product(matrix, product(squares.weights * residuals, slopes)))
    if squares.loss != "linear" or not known_variance:
        matrix *= _variance(squares, residuals, jnp.sum(values > 0))
    held = jnp.linalg.norm(free, axis=0) < _RANK_ULPS * epsilon(x) * len(x)
    unseen |= jnp.isinf(jnp.diag(matrix))
    matrix = jnp.where(
        held | held[:, None], 0, jnp.where(unseen | unseen[:, None], jnp.nan, matrix)
    )
    return jnp.where(jnp.diag(unseen & ~held), jnp.inf, matrix)


def _linearize(problem: FlatProblem, squares: Squares, point: Point) -> tuple[Array, ...]:
    """The residuals' Jacobian, their values, and which bounds and rows are active.

    One is active if its multiplier would carry x further than the gap that is left to it. A column
    that vanishes once those gaps are closed, as a rate's does with its amplitude, is zero.
    """
    sizes = jnp.maximum(jnp.abs(point.x), jnp.where(problem.x0 == 0, 1, jnp.abs(problem.x0)))
    rows, slacks = problem.jacobian(point.x).dense(), -problem.constraints(point.x)

    def closing(x: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        slopes, residuals = jax.jacfwd(lambda x: (squares.present(x),) * 2, has_aux=True)(x)
        curvatures = jnp.sum(slopes**2 * squares.weights[:, None], axis=0)

        def is_active(multipliers: Array, gaps: Array) -> Array:
            return (multipliers > curvatures * gaps) & (gaps <= _NEAR * sizes)

        below = is_active(point.lower, x - problem.lower)
        above = is_active(point.upper, problem.upper - x)
        pinned = below | above | (problem.lower == problem.upper)
        reach = jnp.linalg.norm(rows * sizes, axis=1)
        compliance = jnp.sum(jnp.where(pinned | (rows == 0), 0, rows**2 / curvatures), axis=1)
        active = (point.multipliers * compliance > slacks) & (slacks <= _NEAR * reach)
        x += sizes**2 * product(ratio(jnp.where(active, slacks, 0), reach**2), rows)
        moved = jnp.where(below, problem.lower, jnp.where(above, problem.upper, problem.clip(x)))
        return moved, (slopes, residuals, pinned, active | problem.is_equality)

    has_gaps = problem.has_bounds or problem.num_rows > problem.num_equalities
    _, (slopes, *rest) = lax.scan(closing, point.x, length=1 + has_gaps)
    lengths = jnp.abs(slopes).max(axis=1)
    return jnp.where(lengths[-1] < _VANISHED * lengths[0], 0, slopes[0]), *(a[0] for a in rest)


def _units(jacobian: Array, rows: Array) -> Array:
    """In these every column has length 1, so that the rank does not depend on the user's.

    A parameter with no column gets one in which it weighs as much as the others in its rows.
    """
    units = ratio(1.0, jnp.linalg.norm(jacobian, axis=0))
    shares = ratio(jnp.abs(rows), jnp.linalg.norm(rows * units, axis=1, keepdims=True))
    return jnp.where(units > 0, units, ratio(1.0, jnp.max(shares, axis=0, initial=0.0), 1.0))


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """Of a matrix whose largest rows or columns have length 1: its singular values and vectors."""
    # A GPU's SVD of a tall matrix would form all of U, whose size is the square of its height.
    square = jnp.linalg.qr(jnp.pad(matrix, ((0, max(-np.subtract(*matrix.shape), 0)), (0, 0))), "r")
    _, values, directions = jnp.linalg.svd(square)
    rounding = _RANK_ULPS * epsilon(matrix) * max(matrix.shape) ** 0.5 * jnp.maximum(values[0], 1)
    return jnp.where(values > rounding, values, 0), directions


def _along_constraints(pinned: Array, rows: Array) -> Array:
    """The projector on the moves that keep the pinned parameters, and rows with this Jacobian."""
    free = jnp.diag((~pinned).astype(rows.dtype))
    if not len(rows):
        return free
    values, normals = _spectrum(rows * ratio(1.0, jnp.linalg.norm(rows, axis=1, keepdims=True)))
    normals = jnp.where(values[:, None] > 0, normals, 0)
    return free - product(normals.T, normals)


def _variance(squares: Squares, residuals: Array, rank: Array) -> Array:
    """Of a weighted residual. For a robust loss, as in Huber's "Robust Statistics", section 7.6."""
    pulls, stiffnesses = jax.jvp(
        lambda r: squares.slopes(r) * r, (residuals,), (jnp.ones_like(residuals),)
    )
    count, variances = jnp.sum(squares.weights > 0), ratio(1.0, squares.weights)
    freedom = (count - rank).astype(residuals.dtype)
    stiffness = jnp.sum(stiffnesses * variances) / count.astype(residuals.dtype)
    return ratio(jnp.sum(pulls**2 * variances), freedom * stiffness * jnp.abs(stiffness), jnp.inf)
