"""ADSWITCH: equality constraints, from gradients alone."""

from typing import ClassVar

import equinox as eqx

from jaxcon._arrays import PyTree
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import LinearSolver, check_choice
from jaxcon._solvers.lbfgs.iteration import Settings
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._solvers.published import adswitch as published
from jaxcon._steps.normal import NORMAL_STEPS


class ADSwitch(ProjectedLBFGS):
    """`ProjectedLBFGS` for equalities alone, with a choice of normal step. It has no AdaGrad in it.

    `ADSwitch.paper()` is the AdaGrad method of Gratton and Toint, "A Simple First-Order Algorithm
    for Full-Rank Equality Constrained Optimization". Neither evaluates the objective to iterate.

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
    def paper(
        tol: float | None = None,
        *,
        linear_solver: LinearSolver = "auto",
        normal_step: str = "gauss_newton",
    ) -> "ADSwitch":
        """Algorithm 2.1 with the constants that its Table A.1 was run with: η = 2, ε = 1e-6."""
        return PaperADSwitch(tol, linear_solver=linear_solver, normal_step=normal_step)

    def _settings(self, problem: FlatProblem) -> Settings:
        return super()._settings(problem)._replace(normal_step=self.normal_step)


class PaperADSwitch(ADSwitch):
    _published, _name = True, "ADSwitch.paper()"
    _max_steps = 100_000
    _double, _single = (1e-6, 1e-6), (1e-4, 1e-4)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return published.initial_state(problem)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        tol = self._tolerance(problem).target
        return published.advance(problem, state, budget, tol, self.normal_step, self._lineax)
