"""ADIC: equalities, inequalities and bounds, from gradients alone."""

import equinox as eqx

from jaxcon._arrays import PyTree
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import check_choice
from jaxcon._solvers import accelerated, adic_iteration
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._solvers.solver import Solver

_State = adic_iteration.State  # Pickled solver states may know it by this name.


class ADIC(Solver):
    """Tangential and normal steps for general constraints, with exact or noisy gradients.

    It never evaluates the objective to iterate. After Bellavia, Gratton, Morini and Toint, "An
    objective-function-free algorithm for general smooth constrained optimization".

    Args:
        variant: The tangential step: "projection", "lp" or "scaled" (the paper's PR, LP and BK).
            Only "projection" is accelerated and averages noise; the others take AdaGrad steps.
        tol: As for `ADSwitch`.
        linear_solver: "auto" or "dense".
    """

    _max_steps = 20_000
    _takes = ("gradient", "inequality", "bounds")
    _double, _single = (1e-7, 1e-6), (1e-5, 1e-4)
    _published = False

    variant: str = eqx.field(static=True, default="projection")

    def __init__(
        self, variant: str = "projection", tol: float | None = None, *, linear_solver: str = "auto"
    ) -> None:
        check_choice("variant", variant, ("projection", "lp", "scaled"))
        self.variant, self.tol, self.linear_solver = variant, tol, linear_solver

    @staticmethod
    def paper(
        variant: str = "projection", tol: float | None = None, *, linear_solver: str = "auto"
    ) -> "ADIC":
        """Algorithm 2.1 as published. It stops at χ_T ≤ `tol` (1e-4) and χ_N ≤ `tol` / 10."""
        return PaperADIC(variant=variant, tol=tol, linear_solver=linear_solver)

    @property
    def _accelerated(self) -> bool:
        return self.variant == "projection" and not self._published

    @property
    def _reports_units(self) -> bool:
        return self._accelerated

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return (accelerated if self._accelerated else adic_iteration).initial_state(problem, warm)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        tolerance = self._tolerance(problem)
        if self._accelerated:
            return accelerated.advance(problem, state, budget, tolerance, self._noisy_tolerance)
        return adic_iteration.advance(
            problem, state, budget, self.variant, self._published, tolerance.target
        )


class PaperADIC(ADIC):
    _max_steps = 50_000
    _double, _single = (1e-4, 1e-4), (1e-3, 1e-3)
    _published = True
