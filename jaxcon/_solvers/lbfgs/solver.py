"""The first-order solver for everything that `minimize` takes."""

from typing import Any, ClassVar

import equinox as eqx

from jaxcon._arrays import PyTree
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import check_tol
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.lbfgs.iteration import Settings, advance
from jaxcon._solvers.lbfgs.state import initial_state
from jaxcon._solvers.solver import Solver


class ProjectedLBFGS(Solver):
    """L-BFGS steps along the linearised constraints, within a trust radius, from gradients alone.

    Each iteration takes a Levenberg-Marquardt step towards feasibility, then a proximal-gradient
    step that L-BFGS corrects. It takes any constraints, a regulariser, whose zeros are exact, and
    a noisy oracle, which it averages. It never evaluates the objective to iterate.

    `ADSwitch()`, `ADIC()` and `ProximalGradient()` run this same iteration.

    Args:
        tol: The violation and stationarity to reach. None aims for 1e-7 and accepts 1e-6 in
            float64, aims for 1e-5 and accepts 1e-4 in float32, and with noise accepts a
            stationarity of 1e-2.
        linear_solver: "auto", "dense", or a lineax solver for the systems in JJᵀ. With equalities
            alone, also "sparse" or "matrix_free".
        move_limit: The most that any variable may change in a step.
        ftol: It stops at a feasible point, with `Status.SETTLED`, once a dozen steps together have
            lowered the objective by less than this share. That is no success.
    """

    move_limit: float | None = eqx.field(static=True, default=None, kw_only=True)
    ftol: float | None = eqx.field(static=True, default=None, kw_only=True)

    _max_steps: ClassVar[int] = 20_000
    _takes: ClassVar[tuple[str, ...]] = ("regularizer", "gradient", "inequality", "bounds")
    _storages: ClassVar[tuple[str, ...]] = ("dense", "sparse", "matrix_free")
    _double, _single = (1e-7, 1e-6), (1e-5, 1e-4)

    def __check_init__(self) -> None:
        check_tol(self.move_limit, "move_limit")
        check_tol(self.ftol, "ftol")

    def _storages_for(self, problem: FlatProblem) -> tuple[str, ...]:
        one_sided = problem.has_bounds or problem.num_rows > problem.num_equalities
        if not one_sided and problem.regularizer is None and self.move_limit is None:
            return self._storages
        if self.linear_solver in ("sparse", "matrix_free"):
            raise ValueError(
                f"With linear_solver={self.linear_solver!r}, `solver` {self._label} takes no "
                'inequalities, bounds or regulariser. Use "auto" or "dense".'
            )
        return ("dense",)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return initial_state(problem, warm)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        return advance(problem, state, budget, self._settings(problem))

    def _settings(self, problem: FlatProblem) -> Settings:
        limits: Any = {"move_limit": self.move_limit, "ftol": self.ftol}
        return Settings(self._tolerance(problem), self._noisy_tolerance, self._lineax, **limits)
