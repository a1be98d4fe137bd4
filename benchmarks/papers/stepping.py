"""A solve in slices, so that a benchmark can limit its time and look at it on the way."""

import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxcon
from jaxcon._programs.compilation import compiled
from jaxcon._solvers import driver
from jaxcon._solvers.solver import Solver

MOST_STEPS = 50_000
_SLICE_SECONDS = 0.05


@compiled
def _begin(solver: Solver, problem: jaxcon.Problem) -> driver.SolverState:
    return driver.begin(solver, solver._flatten(problem), None, history=0)


@compiled
def _slice(
    solver: Solver, problem: jaxcon.Problem, state: driver.SolverState, end: jax.Array
) -> driver.SolverState:
    flat = solver._flatten(problem).prepared()
    return jax.lax.while_loop(
        lambda state: ~state.done & (state.steps < end),
        lambda state: solver._iterate(flat, state, MOST_STEPS),
        state,
    )


@compiled
def success(solver: Solver, problem: jaxcon.Problem, state: driver.SolverState) -> jax.Array:
    """What `minimize` would claim, had it stopped here."""
    flat = solver._flatten(problem).prepared()
    return solver._judge(flat, state)[1].success


def slices(
    solver: Solver, problem: jaxcon.Problem, seconds: float, singly: int = 0
) -> Iterator[driver.SolverState]:
    """States of a solve for about `seconds`: each of the first `singly`, then one now and then.

    If asked for more once the solver has converged, it goes on.
    """
    state, width = _begin(solver, problem), 1
    jax.block_until_ready(_slice(solver, problem, state, np.asarray(-1)))  # Compiles.
    deadline, status = time.perf_counter() + seconds, jaxcon.Status.RUNNING
    while status <= jaxcon.Status.CONVERGED and time.perf_counter() < deadline:
        start, end = time.perf_counter(), int(state.steps) + width
        if status == jaxcon.Status.CONVERGED:
            state = state._replace(status=jax.numpy.int32(jaxcon.Status.RUNNING))
        state = _slice(solver, problem, state, np.asarray(end))
        status = int(state.status)
        width *= 2 if end >= singly and time.perf_counter() - start < _SLICE_SECONDS else 1
        yield state


def solve(solver: Solver, problem: jaxcon.Problem, seconds: float) -> driver.SolverState:
    """The state at the end, or after about `seconds`."""
    for state in slices(solver, problem, seconds):
        if int(state.status) != jaxcon.Status.RUNNING:
            break
    return state
