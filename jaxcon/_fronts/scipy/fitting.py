"""`scipy.optimize.least_squares`."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

from jaxcon._fronts.scipy import fit_options
from jaxcon._fronts.scipy.functions import Functions, checked
from jaxcon._fronts.scipy.host import Differences, HostFunction
from jaxcon._fronts.scipy.options import Options
from jaxcon._fronts.scipy.run import as_monitor, kept, run
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.flattening import flatten
from jaxcon._problem.options import check_choice
from jaxcon._problem.problem import AdaptedProblem, Problem
from jaxcon._problem.squares import LOSSES, Residual
from jaxcon._problem.status import Status
from jaxcon._problem.storage import MATRIX_FREE_ENTRIES, choose_storage
from jaxcon._programs.compilation import compiled
from jaxcon._solvers.driver import SolverState
from jaxcon._solvers.nonsmooth import dispatch
from jaxcon._solvers.primal_dual.solver import PrimalDual

_EPS = np.finfo(float).eps
_PATIENCE = 5  # Steps. One short step, as SciPy takes it, may be a trust region's doing.
_MOST_FTOL = 1e-2  # A larger one would pass a fit that has hardly begun.


class _Point(NamedTuple):
    """What SciPy reports of a point."""

    x: np.ndarray
    cost: float
    fun: np.ndarray
    jac: np.ndarray  # Scaled so that JᵀJ is Gauss-Newton's Hessian of the loss.
    grad: np.ndarray
    optimality: float
    active_mask: np.ndarray
    foretold: float  # The most that moving any one variable might lower the cost.


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> scipy.optimize.OptimizeResult:
    """Fit as `jaxcon.least_squares` does, with SciPy's arguments and its `OptimizeResult`.

    It works in float64. A function that JAX can trace gets autodiff. Any other runs on the host,
    with its `jac` or finite differences, and dense matrices. `method`, `xtol`, `x_scale`,
    `tr_solver`, `tr_options`, `jac_sparsity` and `workers` do not change the solve.

    Args:
        gtol: It can tighten the solver's tolerance. `status` is 1 if that is met.
        ftol: `status` is 2 once five steps have lowered the cost by less than this share, and no
            variable's slope promises more. Any other stall is a failure, with -1.
        diff_step: The least relative step of finite differences.
        max_nfev: One more than the most iterations.
    """
    start = fit_options.read_start(x0)
    box = lower, upper = fit_options.read_box(bounds, len(start))
    is_bounded = bool(np.isfinite(np.array(box)).any())
    fit_options.check_method(method, is_bounded, loss, [ftol, xtol, gtol])
    fit_options.check_scale(x_scale)
    if not callable(jac):
        check_choice("jac", jac, ("2-point", "3-point", "cs"))
    if max_nfev is not None and max_nfev <= 0:
        raise ValueError("`max_nfev` must be None or a positive integer.")
    if np.any((start < lower) | (start > upper)):
        raise ValueError("Initial guess is outside of provided bounds: move `x0` inside them.")
    if method == "lm" and callback is not None:
        warnings.warn(
            "Callback function specified, but not supported with `lm` method.", stacklevel=2
        )
        callback = None
    settings = Options.read(None, None, {"gtol": gtol, "maxiter": max_nfev and max_nfev - 1})
    differences = Differences(
        lower, upper, 0.0, 0.0 if diff_step is None else np.asarray(diff_step)
    )
    given: list[Any] = []

    def residual(x: Any, *args: Any) -> Any:
        values = fun(x, *args, **kwargs or {})
        in_list = isinstance(values, list | tuple)
        if any(np.ndim(leaf) + in_list > 1 for leaf in jax.tree.leaves(values)):
            raise ValueError("`fun` must return a vector.")
        return values

    def jacobian(x: np.ndarray, *args: Any) -> Any:
        given[:] = [jac(x, *args, **kwargs or {})]
        return given[0]

    def solve(may_trace: bool) -> scipy.optimize.OptimizeResult:
        functions = Functions(start, differences, may_trace)
        derivative = jacobian if callable(jac) else None
        function, size = functions.add("fun", residual, derivative, tuple(args))
        host = functions.on_host.get("fun")
        if derivative is not None:
            derivative(start, *args) if host is None else host.jacobian(start)
        storage = next(iter(given), None), jac_sparsity, (size, len(start)), x_scale
        is_sparse = fit_options.check_storage(method, *storage, tr_solver, tr_options)

        def flattened(function: Any, loss: str) -> tuple[PrimalDual, FlatProblem]:
            solver = PrimalDual(settings.tol, hessian="bfgs" if functions.on_host else "exact")
            objective = Residual(function, None, None, f_scale, loss)
            problem = Problem(objective, start, bounds=box if is_bounded else None)
            solver, flat = dispatch.flattened(solver, problem)
            return solver, kept(flat)

        solver, flat = flattened(function, "linear" if callable(loss) else loss)
        evaluate = _evaluator(host, function, start)
        if not np.isfinite(evaluate(start)[0]).all():
            raise ValueError("Residuals are not finite in the initial point.")
        if callable(loss):
            own = HostFunction(
                "loss", functools.partial(_folded, evaluate, loss, f_scale), True, differences
            )
            own.start(start)
            functions.on_host["loss"] = own
            solver, flat = flattened(own.traceable(), "linear")
        describe = functools.partial(_describe, evaluate, loss, f_scale, box)
        settled = _Settled(describe, min(ftol or 0.0, _MOST_FTOL))

        def figures(x: np.ndarray, steps: int) -> dict[str, Any]:
            at, count = describe(x), steps + 1 if host is None else host.evaluations
            return {"cost": at.cost, "fun": at.fun, "nfev": count}

        shown = as_monitor(callback, None, figures)
        last: list[SolverState] = []

        def stops(state: SolverState) -> bool:
            last[:] = [state]
            return shown(state) or settled(state)

        solution, _, stopped = run(solver, flat, functions, settings, stops)
        point = describe(np.array(solution.x))
        if solution.success and not stopped:  # The last iterate has been polished since.
            shown(last[0]._replace(iterate=solution.x))
        interrupted, steps = stopped and not settled.found, int(solution.steps)
        limited = solution.status == Status.STEP_LIMIT
        status = 1 if solution.success else 2 if settled.found else 0 if limited else -1
        status = -2 if interrupted else status
        messages = {
            -2: "`callback` raised `StopIteration`.",
            2: "No step lowers the cost by `ftol`.",
        }
        jacobians = steps + 1 if host is None else host.derivatives
        result = scipy.optimize.OptimizeResult(
            point._asdict(),
            nfev=steps + 1 if host is None else host.evaluations,
            njev=None if method == "lm" and derivative is None else jacobians,
            status=status,
            success=status > 0,
            message=messages.get(status) or solution.message,
            solution=solution,
        )
        del result["foretold"]
        result.jac = scipy.sparse.csr_array(point.jac) if is_sparse else point.jac
        return result

    with jax.enable_x64(True):
        result = checked(solve)
    if verbose:
        print(result.solution)
    return result


Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _evaluator(host: HostFunction | None, function: Any, start: np.ndarray) -> Evaluate:
    """The residuals and their Jacobian, which is sparse if it is large and can be."""
    if host is not None:
        return lambda x: (host.value(x), host.jacobian(x))
    problem = kept(flatten(AdaptedProblem.of(Problem(lambda _: 0.0, start, equality=function))))
    if problem.size * problem.num_rows > MATRIX_FREE_ENTRIES:
        problem = choose_storage(problem, "auto", ("dense", "banded", "sparse"), False, None)

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, Any]:
        values, entries = map(np.array, _linearized(problem, x))
        if problem.sparsity is None:
            return values, entries
        at = problem.sparsity.of_jacobian.pattern
        return values, scipy.sparse.csr_array((entries, (at.rows, at.columns)), at.shape)

    return evaluate


@compiled
def _linearized(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    if problem.sparsity is not None:
        return problem.rows(x), problem.jacobian(x).entries
    return jax.jacfwd(lambda x: (problem.rows(x),) * 2, has_aux=True)(x)[::-1]


@compiled
def _named_loss(name: str, squares: Array) -> Array:
    """As a `loss` of SciPy's: its value, and its first two derivatives."""
    slope = jax.grad(lambda squares: LOSSES[name](squares).sum())
    return jnp.stack(
        [LOSSES[name](squares), *jax.jvp(slope, (squares,), (jnp.ones_like(squares),))]
    )


