"""What a sum of squares adds to an iteration: Gauss-Newton's curvature, within a trust region.

The region follows Moré, "The Levenberg-Marquardt algorithm" (1978). The exact Hessian takes over
where Gauss-Newton's is slow, as in Fletcher and Xu's hybrid (1987), and steps bend along curved
valleys, as in Transtrum and Sethna's geodesic acceleration (2012).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, dot, epsilon, largest, varying_like, while_loop
from jaxcon._linalg.kkt import Correction
from jaxcon._solvers.primal_dual.search import Bend, Outcome
from jaxcon._solvers.primal_dual.state import Region
from jaxcon._solvers.primal_dual.subproblem import Direction, Subproblem

_FADING = 0.5  # A variable's scale falls by at most this factor in a step.
# A variable that has all but ceased to matter would be free to run off. So in a region as large as
# x, none moves by more than this share of its size, taken as at least the second of its start.
_OWN_SHARE, _LEAST_SIZE = 0.5, 0.1
_LEEWAY, _MOST_FITTINGS = 1.2, 8  # A step may be this many radii long, or is the best of so many.
# A matrix that is singular to rounding gets this many ulps of its diagonal. One that needs more is
# indefinite. Its damping goes to this share of its root, or grows by this factor, up to the last.
_FIRST_ULPS, _ROOT_SHARE, _GROWTH, _MOST_DAMPING = 100, 0.01, 8, 1e20
# By the share of the foretold gain that it makes, a step is poor or good. The radius then becomes
# these multiples of it.
_POOR, _GOOD, _AFTER_POOR, _AFTER_GOOD = 0.25, 0.75, 0.5, 2.0
_SLOW = 0.2  # A step that lowers the sum by a smaller share may show a large residual.
_SHORT = 1e-3  # After a step of this share of x, in the region's norm, the solution is near.
_SETTLING = 0.1  # Where Newton's method converges quickly, the gain is within this of 1.
# A step is cut until its bend is this share of it, but to no less than the second share. A bend
# that would need more says nothing.
_MOST_BEND, _SHORTEST = 0.3, 0.1


def size_of_terms(sub: Subproblem) -> Array:
    """Each residual is known to the rounding of its model's terms, which may be far larger."""
    terms = dot(jnp.abs(sub.point.hessian.diagonal()), sub.iterate.x**2)
    return jnp.sqrt(2 * sub.point.objective) * jnp.sqrt(terms)


class _Fitting(NamedTuple):
    found: Correction
    damping: Array  # To try next, as a multiple of the scales.
    fittings: Array
    done: Array


