"""`least_squares`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree
from jaxcon._fronts.fitting.covariance import covariance as covariance_at
from jaxcon._fronts.minimize import Options, solve
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import check_choice
from jaxcon._problem.per_example import Constraint
from jaxcon._problem.problem import Function, Problem, check_functions
from jaxcon._problem.solution import Fit, Solution
from jaxcon._problem.squares import LOSSES, Residual, WithAux
from jaxcon._programs.compilation import compiled
from jaxcon._solvers.conclusion import Point, variables_only
from jaxcon._solvers.differentiation.undefined import without_derivative
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._solvers.solver import Solver, started_from, with_tol

# Beyond this many variables, or entries of the Jacobian, a covariance may cost more than the fit.
_MOST_VARIABLES, _MOST_ENTRIES = 500, 2**25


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
        solution.success,
        covariance_at(*lax.stop_gradient((problem, point)), known_variance),
        jnp.nan,
    )
    errors = layouts.x.unflatten(jnp.sqrt(jnp.diag(matrix)))
    return found | without_derivative({"covariance": matrix, "standard_errors": errors}, problem)
