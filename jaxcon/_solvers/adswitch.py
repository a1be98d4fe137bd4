"""ADSWITCH: equality constraints, from gradients alone."""

from typing import Any, ClassVar

import equinox as eqx

from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import check_choice
from jaxcon._solvers.lbfgs.iteration import Settings
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.published import adswitch as published
from jaxcon._steps.normal import NORMAL_STEPS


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


class PaperADSwitch(published.ADSwitch, ADSwitch):  # type: ignore[misc]
    _name = "ADSwitch.paper()"
