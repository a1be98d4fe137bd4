"""SciPy's `minimize` and its fits, so that a script runs with only its import changed."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from jax import Array

from jaxcon._fronts.scipy.curve_fitting import curve_fit
from jaxcon._fronts.scipy.fitting import least_squares
from jaxcon._fronts.scipy.functions import Functions, checked
from jaxcon._fronts.scipy.host import Differences
from jaxcon._fronts.scipy.inputs import Constraints, convert_bounds
from jaxcon._fronts.scipy.options import Options, exit_code
from jaxcon._fronts.scipy.run import as_monitor, kept, run
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.problem import Problem
from jaxcon._problem.solution import Solution
from jaxcon._problem.status import Status
from jaxcon._programs.compilation import compiled
from jaxcon._solvers.driver import SolverState
from jaxcon._solvers.nonsmooth import dispatch
from jaxcon._solvers.primal_dual.solver import PrimalDual

__all__ = ["curve_fit", "least_squares", "minimize"]

_MOST_INVERTED = 500  # With more variables, inverting the Hessian could cost more than the solve.


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> scipy.optimize.OptimizeResult:
    """Minimise as jaxcon does, taking SciPy's arguments and returning its `OptimizeResult`.

    Like SciPy, it works in float64 and reads closed-over values afresh. A function that JAX can
    trace gets autodiff. Any other runs on the host, with its `jac` or finite differences and a BFGS
    Hessian, and one `OptimizeWarning` says so.

    Args:
        fun: `fun(x, *args)`, a scalar; with `jac=True`, a scalar and its gradient.
        x0: The start, a vector.
        args: Further arguments of `fun` and `jac`.
        method: None, or the name of any of SciPy's. It sets only the `status` codes, what
            `callback` is given, and which further fields the result has.
        jac: `jac(x, *args)`, called only if `fun` runs on the host; True if `fun` returns a pair.
        hess: Unused.
        hessp: Unused.
        bounds: A `Bounds`, or a (low, high) pair for each variable, with None for no bound.
        constraints: One or a sequence of `LinearConstraint`, `NonlinearConstraint`, and dicts with
            "type" ("eq", or "ineq" for ≥ 0), "fun" and optionally "jac" and "args".
        tol: The violation and stationarity to reach.
        callback: Called after each iteration as `callback(intermediate_result)` if its parameter
            has that name, and else with x (and the result, for "trust-constr"). It may raise
            `StopIteration`.
        options: "maxiter", "disp" and "return_all"; "ftol" and "gtol", which can tighten the
            tolerance; for the host, "maxfev" or "maxfun", and "eps" or "finite_diff_rel_step" as
            least steps; and "compile", as in `jaxcon.minimize`.

    Returns:
        SciPy's `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`, `njev`,
        `multipliers`, `optimality` and `constr_violation`, and jaxcon's own result as `solution`.
    """
    settings = Options.read(method, tol, options)
    x0 = np.atleast_1d(np.asarray(x0, float))
    if x0.ndim != 1:
        raise ValueError("'x0' must only have one dimension.")
    box = convert_bounds(bounds, len(x0))
    lower, upper = (np.broadcast_to(side, x0.shape) for side in box or (-np.inf, np.inf))
    start, differences = np.clip(x0, lower, upper), Differences(lower, upper, *settings.least_steps)

    def solve(may_trace: bool) -> scipy.optimize.OptimizeResult:
        functions, path = Functions(start, differences, may_trace), [start]
        objective, size = functions.add(
            "fun", fun, jac, args if isinstance(args, tuple) else (args,)
        )
        if size != 1:
            raise ValueError(f"`fun` must return a scalar, but it returned {size} values.")
        rows = Constraints(constraints, functions)
        if functions.on_host:
            warnings.warn(_advice(functions), scipy.optimize.OptimizeWarning, stacklevel=4)
        newton = PrimalDual(settings.tol, hessian="bfgs" if functions.on_host else "exact")
        problem = Problem(objective, x0, (), rows.equality, rows.inequality, box)
        solver, flat, choice = dispatch.chosen(newton, problem)
        flat = kept(flat)
        shown = as_monitor(callback, settings.method, lambda x, _: {"fun": float(_value(flat, x))})

        def stops(state: SolverState) -> bool:
            path.extend([np.array(state.iterate)] if settings.return_all else [])
            return shown(state)

        solution, flat, interrupted = run(solver, flat, functions, settings, stops)
        derivatives = _on_host(functions) or dispatch.derivatives_used(solver, flat)
        solution = dataclasses.replace(solution, derivatives=derivatives, method=choice)
        name = settings.method or ("slsqp" if flat.num_rows else "l-bfgs-b" if box else "bfgs")
        result = _result(solution, functions, name, interrupted)
        result.update(multipliers=rows.multipliers(solution.multipliers))
        result.jac = np.array(_gradient(flat, solution.x))
        if name in ("bfgs", "l-bfgs-b") and not flat.num_rows and flat.size <= _MOST_INVERTED:
            result.hess_inv = _inverse(np.array(_hessian(flat, solution.x)), name == "l-bfgs-b")
        if name == "trust-constr":
            result.update(rows.each_at(solution, box is not None), grad=result.jac)
        if settings.return_all:
            result.allvecs = [*path[:-1], result.x]
        functions.raise_any_error()
        return result

    with jax.enable_x64(True):
        result = checked(solve)
    if settings.display:
        print(result.solution)
    return result


def _result(
    solution: Solution, functions: Functions, method: str, interrupted: bool
) -> scipy.optimize.OptimizeResult:
    success, steps, host = bool(solution.success), int(solution.steps), functions.on_host.get("fun")
    x, traced = np.array(solution.x), functions.traced.get("fun")
    # As in SciPy, finding the start to be the answer counts as an iteration.
    iterations = max(steps, int(success))
    return scipy.optimize.OptimizeResult(
        x=x,
        fun=float(traced[0].value(x)[0] if traced else solution.objective),
        success=success and not interrupted,
        status=exit_code(method, success, Status(int(solution.status)), interrupted),
        message="`callback` raised `StopIteration`." if interrupted else solution.message,
        nit=iterations,
        niter=iterations,
        nfev=steps + 1 if host is None else host.calls,
        njev=steps + 1 if host is None else host.derivatives,
        optimality=float(solution.stationarity),
        constr_violation=float(solution.violation),
        maxcv=float(solution.violation),
        solution=solution,
    )


def _on_host(functions: Functions) -> str:
    ways = (
        f"`{name}` by {'finite differences' if host.jac is None else 'its `jac`'}"
        for name, host in functions.on_host.items()
    )
    return "; ".join([*ways, "Hessian by BFGS"]) if functions.on_host else ""


def _advice(functions: Functions) -> str:
    return (
        "Functions that JAX cannot trace, or that have side effects, run on the host. Derivatives: "
        f"{_on_host(functions)}. Written with `jax.numpy`, they would get exact first and second "
        "derivatives, compiled speed, sparsity, and the smoothing of kinks such as `abs`."
    )


@compiled
def _value(problem: FlatProblem, x: Array) -> Array:
    return problem.smooth_objective(x)


@compiled
def _gradient(problem: FlatProblem, x: Array) -> Array:
    return problem.gradient(x)


@compiled
def _hessian(problem: FlatProblem, x: Array) -> Array:
    return problem.expand(x, problem.zeros(0)).hessian.dense()


def _inverse(hessian: np.ndarray, as_operator: bool) -> Any:
    """L-BFGS-B's is an operator that has `todense`."""
    finite = np.isfinite(hessian).all()
    inverse = np.linalg.pinv(hessian, hermitian=True) if finite else np.full_like(hessian, np.nan)
    if not as_operator:
        return inverse
    operator = scipy.sparse.linalg.aslinearoperator(inverse)
    operator.todense = inverse.copy
    return operator
