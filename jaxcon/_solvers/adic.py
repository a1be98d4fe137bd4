"""ADIC: equalities, inequalities and bounds, from gradients alone."""

from typing import ClassVar

import equinox as eqx

from jaxcon._arrays import PyTree
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import LinearSolver, check_choice
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._solvers.published import adic as published


class ADIC(ProjectedLBFGS):
    """By default, `ProjectedLBFGS` with a dense Jacobian and no regulariser. That has no AdaGrad.

    `ADIC.paper()` is the AdaGrad method of Bellavia, Gratton, Morini and Toint, "An
    objective-function-free algorithm for general smooth constrained optimization". No form
    evaluates the objective to iterate.

    Args:
        variant: "projection" runs `ProjectedLBFGS`. "lp" and "scaled" take the AdaGrad steps of
            the paper's LP and BK with a Gauss-Newton normal step, and do not average noise.
        tol: As for `ProjectedLBFGS`.
        linear_solver: "auto", "dense", or a lineax solver.
    """

    _takes: ClassVar[tuple[str, ...]] = ("gradient", "inequality", "bounds")
    _storages: ClassVar[tuple[str, ...]] = ("dense",)

    variant: str = eqx.field(static=True, default="projection")

    def __init__(
        self,
        variant: str = "projection",
        tol: float | None = None,
        *,
        linear_solver: LinearSolver = "auto",
    ) -> None:
        check_choice("variant", variant, ("projection", "lp", "scaled"))
        self.variant, self.tol, self.linear_solver = variant, tol, linear_solver

    @staticmethod
    def paper(
        variant: str = "projection",
        tol: float | None = None,
        *,
        linear_solver: LinearSolver = "auto",
    ) -> "ADIC":
        """Algorithm 2.1 as published. It stops at χ_T ≤ `tol` (1e-4) and χ_N ≤ `tol` / 10."""
        return PaperADIC(variant=variant, tol=tol, linear_solver=linear_solver)

    @property
    def _takes_adagrad_steps(self) -> bool:
        return self._published or self.variant != "projection"

    @property
    def _reports_units(self) -> bool:
        return not self._takes_adagrad_steps

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        if not self._takes_adagrad_steps:
            return super()._start(problem, warm)
        return published.initial_state(problem, warm)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        if not self._takes_adagrad_steps:
            return super()._advance(problem, state, budget)
        settings = self.variant, self._published, self._tolerance(problem).target, self._lineax
        return published.advance(problem, state, budget, *settings)


class PaperADIC(ADIC):
    _published, _name = True, "ADIC.paper()"
    _max_steps = 50_000
    _double, _single = (1e-4, 1e-4), (1e-3, 1e-3)
