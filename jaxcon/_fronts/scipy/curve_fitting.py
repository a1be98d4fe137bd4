"""`scipy.optimize.curve_fit`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from jaxcon._fronts.scipy.fit_options import read_box
from jaxcon._fronts.scipy.fitting import least_squares
from jaxcon._problem.layout import plain

# Keywords of MINPACK's, which `curve_fit` takes for its method "lm".
_IDLE = "factor", "diag", "col_deriv"


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata` by `least_squares`, with SciPy's arguments and results.

    It returns the parameters and their covariance, and raises `RuntimeError` if the fit fails. As
    in SciPy, that covariance ignores the bounds. If the data do not determine every parameter, it
    is all infinite, and an `OptimizeWarning` says so. `jaxcon.least_squares` tells more.
    """
    if "args" in kwargs:
        raise ValueError("`curve_fit` takes no `args`: let `f` close over them.")
    size = _count_parameters(f) if p0 is None else np.size(p0)
    lower, upper = read_box(bounds, size)
    start = _middle(lower, upper) if p0 is None else np.atleast_1d(p0)
    method = method or ("trf" if np.isfinite(np.array([lower, upper])).any() else "lm")
    xdata, ydata, sigma = (
        plain(data, "The data") if np.ma.isMaskedArray(data) else data
        for data in (xdata, ydata, sigma)
    )
    finite = nan_policy is None if check_finite is None else check_finite
    read: Any = np.asarray_chkfinite if finite else np.asarray
    xdata = read(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    ydata, sigma = read(ydata, float), None if sigma is None else np.asarray(sigma, float)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty.")
    if not finite and nan_policy is not None:
        xdata, ydata, sigma = _without_nan(nan_policy, xdata, ydata, sigma)
    if method == "lm" and 1 < ydata.size < size:
        raise TypeError(f"The number of func parameters={size} exceeds the {ydata.size} data.")
    whitened, transposed = _whitening(sigma, ydata.size), kwargs.get("col_deriv")

    def jacobian(p: np.ndarray) -> np.ndarray:
        matrix = np.asarray(jac(xdata, *p))
        return whitened(matrix.T if transposed else matrix)

    options = {name: value for name, value in kwargs.items() if name not in _IDLE}
    options.setdefault("max_nfev", options.pop("maxfev", None) or None)
    if epsfcn := options.pop("epsfcn", None):
        options["diff_step"] = epsfcn**0.5
    if method == "lm":  # MINPACK takes a tolerance of zero.
        options = {name: v for name, v in options.items() if not (name.endswith("tol") and v == 0)}
    fit = least_squares(
        lambda p: whitened(f(xdata, *p) - ydata),
        start,
        jac=jacobian if callable(jac) else jac or "2-point",
        bounds=(lower, upper),
        method=method,
        **options,
    )
    if not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    covariance = _covariance(fit, absolute_sigma)
    if not full_output:
        return fit.x, covariance
    figures = {"nfev": fit.nfev, "fvec": fit.fun}
    if method == "lm":
        q, r, order = scipy.linalg.qr(fit.jac, mode="economic", pivoting=True)
        padded = np.pad(r.T, ((0, 0), (0, len(q) - size)))
        figures |= {"fjac": padded, "ipvt": order, "qtf": fit.fun @ q}
    return fit.x, covariance, figures, fit.message, fit.status


def _count_parameters(f: Callable[..., Any]) -> int:
    kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1:
        raise ValueError("The signature of `f` does not show its parameters. Give `p0`.")
    return count


def _middle(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """SciPy's default start: between two bounds, 1 inside a lone one, and 1 with none."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(below, lower, 0), np.where(above, upper, 0)
    return np.select([below & above, below, above], [(low + high) / 2, low + 1, high - 1], 1.0)


def _without_nan(policy: str, xdata: Any, ydata: np.ndarray, sigma: Any) -> tuple[Any, Any, Any]:
    if policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if policy not in ("raise", "omit"):
        raise ValueError("nan_policy must be one of {'raise', 'omit', None}")
    missing = np.isnan(xdata).reshape(-1, np.shape(xdata)[-1]).any(axis=0) | np.isnan(ydata)
    if not missing.any():
        return xdata, ydata, sigma
    if policy == "raise":
        raise ValueError("The input contains nan values.")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[~missing] * sigma.ndim)]
    return np.asarray(xdata)[..., ~missing], ydata[~missing], sigma


def _whitening(sigma: np.ndarray | None, count: int) -> Callable[[Any], Any]:
    """What makes the noise in residuals, or in the rows of a Jacobian, white."""
    if sigma is None:
        return lambda rows: rows
    if sigma.size == 1 or sigma.shape == (count,):
        return lambda rows: (rows.T / sigma.ravel()).T
    if sigma.shape != (count, count):
        raise ValueError(f"`sigma` has shape {sigma.shape}, not {(count,)} or {(count, count)}.")
    try:
        inverse = scipy.linalg.solve_triangular(
            np.linalg.cholesky(sigma), np.eye(count), lower=True
        )
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
    return lambda rows: (rows.T @ inverse.T).T


def _covariance(fit: Any, absolute_sigma: bool) -> np.ndarray:
    jacobian = fit.jac.toarray() if hasattr(fit.jac, "toarray") else fit.jac
    (count, size), lengths = jacobian.shape, np.linalg.norm(jacobian, axis=0)
    if np.all(lengths > 0) and count >= size + (not absolute_sigma):
        _, values, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
        if values[-1] > np.finfo(float).eps * values[0]:
            spread = directions / values[:, None] / lengths
            return spread.T @ spread * (1 if absolute_sigma else 2 * fit.cost / (count - size))
    message = "Covariance of the parameters could not be estimated"
    warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)
    return np.full((size, size), np.inf)
