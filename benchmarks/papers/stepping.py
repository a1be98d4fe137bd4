"""A solve in slices, so that a benchmark can limit its time."""

import time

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
        lambda state: solver._iterate(flat, state, max(MOST_STEPS, solver._max_steps)),
        state,
    )


@compiled
def success(solver: Solver, problem: jaxcon.Problem, state: driver.SolverState) -> jax.Array:
    """What `minimize` would claim, had it stopped here."""
    flat = solver._flatten(problem).prepared()
    return solver._judge(flat, state)[1].success


def solve(solver: Solver, problem: jaxcon.Problem, seconds: float) -> driver.SolverState:
    """The state at the end, or after about `seconds` of CPU time beyond the compilation."""
    state, width = _slice(solver, problem, _begin(solver, problem), np.asarray(0), compile=True), 1
    deadline = time.process_time() + seconds
    while not state.done and (start := time.process_time()) < deadline:
        state = _slice(solver, problem, state, np.asarray(int(state.steps) + width), compile=True)
        width *= 2 if time.process_time() - start < _SLICE_SECONDS else 1
    return state