def _folded(evaluate: Evaluate, loss: Any, scale: float, x: np.ndarray) -> tuple[Any, Any]:
    """Residuals whose plain squares are the user's own loss, and their Jacobian."""
    values, jacobian = evaluate(x)
    squares = (values / scale) ** 2
    total, slope, _ = loss(squares)
    # Near zero the loss is mostly rounding, and its slope is the better guide.
    root = np.sqrt(np.where(squares > _EPS**0.5, total / np.maximum(squares, _EPS), slope))
    return root * values, (slope / root)[:, None] * jacobian


def _describe(evaluate: Evaluate, loss: Any, scale: float, box: Any, x: np.ndarray) -> _Point:
    values, jacobian = evaluate(x)
    squares = (values / scale) ** 2
    total, slope, bend = np.asarray(loss(squares) if callable(loss) else _named_loss(loss, squares))
    gradient, weighted = (slope * values) @ jacobian, np.sqrt(slope)[:, None] * jacobian
    room, curvatures = np.where(gradient > 0, x - box[0], box[1] - x), (weighted**2).sum(axis=0)
    with np.errstate(all="ignore"):
        reach = np.nan_to_num(np.abs(gradient) / curvatures)  # Of Gauss-Newton's step in it alone.
    active = (reach > room) | (room == 0)
    return _Point(
        x=x,
        cost=scale**2 * total.sum() / 2,
        fun=values,
        jac=np.sqrt(np.maximum(slope + 2 * bend * squares, _EPS))[:, None] * jacobian,
        grad=gradient,
        optimality=np.abs(gradient * np.where(np.isfinite(room), room, 1)).max(),
        active_mask=np.where(
            x == box[0], -1, np.where(x == box[1], 1, -np.sign(gradient) * active)
        ).astype(int),
        foretold=np.max(np.abs(gradient) * np.minimum(reach, room)),
    )


class _Settled:
    """Ends a solve that has stopped making progress at a point that meets `ftol`."""

    def __init__(self, describe: Callable[[np.ndarray], _Point], ftol: float) -> None:
        self.describe, self.ftol = describe, ftol
        self.record, self.found = np.inf, False
        self.costs: list[float] = []  # Since the solver's error last halved.

    def __call__(self, state: SolverState) -> bool:
        if (error := float(state.least_error)) < self.record / 2:
            self.record, self.costs = error, []
            return False
        point = self.describe(np.array(state.best.x))
        self.costs.append(point.cost)
        if len(self.costs) > _PATIENCE:
            fall = abs(self.costs[-1 - _PATIENCE] - point.cost)
            self.found = max(fall, point.foretold) < self.ftol * point.cost
        return self.found
