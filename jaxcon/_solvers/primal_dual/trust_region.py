"""What a sum of squares adds to an iteration: Gauss-Newton's curvature, within a trust region.

The region and its scales are those of Moré, "The Levenberg-Marquardt algorithm" (1978). The exact
Hessian takes over where Gauss-Newton's is slow, as in Fletcher and Xu's hybrid (1987), and steps
bend along curved valleys, as in Transtrum and Sethna's geodesic acceleration (2012).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, dot, epsilon, largest, varying_like, while_loop
from jaxcon._linalg.kkt import Correction
from jaxcon._solvers.primal_dual.search import Outcome
from jaxcon._solvers.primal_dual.state import Region
from jaxcon._solvers.primal_dual.subproblem import Direction, Subproblem

_LEEWAY, _MOST_FITTINGS = 1.2, 8  # A step may be this many radii long, or is the best of so many.
# A matrix that is singular to rounding gets this many ulps of its diagonal. One that needs more
# than the root of epsilon is indefinite, and its damping grows by this factor, up to the last.
_FIRST_ULPS, _GROWTH, _MOST_DAMPING = 100, 8, 1e20
# By the share of the foretold gain that it makes, a step is poor or good. The radius then becomes
# these multiples of it.
_POOR, _GOOD, _AFTER_POOR, _AFTER_GOOD = 0.25, 0.75, 0.5, 2.0
# A step that lowers the sum by less than these shares shows a large residual: a whole and undamped
# one, and any other.
_SLOW, _CRAWLING = 0.2, 0.02
_SHORT = 1e-3  # After a step of this share of x, in the region's norm, the solution is near.
_SETTLING = 0.1  # Where Newton's method converges quickly, the gain is within this of 1.
_MOST_BEND = 0.75  # Of a step's length. A larger correction is beyond what the model can foretell.


def _length(region: Region, step: Array) -> Array:
    return jnp.sqrt(dot(region.scales * step, step))


def at_iterate(region: Region, sub: Subproblem) -> Region:
    """With the largest curvature that each variable has shown, and a first radius if need be."""
    curvatures = jnp.abs(sub.point.hessian.diagonal())
    scales = jnp.maximum(region.scales, curvatures)
    region = region._replace(scales=jnp.where(scales > 0, scales, 1))
    first = jnp.maximum(_length(region, sub.iterate.x), jnp.sqrt(2 * sub.point.objective))
    return region._replace(radius=jnp.where(region.radius > 0, region.radius, first))


def size_of_terms(sub: Subproblem) -> Array:
    """Each residual is known to the rounding of its model's terms, which may be far larger."""
    terms = dot(jnp.abs(sub.point.hessian.diagonal()), sub.iterate.x**2)
    return jnp.sqrt(2 * sub.point.objective) * jnp.sqrt(terms)


class _Fitting(NamedTuple):
    found: Correction
    damping: Array  # To try next, as a multiple of the scales.
    fittings: Array
    done: Array


def factorize(sub: Subproblem, region: Region, unlimited: Array, live: Array) -> Correction:
    """With the least damping that makes the inertia right, and keeps the step within the radius.

    Only the step along the constraints counts, since no damping shortens the one towards them.
    """
    system, eps, no_rows = sub.system, epsilon(region.radius), jnp.zeros_like(sub.residual)

    def wanted(state: _Fitting) -> Array:
        return live & ~state.done & (state.damping < _MOST_DAMPING)

    def attempt(state: _Fitting) -> _Fitting:
        damping, shift = state.damping, state.damping * region.scales
        factor, ok = system.factorize(jnp.where(wanted(state), shift, jnp.nan))
        step = system.solve(factor, sub.descent, no_rows)[0]
        length, pull = _length(region, step), region.scales * step
        too_long = (length > _LEEWAY * region.radius) & ~unlimited
        # Hebden's step: Newton's, on the reciprocal of the length.
        slope = dot(pull, system.solve(factor, pull, no_rows)[0])
        fitting = damping + (length / region.radius - 1) * length**2 / slope
        raised = jnp.maximum(_GROWTH * damping, jnp.maximum(damping**0.5 / 100, _FIRST_ULPS * eps))
        indefinite = (state.found.attempts > 1) | (~ok & (damping > 0))
        return _Fitting(
            Correction(factor, shift, 1 + indefinite.astype(jnp.int32), ok),
            jnp.where(ok, fitting, raised),
            state.fittings + ok.astype(jnp.int32),
            ok & ~(too_long & (fitting > damping) & (state.fittings < _MOST_FITTINGS)),
        )

    no, count = jnp.asarray(False), jnp.int32(0)
    untried = Correction(system.blank(), jnp.zeros_like(region.scales), count, no)
    start = _Fitting(untried, jnp.zeros_like(region.radius), count, no)
    return while_loop(wanted, attempt, start).found


def bend_of(sub: Subproblem, factor: PyTree, region: Region, newton: Direction) -> Direction:
    """What corrects the whole step for how the residuals curve along it. It costs no Jacobian."""
    problem, units = sub.view.problem, sub.view.units
    squares, x = problem.squares, sub.iterate.x * units.variables
    assert squares is not None
    room = sub.primal_length(newton)
    ahead = problem.clip(x + jnp.nan_to_num(room * newton.x * units.variables))
    residuals, push = jax.linearize(squares.present, x)
    error = squares.slopes(residuals) * (squares.present(ahead) - residuals - push(ahead - x))
    force = jax.linear_transpose(push, x)(varying_like(error, residuals))[0]
    force = jnp.where(sub.view.movable, force * units.variables / units.objective, 0)
    bend = sub.with_gaps(*sub.system.solve(factor, -force / room, jnp.zeros_like(sub.residual)))
    helps = ~region.exact & (_length(region, bend.x) <= _MOST_BEND * _length(region, newton.x))
    return jax.tree.map(lambda part: jnp.where(helps, part, 0), bend)


def after_step(
    region: Region,
    sub: Subproblem,
    found: Correction,
    newton: Direction,
    outcome: Outcome,
    near: Array,
) -> Region:
    """`near` says that the residuals of optimality are acceptable in norm."""
    share, slope = outcome.cut * outcome.room, outcome.slope
    damped = dot(found.shift * newton.x, newton.x)
    foretold = -share * slope * (1 - share / 2) + share**2 * damped / 2
    resolved = foretold > outcome.noise
    gain = jnp.where(resolved, outcome.fall / foretold, 1)
    whole, length = outcome.cut >= 1, share * _length(region, newton.x)
    grown = jnp.where(gain > _GOOD, _AFTER_GOOD * length, 0)
    radius = jnp.where(whole, jnp.maximum(region.radius, grown), length)
    radius = jnp.where(gain < _POOR, _AFTER_POOR * length, radius)
    # A step that only the filter takes has traded the objective for the violation.
    radius = jnp.where(outcome.accepted & resolved & ~outcome.traded, radius, region.radius)
    unhindered = whole & (largest(found.shift) == 0)
    slow = outcome.fall < jnp.where(unhindered, _SLOW, _CRAWLING) * sub.point.objective
    short = length < _SHORT * _length(region, sub.iterate.x)
    # Along a curved valley the exact Hessian is the slower, and its steps show that by their gain.
    settling = whole & (found.attempts <= 1) & (jnp.abs(gain - 1) < _SETTLING)
    exact = near | jnp.where(region.exact, settling, slow | short)
    return region._replace(radius=radius, exact=exact)
