"""SPDOPT as published: Newton's method on F(w, μ) = (∇f + Jᵀy, c - μy) = 0 as μ falls to zero.

Each pass takes one Newton step: the first step of section 5.1, an outer iteration
(Algorithm 1), or an inner one (Algorithm 2). The paper's μ is `penalty` here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, dot, epsilon, largest, norm, ratio, select, when, while_loop
from jaxcon._linalg.kkt import correct_inertia, kkt_system
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.optimality import KKTPoint
from jaxcon._problem.options import check_count
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.solver import PublishedMethod, constant

# Section 5.1: μ falls to μ / 10 or μ^1.8, whichever is less.
_LINEAR_CUT, _SUPERLINEAR_POWER = 10, 1.8
_LEAST_PENALTY_ULPS = 100
# An inner step with less curvature than the first is found again, with the second added to H.
_LEAST_CURVATURE, _EXTRA_SHIFT = 1e-8, 1e-4
_LEAST_LENGTH = 1e-20  # The line search fails below it.
_MERIT_ULPS = 10  # The rounding that Armijo's test forgives.


class SPDOPTState(NamedTuple):
    x: Array
    multipliers: Array
    penalty: Array
    least_penalty: Array
    outer: Array  # k: the outer iterations begun.
    inner: Array  # i: the inner iterations of the present one.
    residuals: Array  # The last few ‖F(w_k, μ_k)‖.
    goal: Array  # ε_k
    weight: Array  # ν
    last_shift: Array


class SPDOPT(PublishedMethod):
    """Armand, Benoist, Omheni and Pateloup, "Study of a primal-dual algorithm for equality
    constrained minimization", Algorithms 1 and 2 with section 5.1. It takes equalities alone.

    Newton steps solve F = (∇f + Jᵀy, c − μy) = 0. Each time that ‖F‖ is within θ μ of ρ times the
    largest of its last ℓ values, μ falls. Until then the steps have a line search.

    Args:
        tol: The ‖F‖∞ to reach at μ = 0. None is as for `PrimalDual`.
        linear_solver: "auto", "dense", "sparse", or a lineax solver for an indefinite system.
        penalty: The most that μ starts at.
        contraction, memory, relaxation: ρ, ℓ and θ of (14) and (16).
        sufficient_decrease, safeguard: ω and κ of the line search.
    """

    penalty: float = constant(0.1)
    contraction: float = constant(0.9, below=1)
    memory: int = constant(5)
    relaxation: float = constant(10.0)
    sufficient_decrease: float = constant(0.01, below=1)
    safeguard: float = constant(0.1, below=0.5)

    _name, _max_steps, _second_order = "papers.SPDOPT()", 3000, True
    _takes, _storages = (), ("dense", "sparse")
    _double, _single = (1e-8, 1e-6), (1e-5, 1e-4)

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> SPDOPTState:
        zero, count = problem.zeros(), jnp.int32(0)
        y = problem.zeros(problem.num_rows) + 1 if warm is None else warm.multipliers
        inf, recent = zero + jnp.inf, problem.zeros(check_count("memory", self.memory))
        return SPDOPTState(problem.start, y, zero, inf, count, count, recent, inf, zero, zero)

    def _advance(
        self, problem: FlatProblem, state: SPDOPTState, budget: Budget
    ) -> tuple[SPDOPTState, Report]:
        tol, solver = self._tolerance(problem).target, self._lineax
        x, y = state.x, state.multipliers
        point = problem.expand(x, y)
        dual = point.gradient + point.jacobian.rmatvec(y)  # The gradient of the Lagrangian.

        def residual(penalty: Array) -> Array:
            return jnp.maximum(largest(dual), largest(point.constraints - penalty * y))

        error = residual(0 * state.penalty)
        first = budget.steps == 0
        state = state._replace(
            penalty=jnp.where(state.outer == 0, jnp.minimum(self.penalty, error), state.penalty)
        )
        outer = ~first & (residual(state.penalty) <= state.goal)
        inner = ~first & ~outer

        begins = outer & budget.live & (error > tol)
        begun, matrix_penalty = self._begin_outer(state, residual, tol, begins)
        state = select(first, state, select(outer, begun, _begin_inner(state, point)))
        matrix_penalty = jnp.where(first, 0, jnp.where(outer, matrix_penalty, state.penalty))
        target_penalty = jnp.where(first, 0, state.penalty)

        parts = point.hessian, point.jacobian, 0 * x, matrix_penalty + 0 * y
        system = kkt_system(*parts, ordering=None, pivoted=True, solver=solver)
        finite = all_finite(point)
        live = budget.live & finite
        factor, shift, attempts, ok = correct_inertia(
            system, 0 * error, state.last_shift, live & ~first
        )
        bottom = target_penalty * y - point.constraints

        def resolve(shift: Array) -> tuple[Array, Array]:
            return system.solve(system.factorize(shift)[0], -dual, bottom)

        dx, dy = system.solve(factor, -dual, bottom)
        curvature = dot(dx, point.hessian.matvec(dx) + shift * dx)
        curvature += norm(point.jacobian.matvec(dx)) ** 2 / state.penalty
        too_flat = inner & (curvature < _LEAST_CURVATURE * dot(dx, dx))
        larger = jnp.where(first, 0, shift + _EXTRA_SHIFT)
        dx, dy = when(live & (first | too_flat), lambda _: resolve(larger), (dx, dy))

        length = self._line_search(problem, state, point, dx, dy, live & inner & ok)
        trial = problem.lagrangian_gradient(x + dx, y + dy), problem.constraints(x + dx)
        keep = first & ~(jnp.maximum(*map(largest, trial)) <= error)
        moved = state._replace(
            x=jnp.where(keep, x, x + length * dx),
            multipliers=jnp.where(keep, y, y + length * dy),
            last_shift=jnp.where(attempts > 1, shift, state.last_shift),
        )
        status = first_of(
            (~finite, Status.NON_FINITE),
            (error <= tol, Status.CONVERGED),
            (~first & ok & ~all_finite(dx) & (solver is not None), Status.LINEAR_SOLVER_FAILED),
            (~first & (~ok | (length < _LEAST_LENGTH)), Status.STALLED),
        )
        report = Report.of(problem, KKTPoint(x, y, point.constraints, point.gradient, dual))
        return moved, report._replace(status=status)

    def _begin_outer(
        self, state: SPDOPTState, residual: Callable[[Array], Array], tol: float, live: Array
    ) -> tuple[SPDOPTState, Array]:
        """Steps 1 and 4 of Algorithm 1, repeated while the iterate is good enough to skip a step.

        Also returns μ_k, which stands in the matrix while the right-hand side has μ_k⁺.
        """
        bound = tol / (2 * (largest(state.multipliers) + self.relaxation / (1 - self.contraction)))
        least = state.least_penalty
        least = jnp.where(least <= bound, least, jnp.minimum(least / 2, bound))
        least = jnp.maximum(least, _LEAST_PENALTY_ULPS * epsilon(bound))

        def begin(carry: tuple[SPDOPTState, Array, Array]) -> tuple[SPDOPTState, Array, Array]:
            state = carry[0]
            lowered = jnp.maximum(
                jnp.minimum(state.penalty / _LINEAR_CUT, state.penalty**_SUPERLINEAR_POWER), least
            )
            recent = jnp.append(state.residuals[1:], residual(state.penalty))
            skip = residual(lowered) <= self.relaxation * state.penalty
            skip &= lowered < state.penalty
            begun = state._replace(
                penalty=lowered,
                least_penalty=least,
                outer=state.outer + 1,
                inner=jnp.int32(0),
                residuals=recent,
                goal=self.contraction * recent.max() + self.relaxation * state.penalty,
                weight=lowered,
            )
            return begun, state.penalty, skip

        return while_loop(lambda carry: carry[2], begin, (state, state.penalty, live))[:2]

    def _line_search(
        self,
        problem: FlatProblem,
        state: SPDOPTState,
        point: Expansion,
        dx: Array,
        dy: Array,
        live: Array,
    ) -> Array:
        """Step 4 of Algorithm 2 on the merit (6), by quadratic, then cubic interpolation."""

        def merit(length: Array) -> Array:
            x, y = state.x + length * dx, state.multipliers + length * dy
            c = problem.constraints(x)
            terms = dot(c, c) + state.weight * norm(c - state.penalty * y) ** 2
            return problem.smooth_objective(x) + terms / (2 * state.penalty)

        c, change = point.constraints, point.jacobian.matvec(dx)
        gap = c - state.penalty * state.multipliers
        start = point.objective + (dot(c, c) + state.weight * dot(gap, gap)) / (2 * state.penalty)
        slope = dot(c, change) + state.weight * dot(gap, change - state.penalty * dy)
        slope = dot(point.gradient, dx) + slope / state.penalty

        def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            length, earlier, earlier_excess, _ = carry
            value = merit(length)
            excess = (value - start - slope * length) / length**2
            cubic = jnp.where(earlier > 0, (excess - earlier_excess) / (length - earlier), 0)
            quadratic = excess - cubic * length
            best = -slope / (quadratic + jnp.sqrt(quadratic**2 - 3 * cubic * slope))
            best = jnp.clip(
                jnp.where(best > 0, best, 0), self.safeguard * length, (1 - self.safeguard) * length
            )
            rounding = _MERIT_ULPS * epsilon(value) * jnp.abs(start)
            enough = value <= start + self.sufficient_decrease * length * slope + rounding
            goes_on = ~enough & (best >= _LEAST_LENGTH)
            return jnp.where(enough, length, best), length, excess, goes_on

        zero = problem.zeros()
        return while_loop(lambda carry: carry[3], attempt, (zero + 1, zero, zero, live), dx)[0]


def _begin_inner(state: SPDOPTState, point: Expansion) -> SPDOPTState:
    """Step 1 of Algorithm 2: the penalty parameter may grow again."""
    fitted = ratio(norm(point.constraints), norm(state.multipliers), jnp.inf)
    allowed = (state.inner > 0) & (fitted <= 1 / jnp.maximum(state.outer, 1).astype(fitted.dtype))
    penalty = jnp.where(allowed, jnp.maximum(fitted, state.penalty), state.penalty)
    return state._replace(penalty=penalty, inner=state.inner + 1)