class TrustRegion:
    """That of one iterate."""

    def __init__(self, earlier: Region, sub: Subproblem) -> None:
        x, start = sub.iterate.x, sub.view.problem.x0 / sub.view.units.variables
        curvatures = jnp.maximum(_FADING * earlier.curvatures, abs(sub.point.hessian.diagonal()))
        curvatures = jnp.where(curvatures > 0, curvatures, 1)
        extent = jnp.sqrt(dot(curvatures * x, x))
        first = jnp.maximum(extent, jnp.sqrt(2 * sub.point.objective))
        radius = jnp.where(earlier.radius > 0, earlier.radius, first)
        sizes = jnp.where(start == 0, jnp.inf, jnp.maximum(abs(x), _LEAST_SIZE * abs(start)))
        least = (jnp.minimum(radius, extent) / (_OWN_SHARE * sizes)) ** 2
        self.scales = jnp.maximum(curvatures, least)
        self.region, self.extent = earlier._replace(radius=radius, curvatures=curvatures), extent

    def _length(self, step: Array) -> Array:
        return jnp.sqrt(dot(self.scales * step, step))

    def factorize(self, sub: Subproblem, unlimited: Array, live: Array) -> Correction:
        """With the least damping that makes the inertia right, and keeps the step in the region.

        Only the step along the constraints counts, since no damping shortens the one towards them.
        """
        system, radius, no_rows = sub.system, self.region.radius, jnp.zeros_like(sub.residual)

        def wanted(state: _Fitting) -> Array:
            return live & ~state.done & (state.damping < _MOST_DAMPING)

        def attempt(state: _Fitting) -> _Fitting:
            damping, shift = state.damping, state.damping * self.scales
            factor, ok = system.factorize(jnp.where(wanted(state), shift, jnp.nan))
            step = system.solve(factor, sub.descent, no_rows)[0]
            length, pull = self._length(step), self.scales * step
            # Hebden's step: Newton's, on the reciprocal of the length.
            slope = dot(pull, system.solve(factor, pull, no_rows)[0])
            fitting = damping + (length / radius - 1) * length**2 / slope
            again = (length > _LEEWAY * radius) & ~unlimited & (fitting > damping)
            raised = jnp.maximum(_GROWTH * damping, _ROOT_SHARE * damping**0.5)
            indefinite = (state.found.attempts > 1) | (~ok & (damping > 0))
            return _Fitting(
                Correction(factor, shift, 1 + indefinite.astype(jnp.int32), ok),
                jnp.where(ok, fitting, jnp.maximum(raised, _FIRST_ULPS * epsilon(radius))),
                state.fittings + ok.astype(jnp.int32),
                ok & ~(again & (state.fittings < _MOST_FITTINGS)),
            )

        no, count = jnp.asarray(False), jnp.int32(0)
        untried = Correction(system.blank(), jnp.zeros_like(self.scales), count, no)
        start = _Fitting(untried, jnp.zeros_like(radius), count, no)
        return while_loop(wanted, attempt, start).found

    def bend(self, sub: Subproblem, factor: PyTree, newton: Direction) -> Bend:
        """What corrects the step for how the residuals curve along it. It costs no Jacobian."""
        problem, units = sub.view.problem, sub.view.units
        squares, x = problem.squares, sub.iterate.x * units.variables
        assert squares is not None
        room = sub.primal_length(newton)
        ahead = problem.clip(x + jnp.nan_to_num(room * newton.x * units.variables))
        residuals, push = jax.linearize(squares.present, x)
        error = squares.slopes(residuals) * (squares.present(ahead) - residuals - push(ahead - x))
        force = jax.linear_transpose(push, x)(varying_like(error, residuals))[0]
        force = jnp.where(sub.view.movable, force * units.variables / units.objective, 0)
        step = sub.system.solve(factor, -force / room**2, jnp.zeros_like(sub.residual))
        bend = sub.with_gaps(*step)
        longest = _MOST_BEND * self._length(newton.x) / self._length(bend.x)
        helps = ~self.region.exact & (longest >= _SHORTEST * room)
        return Bend(
            jax.tree.map(lambda part: jnp.where(helps, part, 0), bend),
            jnp.where(self.region.exact, 1, jnp.fmax(longest, _SHORTEST * room)),
        )

    def following(
        self, sub: Subproblem, found: Correction, newton: Direction, outcome: Outcome, near: Array
    ) -> Region:
        """`near` says that the residuals of optimality are acceptable in norm."""
        region, share = self.region, outcome.cut * outcome.room
        damped = dot(found.shift * newton.x, newton.x)
        foretold = -share * outcome.slope * (1 - share / 2) + share**2 * damped / 2
        resolved = foretold > outcome.noise
        gain = jnp.where(resolved, outcome.fall / foretold, 1)
        whole, length = outcome.cut >= 1, share * self._length(newton.x)
        grown = jnp.where(gain > _GOOD, _AFTER_GOOD * length, 0)
        radius = jnp.where(whole, jnp.maximum(region.radius, grown), length)
        radius = jnp.where(gain < _POOR, _AFTER_POOR * length, radius)
        # A step that only the filter takes has traded the objective for the violation.
        radius = jnp.where(outcome.accepted & resolved & ~outcome.traded, radius, region.radius)
        slow = outcome.fall < _SLOW * sub.point.objective
        # Slow progress calls for the exact Hessian only if the step was uncut, or reversed.
        unhindered = whole & (largest(found.shift) == 0)
        begins = slow & (unhindered | (dot(self.scales * region.step, newton.x) < 0))
        # Along a curved valley the exact Hessian is the slower, as its steps' gain shows. But a
        # BFGS model needs its steps to learn from.
        settling = whole & (found.attempts <= 1) & (jnp.abs(gain - 1) < _SETTLING)
        stays = settling if region.model is None else slow
        exact = near | jnp.where(region.exact, stays, begins | (length < _SHORT * self.extent))
        return region._replace(radius=radius, step=newton.x, exact=exact)
