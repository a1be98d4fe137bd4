"""The front door."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree
from jaxcon._compilation import compiled
from jaxcon._differentiation import Basis, attach_derivatives
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import check_choice, check_count
from jaxcon._problem.problem import Function, Problem
from jaxcon._regularizers import AbstractRegularizer
from jaxcon._solution import Solution, raise_unless_successful
from jaxcon._solvers import driver, loop
from jaxcon._solvers.adic import ADIC
from jaxcon._solvers.conclusion import to_solution
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._solvers.progress import Progress
from jaxcon._solvers.proximal_gradient import ProximalGradient
from jaxcon._solvers.solver import Solver


class _Options(NamedTuple):
    max_steps: int
    history: bool
    progress: bool
    failed_derivative: str
    chunk_size: int | str | None


def minimize(
    objective: Function | None,
    x0: PyTree,
    args: Any = (),
    equality: Function | None = None,
    inequality: Function | None = None,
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
    failed_derivative: str = "nan",
    chunk_size: int | str | None = "auto",
    sparsity: Any = None,
) -> Solution:
    """Minimise f(x) + r(x) subject to c(x) = 0, g(x) ≤ 0 and lower ≤ x ≤ upper.

    `jit`, `vmap`, `grad`, `jvp` and sharding apply from outside. As under `jax.jit`, functions are
    traced once and then recognised by identity, so pass data that change in `args`.

    Args:
        objective: `objective(x, *args)`, a scalar. May be None with `gradient`.
        x0: The start: any pytree. Its precision is the solve's.
        args: Further arguments of every function. Arrays and Python floats may change between
            calls with no new compilation; other values, such as integers, are static.
        equality: `equality(x, *args)`, a pytree that is 0 at a solution.
        inequality: `inequality(x, *args)`, a pytree that is ≤ 0 at a solution.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree (or a prefix of one) like x0.
            No function is evaluated outside them.
        regularizer: A convex nonsmooth term, such as `L1(weight)`.
        gradient: `gradient(x, key, *args)`, an oracle for ∇f that may be noisy.
        key: The random key that the oracle's keys come from.
        solver: None picks `ProximalGradient()` with a regulariser, `ADIC()` with an oracle, and
            otherwise `PrimalDual()`.
        max_steps: None is the solver's own limit.
        warm_start: An earlier `Solution`, whose point and multipliers replace x0.
        history: Whether to record each iteration in `solution.history`.
        progress: Whether to show a progress bar. This uses a host callback.
        throw: Whether a failed solve raises `SolveError`. Under jit, this uses a host callback.
        failed_derivative: The derivative of a failed solve: "nan", or "zero" so that one member
            cannot spoil a batch's gradient.
        chunk_size: Under vmap, how many unfinished members step together. None steps them all.
            "auto" is a size that suits the cache on a single CPU device, and otherwise None.
        sparsity: `(jacobian, hessian)` patterns for the sparse path, in place of detection.

    Returns:
        A `Solution`. Check its `success`.

    Example:
        >>> solution = jaxcon.minimize(
        ...     lambda x: x.sum(), jnp.array([1.0, 0.0]), equality=lambda x: x @ x - 2
        ... )
        >>> print(solution.x.round(3))
        [-1. -1.]
    """
    problem = Problem(
        objective, x0, args, equality, inequality, bounds, regularizer, gradient, key, sparsity
    )
    if solver is None:
        first_order = ProximalGradient if regularizer is not None else ADIC
        solver = PrimalDual() if regularizer is None and gradient is None else first_order()
    if not isinstance(solver, Solver):
        raise TypeError(
            f"`solver` must be an instance such as jaxcon.PrimalDual(), not {solver!r}."
        )
    max_steps = solver._max_steps if max_steps is None else check_count("max_steps", max_steps)
    check_choice("failed_derivative", failed_derivative, ("nan", "zero"))
    if chunk_size not in ("auto", None):
        chunk_size = check_count("chunk_size", chunk_size, least=1)
    options = _Options(max_steps, bool(history), bool(progress), failed_derivative, chunk_size)
    solution = _solve(problem, solver, warm_start, options)
    return raise_unless_successful(solution) if throw else solution


@compiled
def _solve(
    problem: Problem, solver: Solver, warm_start: Solution | None, options: _Options
) -> Solution:
    flat, warm = solver._prepare(problem, warm_start)
    frozen = lax.stop_gradient(flat)
    state = loop.run(
        lambda problem, state: solver._iterate(problem, state, options.max_steps),
        frozen,
        driver.begin(solver, frozen, warm, (options.max_steps + 1) * options.history),
        _chunk_size(flat) if options.chunk_size == "auto" else options.chunk_size,  # type: ignore[arg-type]
        Progress(options.max_steps) if options.progress else None,
    )
    point, verdict = solver._judge(frozen, state)
    # A noisy oracle alone does not define the problem well enough to differentiate.
    valid = verdict.success & (~verdict.noisy | (flat.objective is not None))
    failed = math.nan if options.failed_derivative == "nan" else 0.0
    point = attach_derivatives(failed, flat, point, Basis(valid, verdict.units))
    return to_solution(flat, problem.x0, state, point, verdict)


def _chunk_size(problem: FlatProblem) -> int | None:
    """Gathering chunks would serialise a sharded batch, and starve an accelerator."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    if problem.storage == "sparse":
        return 1  # The host holds one factorisation at a time.
    return int(np.clip(2**17 // (problem.size * (problem.size + problem.num_rows)), 1, 256))
