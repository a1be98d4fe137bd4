"""SciPy's methods, options and exit codes, in our terms."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from jaxcon._problem.options import check_compile
from jaxcon._problem.status import Status
from jaxcon._programs.compilation import Compile

_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)
# Those that say only how SciPy's own methods work.
_IDLE_OPTIONS = {
    *("iprint", "workers", "xtol", "xatol", "fatol", "xrtol", "barrier_tol", "sparse_jacobian"),
    *("initial_constr_penalty", "initial_tr_radius", "initial_barrier_parameter"),
    *("initial_barrier_tolerance", "factorization_method", "initial_simplex", "adaptive", "direc"),
    *("norm", "c1", "c2", "hess_inv0", "maxcor", "maxls", "scale", "offset", "mesg_num", "maxCGit"),
    *("eta", "stepmx", "accuracy", "minfev", "rescale", "rhobeg", "tol", "catol", "f_target"),
    *("feasibility_tol", "final_tr_radius", "initial_trust_radius", "max_trust_radius", "inexact"),
    "subproblem_maxiter",
}
# SciPy's ftol is about the objective's last change, so it may be far below any KKT residual that
# doubles can show. It and gtol count only if they ask for more than the solver's own target.
_TIGHTEST, _OWN_TARGET = 1e-11, 1e-8

_SLSQP_CODES = {
    Status.INFEASIBLE: 4,
    Status.STEP_LIMIT: 9,
    Status.UNBOUNDED: 10,
    Status.NON_FINITE: 11,
    Status.LINEAR_SOLVER_FAILED: 12,
}


class Options(NamedTuple):
    method: str | None
    tol: float | None
    max_steps: int | None
    max_calls: float
    display: bool
    return_all: bool
    least_steps: tuple[Any, Any]  # Of finite differences: absolute, and relative.
    compile: Compile

    @classmethod
    def read(cls, method: Any, tol: float | None, given: Mapping[str, Any] | None) -> "Options":
        if method is not None and str(method).lower() not in _METHODS:
            raise ValueError(
                f"`method` must be None or the name of one of SciPy's, not {method!r}."
            )
        options = {name: value for name, value in (given or {}).items() if value is not None}
        asked = [options.pop(name) for name in ("ftol", "gtol") if name in options]
        asked = [value for value in asked if value < _OWN_TARGET] + [tol] * (tol is not None)
        max_steps = options.pop("maxiter", None)
        found = cls(
            method=method and method.lower(),
            tol=max(min(asked), _TIGHTEST) if asked else None,
            max_steps=None if max_steps in (None, np.inf) else int(max_steps),
            max_calls=min(options.pop("maxfev", np.inf), options.pop("maxfun", np.inf)),
            display=any([options.pop("disp", False), options.pop("verbose", False)]),
            return_all=bool(options.pop("return_all", False)),
            least_steps=(options.pop("eps", 0.0), options.pop("finite_diff_rel_step", 0.0)),
            compile=check_compile(options.pop("compile", "auto")),
        )
        if unknown := sorted(set(options) - _IDLE_OPTIONS):
            message = f"Unknown solver options: {', '.join(unknown)}"
            warnings.warn(message, OptimizeWarning, stacklevel=3)
        return found


def exit_code(method: str, success: bool, status: Status, interrupted: bool) -> int:
    """SLSQP's, trust-constr's, or the 0, 1 and 2 that most of the other methods share."""
    is_trust, limited = method == "trust-constr", status == Status.STEP_LIMIT
    if interrupted:
        return 3 if is_trust else 99
    if success or (is_trust and limited):
        return int(is_trust and success)
    if is_trust or method == "slsqp":
        return _SLSQP_CODES.get(status, 8)
    return 1 if limited else 2
