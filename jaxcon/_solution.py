"""What a solve returns."""

from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._messages import account, message, summary
from jaxcon._status import Status


class Multipliers(NamedTuple):
    """The multipliers of L = f + r + λᵀc + μᵀg + z_uᵀ(x − u) + z_lᵀ(l − x), in the user's units.

    Attributes:
        equality: λ, shaped like the output of `equality`; None without one.
        inequality: μ ≥ 0, shaped like the output of `inequality`; None without one.
        lower: z_l ≥ 0, shaped like x.
        upper: z_u ≥ 0, shaped like x.
    """

    equality: PyTree
    inequality: PyTree
    lower: PyTree
    upper: PyTree


class History(NamedTuple):
    """One entry for each iterate, the start included; NaN or False after `solution.steps`.

    Attributes:
        objective: The objective, with the regulariser.
        violation: The largest constraint violation.
        stationarity: The relative KKT residual, as the solver estimated it.
        tangential: Whether the step from this iterate aimed to lower the objective.
        normal: Whether it aimed to lower the violation. A Newton step does both.
    """

    objective: Array
    violation: Array
    stationarity: Array
    tangential: Array
    normal: Array


class Diagnosis(NamedTuple):
    """What `Solution.message` is written from."""

    rows: dict[str, PyTree]  # The violation of each unmet row, under the name of its argument.
    non_finite: dict[str, PyTree]  # Where each function or derivative is not finite.
    tolerance: Array
    wrong_pattern: Array


class Solution(eqx.Module):
    """The result of `minimize` or `find_feasible`. A pytree: under vmap, each field is batched.

    Attributes:
        x: The solution, shaped like x0. After a failure, the best finite point.
        objective: f(x) + r(x). NaN if only a gradient oracle was given.
        success: Whether x passes the KKT test of the problem as given.
        status: Why the solver stopped, as an integer to compare with `Status`.
        steps: The number of iterations.
        violation: The largest violation of a constraint.
        stationarity: The largest residual of stationarity and complementarity, relative to
            max(1, ‖∇f‖∞). With a noisy oracle, an upper confidence bound on it.
        multipliers: The `Multipliers`.
        history: A `History` with `history=True`, else None.
        evaluations: From `find_feasible`, the number of expensive evaluations; else None.
        kappa: From `find_feasible`, the least ‖∇Φ + multiplier terms‖ / √Φ seen; else None.
    """

    x: PyTree
    objective: Array
    success: Array
    status: Array
    steps: Array
    violation: Array
    stationarity: Array
    multipliers: Multipliers
    _diagnosis: Diagnosis
    history: History | None = None
    evaluations: Array | None = None
    kappa: Array | None = None

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, the counts and the first failures."""
        return message(self)

    def __str__(self) -> str:
        return summary(self)


class SolveError(RuntimeError):
    """Raised by a failed solve with `throw=True`.

    Attributes:
        solution: What the solve would have returned.
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return self.solution.message


def raise_unless_successful(solution: Solution) -> Solution:
    """Under a JAX transformation the error comes at run time, as one of JAX's own."""
    if not isinstance(solution.success, jax.core.Tracer):
        if not solution.success:
            raise SolveError(solution)
        return solution
    texts = [f"The solve failed: {account(Status(code))}" for code in range(max(Status) + 1)]
    return eqx.branched_error_if(solution, ~solution.success, solution.status, texts)
