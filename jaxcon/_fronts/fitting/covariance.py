"""The covariance of a fit's parameters, from its Jacobian along the constraints that are active."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import epsilon, ratio
from jaxcon._linalg.matrix import product
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.squares import Squares
from jaxcon._solvers.conclusion import Point

# A singular value is rounding below this many ulps of the largest, times the root of the height.
_RANK_ULPS = 4


def covariance(problem: FlatProblem, point: Point, known_variance: bool) -> Array:
    """A parameter that is not determined has an infinite variance, and NaN for its covariances."""
    squares, x = problem.squares, point.x
    assert squares is not None
    slopes, residuals = jax.jacfwd(lambda x: (squares.present(x),) * 2, has_aux=True)(x)
    jacobian = slopes * jnp.sqrt(squares.weights)[:, None]
    # In these units every column has length 1, so that the rank does not depend on the user's.
    units = ratio(1.0, jnp.linalg.norm(jacobian, axis=0), 1.0)
    free = _along_constraints(problem, point, units)
    values, directions = _spectrum(product(jacobian * units, free))
    seen = jnp.where(values[:, None] > 0, directions, 0)
    spread = directions * ratio(1.0, values)[:, None] * units
    matrix = product(spread.T, spread)
    if squares.loss == "linear":  # A fit that is all but exact shows its scatter a step further on.
        residuals -= product(slopes, product(matrix, product(squares.weights * residuals, slopes)))
    if squares.loss != "linear" or not known_variance:
        matrix *= _variance(squares, residuals, jnp.sum(values > 0))
    unseen = jnp.diag(free) - jnp.sum(seen**2, axis=0) > epsilon(x) ** 0.5
    held = jnp.diag(free) < epsilon(x)
    unseen |= jnp.isinf(jnp.diag(matrix))
    matrix = jnp.where(
        held | held[:, None], 0, jnp.where(unseen | unseen[:, None], jnp.nan, matrix)
    )
    return jnp.where(jnp.diag(unseen & ~held), jnp.inf, matrix)


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """Of a matrix whose largest rows or columns have length 1: its singular values and vectors."""
    _, values, directions = jnp.linalg.svd(matrix, full_matrices=False)
    rounding = _RANK_ULPS * epsilon(matrix) * max(matrix.shape) ** 0.5 * jnp.maximum(values[0], 1)
    return jnp.where(values > rounding, values, 0), directions


def _along_constraints(problem: FlatProblem, point: Point, units: Array) -> Array:
    """The projector on the moves that keep the active rows and bounds.

    One is active if its multiplier would carry x further than the gap that is left to it.
    """
    x = point.x
    pinned = point.lower * units**2 > x - problem.lower
    pinned |= (point.upper * units**2 > problem.upper - x) | (problem.lower == problem.upper)
    free = jnp.diag((~pinned).astype(x.dtype))
    if not problem.num_rows:
        return free
    rows = jnp.where(pinned, 0, problem.jacobian(x).dense() * units)
    lengths = jnp.linalg.norm(rows, axis=1)
    active = problem.is_equality | (point.multipliers * lengths**2 > -problem.constraints(x))
    values, normals = _spectrum(jnp.where(active[:, None], rows * ratio(1.0, lengths)[:, None], 0))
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
