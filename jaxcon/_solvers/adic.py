"""ADIC: equalities, inequalities and bounds, from gradients alone."""

from typing import Any, ClassVar

import equinox as eqx

from jaxcon._arrays import PyTree
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import LinearSolver, check_choice
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._solvers.published import adic as published
from jaxcon._solvers.published.adic import GaussNewtonADIC


class ADIC(ProjectedLBFGS):
    """By default, `ProjectedLBFGS` with a dense Jacobian and no regulariser. That has no AdaGrad.

    For the AdaGrad method of Bellavia, Gratton, Morini and Toint, use `jaxcon.papers.ADIC`.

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
        check_choice("variant", variant, published.VARIANTS)
        self.variant, self.tol, self.linear_solver = variant, tol, linear_solver

    @staticmethod
    def paper(variant: str = "projection", tol: float | None = None, **keywords: Any) -> "ADIC":
        """The earlier name of `jaxcon.papers.ADIC`."""
        return PaperADIC(variant=variant, tol=tol, **keywords)

    @property
    def _reports_units(self) -> bool:
        return not self._published and self.variant == "projection"

    @property
    def _method(self) -> Any:
        if self.variant == "projection":
            return super()
        return GaussNewtonADIC(self.variant, tol=self.tol, linear_solver=self.linear_solver)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return self._method._start(problem, warm)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        return self._method._advance(problem, state, budget)


class PaperADIC(published.ADIC, ADIC):  # type: ignore[misc]
    _name = "ADIC.paper()"
