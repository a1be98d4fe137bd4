"""ADIC's published iteration, with AdaGrad steps in x and the slacks."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, concatenate, dot, largest, norm, ratio, when
from jaxcon._linalg.jacobian import Rows, least_shift, solved_by
from jaxcon._problem.box import clip
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint
from jaxcon._problem.options import check_choice, check_tol
from jaxcon._problem.oracle import estimate_gradient, stream
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.first_order import GivenSolver, check_solves, move
from jaxcon._solvers.solver import PublishedMethod, constant
from jaxcon._steps.adagrad import adagrad_size
from jaxcon._steps.lengths import backtrack
from jaxcon._steps.linearization import linear_program
from jaxcon._steps.normal import backtracked, gauss_newton
from jaxcon._steps.projection import project
from jaxcon._steps.switching import Tangential, combine, projection_step

VARIANTS = ("projection", "lp", "scaled")
# The unpublished Gauss-Newton step is damped by this times the violation, up to a violation of 1,
# and is at most this many times as long as 1 + ‖x‖.
_DAMPING, _GAUSS_NEWTON_REACH = 1e-4, 10


class ADICState(NamedTuple):
    x: Array
    slacks: Array
    multipliers: Array
    accumulator: Array


class _WithSlacks:
    """The problem at one iterate, as equalities in (x, slacks) over a box."""

    def __init__(self, problem: FlatProblem, state: ADICState, solver: GivenSolver) -> None:
        self.problem, self.state = problem, state
        columns = jnp.eye(problem.num_rows, dtype=state.x.dtype)[:, problem.num_equalities :]
        self.rows = jnp.hstack([problem.jacobian(state.x).dense(), columns])
        self.jacobian = solved_by(Rows(self.rows), solver)
        self.constraints = problem.constraints(state.x)
        self.residual = self.constraints + self._pad(state.slacks)
        self.lower = concatenate([problem.lower - state.x, -state.slacks])
        self.upper = concatenate([problem.upper - state.x, jnp.full_like(state.slacks, jnp.inf)])

    def _pad(self, slacks: Array) -> Array:
        return jnp.pad(slacks, (self.problem.num_equalities, 0))

    def box(self, step: Array) -> Array:
        return clip(step, self.lower, self.upper)

    def moved(self, step: Array) -> tuple[Array, Array]:
        size, state = self.problem.size, self.state
        return move(self.problem, state.x, step[:size]), jnp.maximum(state.slacks + step[size:], 0)

    def residual_at(self, step: Array) -> Array:
        x, slacks = self.moved(step)
        return self.problem.constraints(x) + self._pad(slacks)

    def criticality(self, gradient: Array) -> Array:
        """The most that a linear function falls over the box and the unit cube, as in (16)."""
        return -dot(gradient, self.box(-jnp.sign(gradient)))


class ADIC(PublishedMethod):
    """Bellavia, Gratton, Morini and Toint, "An objective-function-free algorithm for general
    smooth constrained optimization", Algorithm 2.1. It takes any constraints, and an oracle.

    ω_T and ω_N measure stationarity and infeasibility, and α = η / √(Γ + ω_T² + ς). A normal step
    within θ_N ω_N must gain κ_n of its predicted decrease. If ω_N ≤ β α ω_T, a tangential step of
    size α is added, and Γ grows by ω_T².

    Args:
        variant: The tangential step: "projection", "lp" or "scaled" for the paper's PR, LP or BK.
        tol: It stops at χ_T ≤ `tol`. None is 1e-4, or 1e-3 in float32.
        normal_tol: It also needs χ_N ≤ `normal_tol`. None is a tenth of `tol`.
        linear_solver: "auto", "dense", or a lineax solver.
        learning_rate, switch_ratio, offset, normal_reach, normal_decrease: η, β, ς, θ_N and κ_n.
    """

    variant: str = eqx.field(static=True, default="projection")
    tol: float | None = eqx.field(static=True, default=None, kw_only=True)
    normal_tol: float | None = eqx.field(static=True, default=None, kw_only=True)
    learning_rate: float = constant(2.0)
    switch_ratio: float = constant(1e3)
    offset: float = constant(1e-5)
    normal_reach: float = constant(5.0)
    normal_decrease: float = constant(1e-2, below=1)

    _name, _max_steps = "papers.ADIC()", 50_000
    _takes = ("gradient", "inequality", "bounds")
    _double, _single = (1e-4, 1e-4), (1e-3, 1e-3)

    def __check_init__(self) -> None:
        check_choice("variant", self.variant, VARIANTS)
        check_tol(self.normal_tol, "normal_tol")

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> ADICState:
        slacks = jnp.maximum(-problem.constraints(problem.start)[problem.num_equalities :], 0)
        multipliers = problem.zeros(problem.num_rows) if warm is None else warm.multipliers
        return ADICState(problem.start, slacks, multipliers, problem.zeros())

    def _advance(
        self, problem: FlatProblem, state: ADICState, budget: Budget
    ) -> tuple[ADICState, Report]:
        """One iteration. Unless `_published`, with a Gauss-Newton step and our stopping test."""
        tol, solver = self._tolerance(problem).target, self._lineax
        point, key = _WithSlacks(problem, state, solver), stream(problem, budget.steps)
        gradient, _ = estimate_gradient(problem, state.x, key, jnp.int32(1))
        padded = jnp.pad(gradient, (0, len(state.slacks)))
        finite = all_finite(gradient, point.residual, point.rows)
        live = budget.live & finite

        tangential, multipliers = self._tangential_step(point, padded, live)
        lagrangian_gradient = padded + point.jacobian.rmatvec(multipliers)
        primal = point.criticality(point.jacobian.rmatvec(point.residual))
        takes_normal = primal > 0  # Step 2 may be skipped where (3) holds, but then χ_N lingers.

        def normal(_: Array) -> Array:
            if self._published:
                return self._trust_region_step(point, primal)
            return _gauss_newton_step(point)

        step = when(takes_normal & live, normal, jnp.zeros_like(padded))
        taken = combine(step, primal, tangential, state.accumulator, self.switch_ratio)
        step = point.box(taken.step)  # Each step respects the bounds, but their sum need not.

        in_x = lagrangian_gradient[: problem.size]
        at = KKTPoint(state.x, multipliers, point.constraints, gradient, in_x)
        report = Report.of(problem, at)
        loose = tol**0.5  # χ_N is quadratic in the violation, so it resolves only this much.
        if self._published:  # By weak duality, this bounds χ_T from above.
            critical = point.criticality(lagrangian_gradient) <= tol
            critical &= primal <= (self.normal_tol or tol / 10)
            converged, infeasible = critical & (report.residuals.violation <= loose), critical
        else:
            converged = report.residuals.error <= tol
            flat = primal <= tol * norm(point.residual) ** 2
            infeasible = (report.residuals.violation > tol) & flat & (tangential.measure <= loose)
        endings = (converged, Status.CONVERGED), (infeasible, Status.INFEASIBLE)
        status = first_of((~finite, Status.NON_FINITE), *endings)
        report = report._replace(status=status, tangential=taken.tangential, normal=takes_normal)
        following = ADICState(*point.moved(step), multipliers, taken.accumulator)
        return following, check_solves(problem, solver, report, finite, step)

    def _tangential_step(
        self, point: _WithSlacks, gradient: Array, live: Array
    ) -> tuple[Tangential, Array]:
        """The step, and the multipliers."""
        state, rate, offset = point.state, self.learning_rate, self.offset

        def best_within(radius: Array | float, guess: Array) -> tuple[Array, Array]:
            lower, upper = jnp.maximum(point.lower, -radius), jnp.minimum(point.upper, radius)
            return linear_program(point.jacobian, gradient, lower, upper, guess, live)

        if self.variant == "projection":
            target, guess = jnp.zeros_like(point.residual), state.multipliers
            direction, multipliers, _ = project(
                point.jacobian, -gradient, target, prox=point.box, guess=guess, live=live
            )
            return projection_step(direction, state.accumulator, rate, offset=offset), multipliers
        direction, multipliers = best_within(1.0, state.multipliers)  # (18)
        dual = jnp.abs(dot(gradient, direction))  # (17)
        size = adagrad_size(state.accumulator, dual, rate, offset)
        if self.variant == "lp":  # (20)
            step = best_within(size * dual, multipliers)[0]
        else:  # (21), which beyond the whole direction would leave the bounds.
            step = jnp.minimum(ratio(size * dual, largest(direction)), 1) * direction
        return Tangential(step, dual, size), multipliers

    def _trust_region_step(self, point: _WithSlacks, primal: Array) -> Array:
        """Lemma 3.2: the linear model of ½‖c‖², minimised over a shrinking cube."""
        gradient = point.jacobian.rmatvec(point.residual)

        def within(radius: Array) -> Array:
            return point.box(-radius * jnp.sign(gradient))

        def accepts(radius: Array) -> Array:
            change = (norm(point.residual_at(within(radius))) ** 2 - norm(point.residual) ** 2) / 2
            return change <= self.normal_decrease * dot(gradient, within(radius))

        radius = jnp.minimum(1, self.normal_reach * primal)
        return within(backtrack(accepts, radius, jnp.asarray(True)))


class GaussNewtonADIC(ADIC):
    _published, _double, _single = False, (1e-7, 1e-6), (1e-5, 1e-4)


def _gauss_newton_step(point: _WithSlacks) -> Array:
    residual = point.residual
    damping = jnp.maximum(least_shift(point.jacobian), _DAMPING * jnp.minimum(1, norm(residual)))
    direction = gauss_newton(
        point.jacobian, residual, jnp.zeros_like(point.lower), damping, box=point.box
    )
    reach = _GAUSS_NEWTON_REACH * (1 + norm(point.state.x))
    return backtracked(point.jacobian, direction, residual, point.residual_at, reach)
