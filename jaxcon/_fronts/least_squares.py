"""`least_squares`, and the covariance of its parameters along the constraints that are active."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree, epsilon, ratio
from jaxcon._fronts.minimize import Options, solve
from jaxcon._linalg.matrix import product
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import check_choice
from jaxcon._problem.per_example import Constraint
from jaxcon._problem.problem import Function, Problem, check_functions
from jaxcon._problem.solution import Fit, Solution
from jaxcon._problem.squares import LOSSES, Residual, Squares, WithAux
from jaxcon._programs.compilation import compiled
from jaxcon._solvers.conclusion import Point, variables_only
from jaxcon._solvers.differentiation.undefined import without_derivative
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._solvers.solver import Solver, started_from, with_tol

# Beyond this many variables, or entries of the Jacobian, a covariance may cost more than the fit.
_MOST_VARIABLES, _MOST_ENTRIES = 500, 2**25
# A singular value is rounding below this many ulps of the largest, times the root of the height.
_RANK_ULPS = 4
_PART_ULPS = 32  # A singular vector is known to this many, over the nearest singular value.
# A parameter on its bound is within this share of its size from it. One that has ceased to matter
# would pass a test by its multiplier alone, from any distance.
_NEAR = 1e-2
_VANISHED = 1e-3  # A column that falls to this share as those gaps close was only their doing.


def least_squares(
    residual: Function,
    x0: PyTree,
    args: Any = (),
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    *,
    weights: PyTree = None,
    mask: PyTree = None,
    loss: str = "linear",
    loss_scale: float | Array = 1.0,
    known_variance: bool = False,
    covariance: bool | None = None,
    has_aux: bool = False,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
    failed_derivative: str = "nan",
    chunk_size: int | str | None = "auto",
    sparsity: Any = None,
    compile: bool | str = "auto",
) -> Fit:
    """Minimise ½ Σ w r(x)² subject to c(x) = 0, g(x) ≤ 0 and lower ≤ x ≤ upper.

    It is `minimize` with Gauss-Newton's curvature in a trust region, and the exact Hessian where
    that is slow. `jit`, `vmap` and derivatives apply in the same way, and the arguments that are
    not listed here are the same.

    Args:
        residual: `residual(x, *args)`, any pytree of real or complex arrays.
        weights: Those of the squares, such as 1 / σ²: a scalar, or a pytree (or a prefix of one)
            like the residual.
        mask: Likewise, and False where data are missing. There the weight and the residual may be
            NaN, as long as the residual's derivative in x is finite.
        loss: "linear", or a robust loss that trusts large residuals less. With z = w r² / s², each
            adds ½ s² ρ(z), where ρ is 2(√(1 + z) − 1) for "soft_l1"; z up to 1 and then 2√z − 1
            for "huber"; log(1 + z) for "cauchy"; or arctan z for "arctan".
        loss_scale: That s: the size of a weighted residual from which it counts as an outlier.
        known_variance: Whether the weights are exactly 1 / σ². If not, or with a robust loss, the
            covariance is scaled to the scatter of the residuals.
        covariance: Whether to work it out. None does so for up to 500 variables.
        has_aux: Whether `residual` returns (residual, aux).

    Returns:
        A `Fit`: a `Solution` with `residual`, `covariance` and `standard_errors`.

    Example:
        >>> t, y = jnp.arange(4.0), jnp.array([2.0, 1.1, 0.5, 0.25])
        >>> fit = jaxcon.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [1, 1])
        >>> print(*(f"{a:.2f} ± {b:.2f}" for a, b in zip(fit.x, fit.standard_errors)))
        2.02 ± 0.05 0.66 ± 0.04
    """
    if residual is None:
        raise TypeError("`residual` must be a function of (x, *args), not None.")
    check_functions(residual=residual)
    check_choice("loss", loss, tuple(LOSSES))
    check_choice("covariance", covariance, (None, True, False))
    if np.ndim(loss_scale) or not (isinstance(loss_scale, jax.core.Tracer) or loss_scale > 0):
        raise ValueError(f"`loss_scale` must be a positive scalar, not {loss_scale!r}.")
    objective = Residual(
        WithAux(residual) if has_aux else residual, weights, mask, loss_scale, loss
    )
    problem = Problem(objective, x0, args, equality, inequality, bounds, sparsity=sparsity)
    options = Options(max_steps, throw, failed_derivative, chunk_size, history, progress)
    solver = with_tol(PrimalDual() if solver is None else solver, tol)
    flat, solution = solve(problem, solver, options, warm_start, compile=compile)
    assert flat.squares is not None
    if covariance is None:
        entries = flat.size * (flat.squares.layout.size + flat.num_rows)
        covariance = flat.size <= _MOST_VARIABLES and entries <= _MOST_ENTRIES
    found = _figures(flat, variables_only(solution), covariance, known_variance)
    return solution._extended(Fit, aux=solution.aux, **found)


@compiled
def _figures(
    problem: FlatProblem, solution: Solution, wanted: bool, known_variance: bool
) -> dict[str, Any]:
    squares, layouts = problem.squares, problem.layouts
    assert squares is not None
    x = layouts.x.flatten(solution.x, problem.start.dtype)
    found = {"residual": squares.layout.unflatten(squares.residual(x))}
    if not wanted:
        return found
    multipliers = started_from(problem, solution)[1]
    assert multipliers is not None
    point = Point(x, solution.objective, *multipliers)
    matrix = jnp.where(
        solution.success, _covariance(*lax.stop_gradient((problem, point)), known_variance), jnp.nan
    )
    errors = layouts.x.unflatten(jnp.sqrt(jnp.diag(matrix)))
    return found | without_derivative({"covariance": matrix, "standard_errors": errors}, problem)


def _covariance(problem: FlatProblem, point: Point, known_variance: bool) -> Array:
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
    tall = jnp.pad(matrix, ((0, max(matrix.shape) - len(matrix)), (0, 0)))
    # JAX 0.10 cannot cut out the triangle itself, in a batch on explicit axes.
    packed = jnp.linalg.qr(tall, mode="raw")[0][:, : tall.shape[1]]
    _, values, directions = jnp.linalg.svd((packed * np.tri(len(packed), dtype=tall.dtype)).T)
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
