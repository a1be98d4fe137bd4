"""The arguments of SciPy's `least_squares`. What SciPy refuses gets the same type of error."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from jaxcon._problem.options import check_choice
from jaxcon._problem.squares import LOSSES

_EPS = np.finfo(float).eps
_LSMR_OPTIONS = {"regularize", "damp", "atol", "btol", "conlim", "maxiter", "show", "x0"}


def read_start(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0) or np.ndim(x0) > 1:
        raise ValueError("`x0` must be real, with at most one dimension.")
    return np.atleast_1d(np.array(x0, float))


def read_box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    is_object = isinstance(bounds, scipy.optimize.Bounds)
    sides = [np.asarray(side, float) for side in ((bounds.lb, bounds.ub) if is_object else bounds)]
    shapes = ((), (size,), (1,) if is_object else ())
    if len(sides) != 2 or any(side.shape not in shapes for side in sides):
        raise ValueError("`bounds` must be (lower, upper), each a scalar or shaped like `x0`.")
    lower, upper = (np.broadcast_to(side, size) for side in sides)
    if np.any(lower >= upper):
        raise ValueError("Each lower bound must be strictly less than its upper bound.")
    return lower, upper


def check_method(method: str, is_bounded: bool, loss: Any, tolerances: list[float | None]) -> None:
    check_choice("method", method, ("trf", "dogbox", "lm"))
    if not callable(loss):
        check_choice("loss", loss, tuple(LOSSES))
    usable = [tolerance is not None and tolerance >= _EPS for tolerance in tolerances]
    if not (all if method == "lm" else any)(usable):
        raise ValueError('One of `ftol`, `xtol` and `gtol` must exceed epsilon; for "lm", all.')
    if method == "lm" and (is_bounded or loss != "linear"):
        raise ValueError('`method="lm"` takes neither bounds nor a robust loss. Use "trf".')


def check_scale(x_scale: Any) -> None:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return
    scale = np.asarray(x_scale)
    if scale.dtype.kind not in "iuf" or not np.all((scale > 0) & np.isfinite(scale)):
        raise ValueError('`x_scale` must be "jac", or positive numbers.')


def check_storage(
    method: str, given: Any, sparsity: Any, shape: tuple[int, int], x_scale: Any, *solver: Any
) -> bool:
    """Whether the result's Jacobian is sparse. `given` is what any `jac` of the user's returned."""
    tr_solver, tr_options = solver
    is_operator = isinstance(given, scipy.sparse.linalg.LinearOperator)
    is_sparse = (
        scipy.sparse.issparse(given) or is_operator or (given is None and sparsity is not None)
    )
    check_choice("tr_solver", tr_solver, (None, "exact", "lsmr"))
    if method == "lm" and (is_sparse or shape[0] < shape[1]):
        raise ValueError('`method="lm"` needs a dense Jacobian, with no more variables than rows.')
    if is_sparse and tr_solver == "exact":
        raise ValueError('`tr_solver="exact"` needs a dense Jacobian.')
    if is_operator and isinstance(x_scale, str):
        raise ValueError('`x_scale="jac"` cannot go with a `jac` that returns a LinearOperator.')
    if given is None and sparsity is not None and np.shape(sparsity) != shape:
        raise ValueError(f"`jac_sparsity` has shape {np.shape(sparsity)}, not {shape}.")
    if given is not None and (1, 1, *np.shape(given))[-max(np.ndim(given), 2) :] != shape:
        raise ValueError(f"`jac` returned shape {np.shape(given)}, not {shape}.")
    if unknown := set(tr_options or ()) - _LSMR_OPTIONS:
        raise TypeError(f"`tr_options` has unknown entries: {', '.join(sorted(unknown))}.")
    return is_sparse
