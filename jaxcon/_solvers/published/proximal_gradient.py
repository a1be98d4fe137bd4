"""The published iteration of Dai, Qu and Robinson."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, all_finite, dot, norm, ratio, select
from jaxcon._linalg.jacobian import Linearization, least_shift
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.first_order import check_solves, full_prox, linearize
from jaxcon._solvers.solver import PublishedMethod, constant
from jaxcon._steps.lengths import cap
from jaxcon._steps.normal import gauss_newton, truncated_cg
from jaxcon._steps.projection import project

# Its test of an infeasible stationary point: ‖c‖ at least the first, ‖Jᵀc‖ at most the second.
_CLEARLY_INFEASIBLE, _STATIONARY = 1e-2, 1e-12


class ProximalState(NamedTuple):
    x: Array
    multipliers: Array
    step_size: Array  # α
    merit_weight: Array  # τ


class ProximalGradient(PublishedMethod):
    """Dai, Qu and Robinson, "A Proximal-Gradient Method for Constrained Optimization", Algorithm
    2.1. It takes equalities and a regulariser. The defaults are those of its Table 4.1.

    A normal step within κ_v α ‖Jᵀc‖ and a proximal step of size α are taken if they lower
    τ (f + r) + ‖c‖ by η of the predicted decrease. Otherwise α is multiplied by ξ.

    Args:
        tol: The violation and stationarity to reach. None is 1e-6, or 1e-4 in float32.
        linear_solver: "auto", "dense", or a lineax solver.
        step_size, merit_weight: The first α and τ.
        normal_reach, sufficient_decrease, step_cut: κ_v, η and ξ.
        normal_share, tangential_share, weight_cut: σ_c, σ_u and ε_τ, which lower τ in (2.8).
    """

    step_size: float = constant(10.0)
    merit_weight: float = constant(1.0)
    normal_reach: float = constant(1e3)
    sufficient_decrease: float = constant(1e-4, below=1)
    step_cut: float = constant(0.5, below=1)
    normal_share: float = constant(0.1, below=1)
    tangential_share: float = constant(0.1, below=1)
    weight_cut: float = constant(0.1, below=1)

    _name, _max_steps, _takes = "papers.ProximalGradient()", 1000, ("regularizer",)
    _double, _single = (1e-6, 1e-6), (1e-4, 1e-4)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        multipliers = problem.zeros(problem.num_rows) if warm is None else warm.multipliers
        size, weight = problem.zeros() + self.step_size, problem.zeros() + self.merit_weight
        return ProximalState(problem.start, multipliers, size, weight)

    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]:
        tol, solver = self._tolerance(problem).target, self._lineax
        x, size = state.x, state.step_size
        point, gradient = linearize(problem, x, solver), problem.gradient(x)
        constraints, jacobian = point
        finite = all_finite(gradient, constraints, jacobian.squared_row_norms())

        normal = _normal_step(point, x, self.normal_reach * size)
        achieved, live = jacobian.matvec(normal), budget.live & finite
        prox, guess = full_prox(problem, x, size), size * state.multipliers
        step, scaled_multipliers, _ = project(  # (2.5)
            jacobian, normal - size * gradient, achieved, prox=prox, guess=guess, live=live
        )
        multipliers = scaled_multipliers / size

        model = dot(gradient, step) + dot(step, step) / (2 * size)
        if problem.regularizer is not None:
            model += problem.regularizer(x + step) - problem.regularizer(x)
        gained = norm(constraints) - norm(constraints + achieved)
        cost = model + self.tangential_share * dot(step, step) / size
        trial = ratio((1 - self.normal_share) * gained, jnp.where(gained > 0, cost, 0), jnp.inf)
        cut = jnp.minimum((1 - self.weight_cut) * state.merit_weight, trial)
        weight = jnp.where(state.merit_weight <= trial, state.merit_weight, cut)  # (2.8)

        def merit(x: Array) -> Array:
            return weight * problem.total_objective(x) + norm(problem.constraints(x))

        predicted = gained - weight * model
        accepted = merit(x + step) <= merit(x) - self.sufficient_decrease * predicted
        unbalanced = gradient + jacobian.rmatvec(multipliers)
        violation = norm(constraints)
        stuck = norm(jacobian.rmatvec(constraints)) <= _STATIONARY
        status = first_of(
            (~finite, Status.NON_FINITE),
            ((violation <= tol) & (norm(step - normal) <= tol * size), Status.CONVERGED),
            ((violation >= _CLEARLY_INFEASIBLE) & stuck, Status.INFEASIBLE),
        )
        x_next, size = select(accepted, (x + step, size), (x, self.step_cut * size))
        following = ProximalState(x_next, multipliers, size, weight)
        report = Report.of(problem, KKTPoint(x, multipliers, constraints, gradient, unbalanced))
        report = report._replace(
            status=status, tangential=accepted, normal=accepted & (violation > 0)
        )
        return following, check_solves(problem, solver, report, finite, step)


def _normal_step(point: Linearization, x: Array, reach: Array) -> Array:
    """The better of the Newton and Cauchy points of (2.1), each cut to its trust region."""
    constraints, jacobian = point
    radius = reach * norm(jacobian.rmatvec(constraints))
    newton = gauss_newton(jacobian, constraints, x, least_shift(jacobian))
    cauchy = truncated_cg(jacobian, constraints, 1.0, 1)
    newton, cauchy = newton * cap(newton, radius), cauchy * cap(cauchy, radius)
    left = [norm(constraints + jacobian.matvec(step)) for step in (newton, cauchy)]
    return jnp.where(left[0] <= left[1], newton, cauchy)
