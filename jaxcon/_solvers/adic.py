"""`ProjectedLBFGS` under the names of the papers whose problems it takes."""

from typing import Any, ClassVar

import equinox as eqx

from jaxcon._arrays import PyTree
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import LinearSolver, check_choice
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.lbfgs.iteration import Settings
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.published import adic, adswitch, proximal_gradient
from jaxcon._steps.normal import NORMAL_STEPS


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
        check_choice("variant", variant, adic.VARIANTS)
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
        return adic.GaussNewtonADIC(self.variant, tol=self.tol, linear_solver=self.linear_solver)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return self._method._start(problem, warm)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        return self._method._advance(problem, state, budget)


class PaperADIC(adic.ADIC, ADIC):  # type: ignore[misc]
    _name = "ADIC.paper()"


class ADSwitch(ProjectedLBFGS):
    """`ProjectedLBFGS` for equalities alone, with a choice of normal step. It has no AdaGrad in it.

    For the AdaGrad method of Gratton and Toint, use `jaxcon.papers.ADSwitch`.

    Args:
        tol: As for `ProjectedLBFGS`.
        linear_solver: "auto", "dense", "sparse", "matrix_free", or a lineax solver.
        normal_step: "gauss_newton", "steepest_descent" or "truncated_cg".
    """

    normal_step: str = eqx.field(static=True, default="gauss_newton", kw_only=True)

    _takes: ClassVar[tuple[str, ...]] = ("gradient",)

    def __check_init__(self) -> None:
        check_choice("normal_step", self.normal_step, NORMAL_STEPS)

    @staticmethod
    def paper(tol: float | None = None, **keywords: Any) -> "ADSwitch":
        """The earlier name of `jaxcon.papers.ADSwitch`."""
        return PaperADSwitch(tol, **keywords)

    def _settings(self, problem: FlatProblem) -> Settings:
        return super()._settings(problem)._replace(normal_step=self.normal_step)


class PaperADSwitch(adswitch.ADSwitch, ADSwitch):  # type: ignore[misc]
    _name = "ADSwitch.paper()"


class ProximalGradient(ProjectedLBFGS):
    """`ProjectedLBFGS` with a dense Jacobian. A regulariser's zeros are exact.

    For the method of Dai, Qu and Robinson, use `jaxcon.papers.ProximalGradient`.

    Args:
        tol: As for `ProjectedLBFGS`.
        linear_solver: "auto", "dense", or a lineax solver.
    """

    _storages: ClassVar[tuple[str, ...]] = ("dense",)

    @staticmethod
    def paper(tol: float | None = None, **keywords: Any) -> "ProximalGradient":
        """The earlier name of `jaxcon.papers.ProximalGradient`."""
        return PaperProximalGradient(tol, **keywords)


class PaperProximalGradient(proximal_gradient.ProximalGradient, ProximalGradient):  # type: ignore[misc]
    _name = "ProximalGradient.paper()"
