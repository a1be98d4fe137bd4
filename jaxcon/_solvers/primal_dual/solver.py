"""The public face of the primal-dual method."""

from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._linalg.cholesky import UNROLLED
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.options import check_choice, check_count, check_linear_solver
from jaxcon._problem.problem import Problem, SmoothedProblem
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.primal_dual import iteration, opening
from jaxcon._solvers.primal_dual.state import Settings
from jaxcon._solvers.published.primal_dual import SPDOPT
from jaxcon._solvers.solver import Solver

# Rounding off a `max` of many variables fills the Hessian. With more variables than this, a
# structure that only the problem as written has is worth more than smoothing.
_MOST_DENSE = 2000


class PrimalDual(Solver):
    """A regularised primal-dual interior-point method: the default solver.

    It takes equalities, inequalities and bounds, or none of them. It extends the method of
    Armand, Benoist, Omheni and Pateloup, "Study of a primal-dual algorithm for equality
    constrained minimization".

    Args:
        tol: The violation and stationarity to reach. None aims for 1e-8 and accepts 1e-6 in
            float64, and aims for 1e-5 and accepts 1e-4 in float32.
        linear_solver: "auto" goes by estimated cost. "dense" looks for no structure, "banded"
            factorises a band with a border on the device, and "sparse" any pattern on the host.
            A lineax solver gets the dense system, with the rows eliminated.
        hessian: "exact", or "bfgs" for functions with no second derivative. BFGS is dense.
        restarts: How many more attempts, from x0 and near it, to make before reporting a failure.
    """

    hessian: str = eqx.field(static=True, default="exact", kw_only=True)
    restarts: int = eqx.field(static=True, default=4, kw_only=True)

    _max_steps = 3000
    _takes: ClassVar[tuple[str, ...]] = ("inequality", "bounds")
    _storages: ClassVar[tuple[str, ...]] = ("dense", "banded", "sparse")
    _second_order = True
    _first_barrier: ClassVar[float | None] = None  # Given one, the barrier only falls from it.
    _double, _single = (1e-8, 1e-6), (1e-5, 1e-4)

    def __check_init__(self) -> None:
        check_choice("hessian", self.hessian, ("exact", "bfgs"))
        check_linear_solver(self.linear_solver, self._usable_storages)
        check_count("restarts", self.restarts)

    @staticmethod
    def paper(tol: float | None = None, **keywords: Any) -> "PrimalDual":
        """The earlier name of `jaxcon.papers.SPDOPT`."""
        return PaperPrimalDual(tol, restarts=0, **keywords)

    @property
    def _usable_storages(self) -> tuple[str, ...]:
        return self._storages if self.hessian == "exact" else ("dense",)

    def _flatten_mended(self, problem: Problem) -> FlatProblem:
        if self._published:
            return super()._flatten_mended(problem)
        try:
            flat = self._flatten(SmoothedProblem.of(problem))
        except MemoryError:
            return super()._flatten_mended(problem)
        has_kinks = any(function.program.probe for function in flat.functions)
        if flat.storage == "dense" and flat.size > _MOST_DENSE and has_kinks:
            as_written = super()._flatten_mended(problem)
            return flat if as_written.storage == "dense" else as_written
        return flat

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return opening.initial_state(problem, warm, self.hessian == "bfgs")

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        curved = iteration.with_curvature(problem, state)
        point = self._expand(curved, *iteration.next_expansion(problem, state))
        return self._advance_from(point, problem, state, budget)[:2]

    def _expand(self, problem: FlatProblem, x: Array, multipliers: Array) -> Expansion:
        return problem.expand(x, multipliers) if self.hessian == "exact" else problem.first_order(x)

    def _advance_from(
        self, point: Expansion, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report, Array]:
        has_gaps = problem.has_bounds or problem.num_rows > problem.num_equalities
        # On a tiny problem, a predictor costs as much as it saves.
        adaptive = has_gaps and self._first_barrier is None and problem.size > UNROLLED
        barrier = self._first_barrier or opening.BARRIER
        settings = Settings(
            self._tolerance(problem), self.restarts, barrier, adaptive, self._lineax
        )
        return iteration.advance(problem, state, point, budget.live, settings)


class PaperPrimalDual(SPDOPT, PrimalDual):  # type: ignore[misc]
    _name = "PrimalDual.paper()"
