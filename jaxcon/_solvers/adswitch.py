"""ADSWITCH: equality constraints, from gradients alone."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, all_finite, norm
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.options import check_choice
from jaxcon._problem.oracle import estimate_gradient, stream
from jaxcon._solvers import accelerated
from jaxcon._solvers.first_order import linearize, plain_report
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._solvers.solver import Solver
from jaxcon._status import Status, first_of
from jaxcon._steps.normal import NORMAL_STEPS
from jaxcon._steps.switching import switch


class ADSwitch(Solver):
    """Tangential and normal steps for equality constraints, with exact or noisy gradients.

    It never evaluates the objective to iterate. After Gratton and Toint, "A Simple First-Order
    Algorithm for Full-Rank Equality Constrained Optimization".

    Args:
        tol: The violation and stationarity to reach. None aims for 1e-7 and accepts 1e-6 in
            float64, aims for 1e-5 and accepts 1e-4 in float32, and with noise accepts a
            stationarity of 1e-2.
        linear_solver: "auto", "dense", "sparse" or "matrix_free".
        normal_step: "gauss_newton", "steepest_descent" or "truncated_cg".
    """

    normal_step: str = eqx.field(static=True, default="gauss_newton", kw_only=True)

    _max_steps = 20_000
    _takes = ("gradient",)
    _storages = ("dense", "sparse", "matrix_free")
    _double, _single = (1e-7, 1e-6), (1e-5, 1e-4)

    def __check_init__(self) -> None:
        check_choice("normal_step", self.normal_step, NORMAL_STEPS)

    @staticmethod
    def paper(
        tol: float | None = None, *, linear_solver: str = "auto", normal_step: str = "gauss_newton"
    ) -> "ADSwitch":
        """Algorithm 2.1 with the constants that its Table A.1 was run with: η = 2, ε = 1e-6."""
        return PaperADSwitch(tol, linear_solver=linear_solver, normal_step=normal_step)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return accelerated.initial_state(problem, warm)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        tolerances = self._tolerance(problem), self._noisy_tolerance
        return accelerated.advance(problem, state, budget, *tolerances, self.normal_step)


class _State(NamedTuple):
    x: Array
    accumulator: Array


class PaperADSwitch(ADSwitch):
    _max_steps = 100_000
    _double, _single = (1e-6, 1e-6), (1e-4, 1e-4)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> _State:
        return _State(problem.start, problem.zeros())

    def _advance(
        self, problem: FlatProblem, state: _State, budget: Budget
    ) -> tuple[_State, Report]:
        x, tol = state.x, self._tolerance(problem).target
        constraints, jacobian = linearize(problem, x)
        gradient, _ = estimate_gradient(problem, x, stream(problem, budget.steps), jnp.int32(1))
        finite = all_finite(gradient, constraints, jacobian.squared_row_norms())
        taken = switch(
            problem.constraints,
            x,
            gradient,
            constraints,
            jacobian,
            state.accumulator,
            learning_rate=2.0,
            switch_ratio=0.01,
            normal_step=self.normal_step,
            live=budget.live & finite,
        )
        slope, violation = taken.projected_gradient, norm(constraints)
        report = plain_report(problem, x, taken.multipliers, constraints, gradient, slope)
        status = first_of(
            (~finite, Status.NON_FINITE),
            (jnp.maximum(norm(slope), violation) <= tol, Status.CONVERGED),  # (4.1)
            (
                (norm(jacobian.rmatvec(constraints)) <= tol) & (violation > tol),
                Status.INFEASIBLE,
            ),  # (4.2)
        )
        return _State(x + taken.step, taken.accumulator), report._replace(
            status=status,
            samples=jnp.int32(1 + (problem.oracle is not None)),
            tangential=taken.tangential,
            normal=~taken.tangential,
        )
