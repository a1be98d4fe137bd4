"""The front door."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array, lax
from jax.core import Tracer

from jaxcon._arrays import PyTree
from jaxcon._platform import is_staging
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.forcing import with_forced_variables, with_forces
from jaxcon._problem.options import check_choice, check_compile, check_count
from jaxcon._problem.per_example import Constraint
from jaxcon._problem.problem import Function, Problem
from jaxcon._problem.solution import (
    Solution,
    SolutionWithAux,
    checked_at_run_time,
    raise_unless_successful,
)
from jaxcon._problem.squares import WithAux
from jaxcon._problem.status import Status, has
from jaxcon._problem.storage import is_too_large
from jaxcon._programs.compilation import compiled
from jaxcon._solvers import loop
from jaxcon._solvers.adic import ADIC, ProximalGradient
from jaxcon._solvers.batching import automatic_chunk_size, most_whole, suits_lanes_last
from jaxcon._solvers.conclusion import Point, to_solution, variables_only, with_constants
from jaxcon._solvers.differentiation.rule import Basis, attach_derivatives, attach_value_derivative
from jaxcon._solvers.differentiation.smoothing import read_smoothing
from jaxcon._solvers.differentiation.undefined import without_derivative
from jaxcon._solvers.driver import WarmStart
from jaxcon._solvers.loop import Progress
from jaxcon._solvers.nonsmooth import dispatch
from jaxcon._solvers.nonsmooth.widths import Certificate, with_value, with_widths
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._solvers.solver import Solver, started_from, with_tol
from jaxcon._steps.regularizers import AbstractRegularizer


class Options(NamedTuple):
    """The arguments of these names, which shape the compiled solve."""

    max_steps: Any
    throw: bool
    failed_derivative: str
    chunk_size: int | str | None
    history: bool = False
    progress: bool = False

    def checked(self, default_steps: int) -> "Options":
        steps, chunk_size = self.max_steps, self.chunk_size
        check_choice("failed_derivative", self.failed_derivative, ("nan", "zero"))
        if chunk_size not in ("auto", None):
            chunk_size = check_count("chunk_size", chunk_size, least=1)
        return self._replace(
            max_steps=default_steps if steps is None else check_count("max_steps", steps),
            history=bool(self.history),
            progress=bool(self.progress),
            # Under jit, a check of the result would be dropped wherever only derivatives are used.
            throw=bool(self.throw) and is_staging(),
            chunk_size=chunk_size,
        )


def minimize(
    objective: Function | None,
    x0: PyTree,
    args: Any = (),
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    regularizer: AbstractRegularizer | None = None,
    gradient: Function | None = None,
    key: Array | None = None,
    solver: Solver | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = False,
    *,
    tol: float | None = None,
    failed_derivative: str = "nan",
    chunk_size: int | str | None = "auto",
    sparsity: Any = None,
    smoothing: float | Array = 0.0,
    compile: bool | str = "auto",
    has_aux: bool = False,
) -> Solution:
    """Minimise f(x) + r(x) subject to c(x) = 0, g(x) ≤ 0 and lower ≤ x ≤ upper.

    `jit`, `vmap`, `grad`, `jvp` and sharding apply from outside. Each call traces the functions,
    so it sees their data as they are now. They may have only one mode of differentiation; and with
    `PrimalDual`, only first derivatives, or kinks such as `abs`, `maximum` and a norm at zero.

    Args:
        objective: `objective(x, *args)`, a scalar. May be None with `gradient`.
        x0: The start: any pytree, real or complex. Its precision is the solve's.
        args: Further arguments of every function. Arrays and Python floats may change between
            calls with no new compilation; other values, such as integers, are static.
        equality: `equality(x, *args)`, a pytree that is 0 at a solution; or a list or dict of
            such functions.
        inequality: `inequality(x, *args)`, a pytree that is ≤ 0 at a solution; or several.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree (or a prefix of one) like x0.
            No function is evaluated outside them.
        regularizer: A convex nonsmooth term, such as `L1(weight)`.
        gradient: `gradient(x, key, *args)`, an oracle for ∇f that may be noisy.
        key: The random key that the oracle's keys come from.
        solver: None picks `PrimalDual()`; or `ProjectedLBFGS()` with a regulariser or an oracle,
            or where a Hessian would be too costly, which `solution.method` then says.
        max_steps: None is the solver's own limit.
        warm_start: An earlier `Solution`, whose point and multipliers replace x0.
        history: Whether to record each iteration in `solution.history`.
        progress: Whether to show a progress bar. Under jit, this uses a host callback.
        throw: Whether a failed solve raises `SolveError`. Under jit, this uses a host callback.
        tol: The violation and stationarity to reach. None is the solver's own.
        failed_derivative: The derivative of a failed solve: "nan", or "zero" so that one member
            cannot spoil a batch's gradient.
        chunk_size: Under vmap, how many unfinished members step together. None steps them all.
            "auto" is a size that suits the cache on a single CPU device, and otherwise None.
        sparsity: `(jacobian, hessian)` patterns, in place of detection.
        smoothing: Above 0, the derivatives are those of a log barrier with this weight, so they
            do not vanish on an active row or bound. The solution itself stays exact.
        compile: "auto" starts at once with NumPy, and compiles the parts that have run long or
            often enough to repay it. True compiles first, and False never does. Under jit, and on
            an accelerator, a solve is always compiled.
        has_aux: Whether `objective` returns (value, aux). `solution.aux` is then aux at x.

    Returns:
        A `Solution`. Check its `success`.

    Example:
        >>> solution = jaxcon.minimize(
        ...     lambda x: x.sum(), jnp.array([1.0, 0.0]), equality=lambda x: x @ x - 2
        ... )
        >>> print(solution.x.round(3))
        [-1. -1.]
    """
    if solver is None and not (regularizer is None and gradient is None):
        solver = ADIC() if regularizer is None else ProximalGradient()
    if has_aux:
        if not callable(objective):
            raise TypeError("`has_aux=True` needs an `objective` that returns (value, aux).")
        objective = WithAux(objective)
    problem = Problem(
        objective, x0, args, equality, inequality, bounds, regularizer, gradient, key, sparsity
    )
    options = Options(max_steps, throw, failed_derivative, chunk_size, history, progress)
    newton = with_tol(PrimalDual() if solver is None else solver, tol)
    run = functools.partial(solve, problem, newton, smoothing=smoothing, compile=compile)
    if solver is not None:
        return run(options, warm_start)[1]
    flat, solution = run(options._replace(throw=throw and is_staging()), warm_start, chooses=True)
    # Where gradients alone have failed, Newton's method may still be worth its cost.
    failed = solution.method and not isinstance(solution.success, Tracer) and not solution.success
    if failed and max_steps is None and flat.has_hessian and not is_too_large(flat):
        solution = run(options, solution)[1]
    return raise_unless_successful(solution) if throw and not is_staging() else solution


def solve(
    problem: Problem,
    solver: Solver,
    options: Options,
    warm_start: Solution | None,
    *,
    smoothing: float | Array = 0.0,
    compile: bool | str,
    chooses: bool = False,
) -> tuple[FlatProblem, Solution]:
    compile, pick = check_compile(compile), dispatch.chosen if chooses else dispatch.flattened
    solver, flat, *method = pick(solver, problem)  # type: ignore[arg-type]
    throw, options = options.throw, options.checked(solver._max_steps)
    weight = read_smoothing(smoothing, problem.regularizer)
    solution = _solve(flat, solver, variables_only(warm_start), options, weight, compile=compile)
    solution = with_constants(solution, problem.x0)
    solution = dataclasses.replace(solution, method=method[0]) if any(method) else solution
    return flat, raise_unless_successful(solution) if throw and not options.throw else solution


@compiled
def _solve(
    problem: FlatProblem,
    solver: Solver,
    warm_start: Solution | None,
    options: Options,
    smoothing: Array | None,
) -> Solution:
    problem, warm = started_from(problem, warm_start)
    resumed = warm_start is not None and has(warm_start.status, Status.STEP_LIMIT)
    frozen = lax.stop_gradient(problem)
    state, point, verdict, certificate, sampled = _run(solver, options, frozen, warm, resumed)
    if options.throw:
        point, verdict = checked_at_run_time((point, verdict), verdict.success, verdict.status)
    # A noisy oracle alone does not define the problem well enough to differentiate.
    valid = verdict.success & (~verdict.noisy | (problem.objective is not None))
    if sampled is not None:  # Nothing says how a hidden kink moves with the data.
        valid &= ~sampled
    failed = math.nan if options.failed_derivative == "nan" else 0.0
    basis = Basis(valid, verdict.units, smoothing)
    point = _with_derivatives(failed, problem, point, basis, certificate)
    # The residuals of an exact solution stay zero as the data change.
    undefined = ~valid & (options.failed_derivative == "nan")
    verdict = verdict._replace(residuals=without_derivative(verdict.residuals, problem, undefined))
    state = state._replace(history=without_derivative(state.history, problem))
    solution = to_solution(problem, state, point, verdict)
    solution = dataclasses.replace(solution, derivatives=dispatch.derivatives_used(solver, problem))
    if problem.aux is None:
        return solution
    aux = problem.aux.program.outputs(*problem.aux.data, point.x)
    return solution._extended(SolutionWithAux, aux=problem.layouts.aux.unflatten(aux))


def _with_derivatives(
    failed: float, problem: FlatProblem, point: Point, basis: Basis, certificate: Certificate | None
) -> Point:
    """With kinks, those of the smoothed problem, whose curvature holds the active kinks fixed."""
    if certificate is not None:
        smooth = with_widths(problem, certificate.widths)
        beside = point._replace(x=certificate.point)
        beside = _with_derivatives(failed, smooth, beside, basis, None)
        return beside._replace(x=with_value(beside.x, point.x))
    if problem.has_hessian:
        return attach_derivatives(failed, problem, point, basis)
    return attach_value_derivative(failed, problem, point, basis.valid)


def _run(
    solver: Solver,
    options: Options,
    problem: FlatProblem,
    warm: WarmStart | None,
    resumed: Array | bool,
) -> dispatch.Result:
    problem, forcing = problem.prepared(), None
    if isinstance(solver, PrimalDual):  # The others land on their bounds.
        problem, forcing = with_forced_variables(problem)
    arrays, rest = eqx.partition(solver, eqx.is_array)  # A user's solver may be mapped over too.
    state = loop.run(
        lambda data, state: dispatch.advance(
            eqx.combine(data[1], rest), data[0], state, options.max_steps
        ),
        (problem, lax.stop_gradient(arrays)),
        dispatch.begin(solver, problem, warm, (options.max_steps + 1) * options.history),
        automatic_chunk_size(problem) if options.chunk_size == "auto" else options.chunk_size,  # type: ignore[arg-type]
        Progress(options.max_steps) if options.progress else None,
        collective=any(function.program.uses_named_axis for function in problem.functions),
        lanes_last=solver._second_order and suits_lanes_last(problem),
        most_whole=most_whole(problem) if options.chunk_size == "auto" else 0,
    )
    result = dispatch.conclude(solver, problem, state, resumed)
    if forcing is None:
        return result
    x, objective, *multipliers = result.point
    return result._replace(point=Point(x, objective, *with_forces(forcing, *multipliers)))
