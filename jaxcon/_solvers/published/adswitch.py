"""ADSWITCH's published iteration."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, all_finite, norm
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint
from jaxcon._problem.options import check_choice
from jaxcon._problem.oracle import estimate_gradient, stream
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.first_order import check_solves, linearize
from jaxcon._solvers.solver import PublishedMethod, constant
from jaxcon._steps.normal import NORMAL_STEPS
from jaxcon._steps.switching import adswitch_step


class ADSwitchState(NamedTuple):
    x: Array
    accumulator: Array


class ADSwitch(PublishedMethod):
    """Gratton and Toint, "A Simple First-Order Algorithm for Full-Rank Equality Constrained
    Optimization", Algorithm 2.1. It takes equalities and an oracle, and never evaluates f.

    With g the gradient projected on the tangent, α = η / √(Γ + ‖g‖² + ς). If ‖c‖ ≤ β α ‖g‖, the
    step is −α g and Γ grows by ‖g‖². Otherwise it is along −Jᵀ(JJᵀ + δ)⁻¹c, within θ ‖Jᵀc‖.

    Args:
        tol: ε. None is 1e-6, or 1e-4 in float32.
        linear_solver: "auto", "dense", "sparse", "matrix_free", or a lineax solver.
        normal_step: "gauss_newton", "steepest_descent" or "truncated_cg".
        learning_rate: η. The text has 1, but Table A.1 was run with 2.
        switch_ratio, offset, damping, normal_reach: β, ς, δ and θ.
    """

    normal_step: str = eqx.field(static=True, default="gauss_newton", kw_only=True)
    learning_rate: float = constant(2.0)
    switch_ratio: float = constant(0.01)
    offset: float = constant(1e-5)
    damping: float = constant(1e-5)
    normal_reach: float = constant(1e3)

    _name, _max_steps = "papers.ADSwitch()", 100_000
    _takes, _storages = ("gradient",), ("dense", "sparse", "matrix_free")
    _double, _single = (1e-6, 1e-6), (1e-4, 1e-4)

    def __check_init__(self) -> None:
        check_choice("normal_step", self.normal_step, NORMAL_STEPS)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        return ADSwitchState(problem.start, problem.zeros())

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        x, tol = state.x, self._tolerance(problem).target
        constraints, jacobian = rows = linearize(problem, x, self._lineax)
        gradient, _ = estimate_gradient(problem, x, stream(problem, budget.steps), jnp.int32(1))
        finite = all_finite(gradient, constraints, jacobian.squared_row_norms())
        taken = adswitch_step(
            problem.constraints,
            x,
            rows,
            gradient,
            state.accumulator,
            learning_rate=self.learning_rate,
            switch_ratio=self.switch_ratio,
            live=budget.live & finite,
            offset=self.offset,
            kind=self.normal_step,
            damping=self.damping,
            reach=self.normal_reach,
        )
        projected, violation = taken.projected_gradient, norm(constraints)
        stationary = norm(jacobian.rmatvec(constraints)) <= tol
        status = first_of(
            (~finite, Status.NON_FINITE),
            (jnp.maximum(norm(projected), violation) <= tol, Status.CONVERGED),  # (4.1)
            (stationary & (violation > tol), Status.INFEASIBLE),  # (4.2)
        )
        report = Report.of(
            problem, KKTPoint(x, taken.multipliers, constraints, gradient, projected)
        )
        report = report._replace(
            status=status, tangential=taken.tangential, normal=~taken.tangential
        )
        following = ADSwitchState(x + taken.step, taken.accumulator)
        return following, check_solves(problem, self._lineax, report, finite, taken.step)
