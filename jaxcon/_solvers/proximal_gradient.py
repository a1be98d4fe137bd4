"""The proximal-gradient method: a regulariser under constraints."""

from typing import ClassVar

from jaxcon._arrays import PyTree
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import LinearSolver
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._solvers.published import proximal_gradient as published


class ProximalGradient(ProjectedLBFGS):
    """`ProjectedLBFGS` with a dense Jacobian. A regulariser's zeros are exact.

    `ProximalGradient.paper()` is the method of Dai, Qu and Robinson, "A Proximal-Gradient Method
    for Constrained Optimization", which has a merit function and no L-BFGS.

    Args:
        tol: As for `ProjectedLBFGS`.
        linear_solver: "auto", "dense", or a lineax solver.
    """

    _storages: ClassVar[tuple[str, ...]] = ("dense",)

    @staticmethod
    def paper(
        tol: float | None = None, *, linear_solver: LinearSolver = "auto"
    ) -> "ProximalGradient":
        """Algorithm 2.1 with the constants of Table 4.1. Equalities and exact gradients only."""
        return PaperProximalGradient(tol, linear_solver=linear_solver)


class PaperProximalGradient(ProximalGradient):
    _published, _name = True, "ProximalGradient.paper()"
    _max_steps = 1000
    _takes = ("regularizer",)
    _double, _single = (1e-6, 1e-6), (1e-4, 1e-4)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return published.initial_state(problem, warm)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        tol = self._tolerance(problem).target
        return published.advance(problem, state, budget, tol, self._lineax)
