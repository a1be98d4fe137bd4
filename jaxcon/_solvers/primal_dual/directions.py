"""Directions beyond the plain Newton step, all from its factorisation."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, dot, largest, norm, ratio, scatter_pattern, while_loop
from jaxcon._solvers.primal_dual.subproblem import Direction, Subproblem
from jaxcon._steps.lengths import CENTRING_POWER

_LEAST_CENTRING = 1e-3  # The barrier falls to no less than this share in a step.
# The barrier stays above this share of what the violation is worth for each gap, Σ|multiplier
# times residual| over their number. Below that, steps jam at the bounds before they are feasible.
_VIOLATION_SHARE = 0.3
# A barrier that would move by less than this factor stays, so that the filter keeps its entries.
_LEAST_MOVE = 2.0
# A predictor that can go less far than this says nothing of the second-order term.
_LEAST_PREDICTOR = 0.05

# Each round cuts the error by the regularisation over the least eigenvalue of J H⁻¹ Jᵀ.
_REFINEMENTS = 4

# A shifted Newton step this short, relative to x, may be at a saddle; the escape is this long.
_SHORT_STEP, _ESCAPE = 1e-3, 0.1
_INVERSE_ITERATIONS = 12  # The shift is within a factor of 100 of the eigenvalue, so few will do.
# Curvature below this share of the multipliers may be their error, in double and single precision.
_NOTICEABLE = 1e-6, 1e-2


def predict(
    sub: Subproblem, factor: PyTree, previous: Array, least: Array, wanted: Array
) -> tuple[Subproblem, Array]:
    """Where `wanted`, the barrier and the corrector of Mehrotra (1992); and whether that moved.

    The predictor aims at no barrier at all. The further it gets, the lower the next barrier is.
    """
    view, (_, _, gaps, duals) = sub.view, sub.iterate
    predictor = sub.aimed_at(0 * previous, 0.0)
    step = predictor.direction(factor, sub.residual)
    change = predictor.dual_change(step)
    primal, dual = predictor.primal_length(step), predictor.dual_length(change)

    total = dot(gaps, duals)
    reached = ratio(dot(gaps + primal * step.gaps, duals + dual * change), total)
    centring = jnp.clip(reached**CENTRING_POWER, _LEAST_CENTRING, 1)
    worth = _VIOLATION_SHARE * dot(jnp.abs(sub.multipliers), jnp.abs(sub.residual))
    barrier = jnp.maximum(centring * total, jnp.minimum(worth, total)) / view.num_gaps
    barrier = jnp.maximum(barrier, least)

    wanted &= (view.num_gaps > 0) & jnp.isfinite(barrier)
    moved = wanted & ((barrier > _LEAST_MOVE * previous) | (_LEAST_MOVE * barrier < previous))
    barrier = jnp.where(moved, barrier, jnp.where(wanted, previous, sub.weights.barrier))
    corrects = wanted & (jnp.minimum(primal, dual) >= _LEAST_PREDICTOR)
    # A larger correction would raise a product, and blow its dual up, for a step that is not taken.
    correction = jnp.minimum(-step.gaps * change, jnp.maximum(gaps * duals, total / view.num_gaps))
    return sub.aimed_at(barrier, barrier + jnp.where(corrects, correction, 0)), moved


def refined(sub: Subproblem, factor: PyTree, shift: Array, wanted: Array) -> Direction:
    """With equalities alone: the Newton step, rid of its regularisation where that is `wanted`.

    It solves a quadratic program at once.
    """
    hessian, jacobian = sub.point.hessian, sub.point.jacobian
    bottom = sub.regularisation * (sub.multipliers - sub.weights.reference) - sub.residual

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, dx, dy = carry
        top = sub.descent - hessian.matvec(dx) - shift * dx - jacobian.rmatvec(dy)
        more = sub.system.solve(factor, top, bottom - jacobian.matvec(dx))
        return left - 1, dx + more[0], dy + more[1]

    rounds = jnp.where(wanted, jnp.int32(_REFINEMENTS), 1)
    start = rounds, jnp.zeros_like(sub.descent), jnp.zeros_like(bottom)
    _, dx, dy = while_loop(lambda carry: carry[0] > 0, improve, start, factor)
    return sub.with_gaps(dx, dy)


def off_saddle(
    sub: Subproblem, factor: PyTree, newton: Direction, shift: Array, indefinite: Array
) -> tuple[Direction, Array]:
    """The step, with a move along negative curvature if it is short; and whether it has one.

    A shifted Newton step does not leave a saddle point, of the objective or of the violation.
    """
    size = 1 + largest(sub.iterate.x)
    suspect = indefinite & (norm(newton.x) < _SHORT_STEP * size)
    bend, curvature = _least_curvature(sub, factor, shift, suspect)
    noticeable = sub.view.by_precision(_NOTICEABLE) * jnp.maximum(1, largest(sub.multipliers))
    saddle = suspect & (curvature < -noticeable)
    length = jnp.where(dot(bend.x, sub.descent) < 0, -_ESCAPE, _ESCAPE) * size
    return jax.tree.map(lambda a, b: jnp.where(saddle, a + length * b, a), newton, bend), saddle


def _least_curvature(
    sub: Subproblem, factor: PyTree, shift: Array, wanted: Array
) -> tuple[Direction, Array]:
    """A unit direction of least curvature, by inverse iteration, and that curvature."""
    zeros = jnp.zeros_like(sub.residual)

    def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        left, vector, _, _ = carry
        image, dy = sub.system.solve(factor, vector, zeros)
        size = norm(image)
        return left - 1, image / size, dy / size, dot(vector - shift * image, image) / size**2

    seed = jnp.where(sub.view.movable, scatter_pattern(sub.iterate.x), 0)
    start = (
        jnp.where(wanted, jnp.int32(_INVERSE_ITERATIONS), 0),
        seed,
        zeros,
        sub.view.problem.zeros(),
    )
    _, dx, dy, curvature = while_loop(lambda carry: carry[0] > 0, iterate, start)
    return sub.with_gaps(dx, dy)._replace(multipliers=zeros), curvature
