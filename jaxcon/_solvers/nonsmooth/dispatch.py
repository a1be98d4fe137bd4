"""Which way a solve goes: as it is, by smoothing its kinks, or by sampling for hidden ones."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.flattening import flatten
from jaxcon._problem.problem import Problem
from jaxcon._problem.status import Status, has
from jaxcon._problem.storage import against_newton, suits_gradients
from jaxcon._programs.operations import primitives
from jaxcon._programs.passes.modes import Adapted
from jaxcon._solvers import driver
from jaxcon._solvers.conclusion import Point, Verdict
from jaxcon._solvers.driver import SolverState, WarmStart
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.nonsmooth import continuation, hidden
from jaxcon._solvers.nonsmooth.widths import Certificate, has_kinks, with_subgradients
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._solvers.solver import Solver

S = TypeVar("S", bound=Solver)


def flattened(solver: S, problem: Problem) -> tuple[S, FlatProblem]:
    """The solver, with BFGS if there is no Hessian; and the flat form of the problem."""
    flat = solver._flatten_mended(problem)
    may_model = isinstance(solver, PrimalDual) and not solver._published
    if may_model and flat.sparsity is None and not flat.has_hessian:
        solver = dataclasses.replace(solver, hessian="bfgs")  # type: ignore[call-arg]
    return solver, flat


def chosen(newton: PrimalDual, problem: Problem) -> tuple[Solver, FlatProblem, str]:
    """That solver; or else `ProjectedLBFGS`, with the words for `Solution.method`."""
    try:
        newton, flat = flattened(newton, problem)
        if problem._sparsity is not None or not (reason := against_newton(flat)):
            return newton, flat, ""
    except MemoryError:
        if not suits_gradients(flatten(problem)):
            raise
        reason = "a dense Hessian would not fit in memory"
    return *flattened(ProjectedLBFGS(newton.tol), problem), f"ProjectedLBFGS, since {reason}"


def derivatives_used(solver: Solver, problem: FlatProblem) -> str:
    """For `Solution.derivatives`. Empty unless some function lacks a mode of differentiation."""
    programs = [f.program for f in problem.functions if isinstance(f.program, Adapted)]
    parts = [program.describe() for program in programs]
    if parts and isinstance(solver, PrimalDual):
        parts.append("Hessian by BFGS" if solver.hessian == "bfgs" else "exact Hessian")
    if "eigh" in primitives(problem.rows.program.jaxpr):
        parts.append("none where a row's eigenvalues tie, so prefer `PositiveSemidefinite`")
    return "; ".join(parts)


class Result(NamedTuple):
    state: SolverState
    point: Point
    verdict: Verdict
    certificate: Certificate | None  # If there are kinks.
    sampled: Array | None  # Whether the point is on a hidden one, if there may be any.


def begin(solver: Any, problem: FlatProblem, warm: WarmStart | None, history: int) -> SolverState:
    state = driver.begin(solver, problem, warm, history)
    if has_kinks(problem):
        return continuation.begin(solver, problem, state)
    return hidden.begin(problem, state) if hidden.may_have_hidden_kinks(solver, problem) else state


def advance(solver: Any, problem: FlatProblem, state: SolverState, max_steps: int) -> SolverState:
    if has_kinks(problem):
        return continuation.advance(solver, problem, state, max_steps)
    if hidden.may_have_hidden_kinks(solver, problem):
        return hidden.advance(solver, problem, state, max_steps)
    return solver._iterate(problem, state, max_steps)


def conclude(
    solver: Any, problem: FlatProblem, state: SolverState, resumed: Array | bool
) -> Result:
    """Going on from a solve that ran out of steps must not lead back to where that one ended."""
    certificate, sampled = None, None
    if has_kinks(problem):
        state, certificate = continuation.conclude(solver, problem, state)
        problem = with_subgradients(problem, state.best.x, certificate)
    elif hidden.may_have_hidden_kinks(solver, problem):
        problem, state, sampled = hidden.conclude(problem, state)
    may_retreat = ~(resumed & has(state.status, Status.STEP_LIMIT))
    smoothed = certificate is not None and certificate.widths.any()
    point, verdict = solver._judge(problem, state, may_retreat, smoothed)
    return Result(state, point, verdict, certificate, sampled)
