"""Why a solver stopped."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a solver stopped. Compare with `solution.status`, as in `== Status.CONVERGED`.

    Attributes:
        CONVERGED: The solver's stopping test held.
        INFEASIBLE: The constraints are violated, and no nearby point violates them less.
        UNBOUNDED: The objective keeps falling on feasible points, as x runs to infinity or a pole.
        STEP_LIMIT: `max_steps` was reached.
        STALLED: The solver could make no more progress, or rounding hides the way down.
        NON_FINITE: A function or a derivative gave a NaN or an infinity.
        LINEAR_SOLVER_FAILED: CG, or the lineax solver that was given, did not solve a system.
        SETTLED: The objective falls by less than the `ftol` of `ProjectedLBFGS`.
        RUNNING: The solver has not stopped. Seen only in a loop of your own.
    """

    RUNNING = -1
    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    STEP_LIMIT = 3
    STALLED = 4
    NON_FINITE = 5
    LINEAR_SOLVER_FAILED = 6
    SETTLED = 7


def first_of(*cases: tuple[Array, Status]) -> Array:
    """The status of the first (condition, status) that holds, else RUNNING."""
    status = jnp.int32(Status.RUNNING)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.int32(value), status)
    return status


def has(status: Array, value: Status) -> Array:
    """status == value, whatever the rules of type promotion."""
    return status == int(value)
