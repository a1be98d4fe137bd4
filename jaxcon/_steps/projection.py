"""The subproblem under every first-order step:

    min ½‖d - wanted‖² + h(d)   subject to   J d = target  (or ≤ target, for inequality rows)

where h is a regulariser plus a box, known through its prox. Semismooth Newton solves the dual,
whose unknowns are one multiplier for each row; then d = prox(wanted - Jᵀy). The prox comes last,
so zeros and bounds are exact. Each row is softened to J d - target = softness (y - centre), which
makes dependent rows harmless and turns inconsistent ones into least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, add, dot, epsilon, norm, ratio, select, while_loop
from jaxcon._linalg.jacobian import Jacobian, Linear, least_shift
from jaxcon._problem.box import Prox

_MOST_NEWTON_STEPS, _MOST_TRIALS = 60, 40
# In ulps of the terms that make up a step: a residual that counts as zero, and a change of the
# multipliers that counts as none.
_SOLVED_ULPS, _STUCK_ULPS = 16, 100
# The line search ends where the dual's slope lies between these shares of its first: the
# approximate Wolfe conditions, with little overshoot allowed.
_LEAST_SLOPE, _MOST_SLOPE = -1e-4, 0.1
# Until a trial has risen, the search bisects down to this share of the shortest that has not.
_SHORTEST_SHARE = 1e-4


class Projection(NamedTuple):
    step: PyTree
    multipliers: Array
    argument: PyTree  # Of the prox.


class _Dual(NamedTuple):
    at: Projection
    residual: Array  # The dual gradient.
    error: Array


def project(
    jacobian: Jacobian,
    wanted: PyTree,
    target: Array,
    num_equalities: int | None = None,
    *,
    prox: Prox | None = None,
    guess: Array | None = None,
    softness: Array | None = None,
    live: Array | bool = True,
    most_iterations: int = _MOST_NEWTON_STEPS,
    extent: Scalar = 0.0,
) -> Projection:
    """Solve the subproblem.

    Args:
        jacobian: J.
        wanted: The step that would be taken with no constraints.
        target: The right-hand side.
        num_equalities: The rows after these are inequalities. None makes all equalities.
        prox: The prox of h, or None.
        guess: Multipliers to start from.
        softness: For each row, about a centre of zero. None is the least that is safe, about
            `guess`, so that repeated solves lose even that bias.
        live: False skips the iterations, for a finished member of a batch.
        most_iterations: Of Newton's method.
        extent: The norm of x, if the prox rounds x + d. No finer residual can be reached.
    """
    guess = jnp.zeros_like(target) if guess is None else guess
    centre = guess if softness is None else jnp.zeros_like(target)
    shift = least_shift(jacobian) if softness is None else softness
    split = len(target) if num_equalities is None else num_equalities
    is_equality = jnp.arange(len(target)) < split
    apply = prox or (lambda argument: argument)
    if not len(target):
        return Projection(apply(wanted), centre, wanted)
    if prox is None and split == len(target):
        start = add(wanted, jacobian.rmatvec(guess), -1.0)
        change = jacobian.gram_solver(shift, is_equality)(
            jacobian.matvec(start) - target - shift * (guess - centre)
        )
        step = add(start, jacobian.rmatvec(change), -1.0)
        return Projection(step, guess + change, step)

    squares = jacobian.squared_row_norms()
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))

    def evaluate(multipliers: Array) -> _Dual:
        multipliers = jnp.where(is_equality, multipliers, jnp.maximum(multipliers, 0))
        argument = add(wanted, jacobian.rmatvec(multipliers), -1.0)
        step = apply(argument)
        residual = jacobian.matvec(step) - target - shift * (multipliers - centre)
        natural = jnp.where(is_equality, residual, jnp.maximum(residual, -multipliers * lengths**2))
        return _Dual(Projection(step, multipliers, argument), residual, norm(natural / lengths))

    def unsolved(dual: _Dual) -> Array:
        pushed = norm(dual.at.multipliers * lengths)
        return dual.error > _SOLVED_ULPS * epsilon(target) * (norm(wanted) + pushed + extent)

    def newton(carry: tuple[Array, _Dual, Array]) -> tuple[Array, _Dual, Array]:
        count, dual, record = carry
        multipliers = dual.at.multipliers
        rows = is_equality | (multipliers > 0) | (dual.residual > 0)
        direction = jacobian.gram_solver(shift, rows, _metric(prox, dual.at))(dual.residual)
        direction = jnp.where(~is_equality & (multipliers <= 0) & (direction < 0), 0, direction)
        # The full step may change many rows at once. It is kept only if it sets a record.
        full = evaluate(multipliers + direction)
        good = full.error <= record / 2
        room = jnp.where(~is_equality & (direction < 0), multipliers / -direction, jnp.inf)
        length = _search(jacobian, dual, direction, shift, apply, jnp.minimum(1, room.min()), ~good)
        searched = evaluate(jnp.where(room <= length, 0, multipliers + length * direction))
        moved = select(good, full, searched)
        # Rounding is all that is left once a step changes almost nothing.
        change = norm((moved.at.multipliers - multipliers) * lengths)
        rounding = _STUCK_ULPS * epsilon(target) * norm(multipliers * lengths)
        stuck = ~good & (change <= rounding) & (length < room.min())
        return jnp.where(stuck, most_iterations, count + 1), moved, jnp.minimum(record, moved.error)

    first = evaluate(guess)
    return while_loop(
        lambda carry: live & (carry[0] < most_iterations) & unsolved(carry[1]),
        newton,
        (jnp.int32(0), first, first.error),
        live,
    )[1].at


def _metric(prox: Prox | None, at: Projection) -> Linear | None:
    """The derivative of the prox."""
    return None if prox is None else jax.linearize(prox, at.argument)[1]


def _search(
    jacobian: Jacobian, dual: _Dual, move: Array, shift: Array, prox: Prox, most: Array, live: Array
) -> Array:
    """A length up to `most` near the top of the concave dual, found from its slope alone."""
    image, initial = jacobian.rmatvec(move), dot(move, dual.residual)
    bend = dot(move, shift * move)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, length, low, low_slope, high, high_slope, _ = carry
        change = add(prox(add(dual.at.argument, image, -length)), dual.at.step, -1.0)
        slope = initial + dot(move, jacobian.matvec(change)) - length * bend
        rising = slope >= _LEAST_SLOPE * initial
        low, low_slope = jnp.where(rising, length, low), jnp.where(rising, slope, low_slope)
        high, high_slope = jnp.where(rising, high, length), jnp.where(rising, high_slope, slope)
        secant = low + (high - low) * ratio(low_slope, low_slope - high_slope)
        # The top may lie many orders of magnitude short, where the secant would crawl.
        middle = jnp.sqrt(high * jnp.maximum(low, _SHORTEST_SHARE * high))
        done = rising & ((count == 0) | (slope <= _MOST_SLOPE * initial))
        trial = jnp.where(count % 2 == 0, secant, middle)
        return count + 1, trial, low, low_slope, high, high_slope, done

    zero = jnp.zeros_like(most)
    start: tuple[Array, ...] = (jnp.int32(0), most, zero, initial, most, zero, ~live)
    return while_loop(lambda c: ~c[-1] & (c[0] < _MOST_TRIALS), attempt, start)[2]


def face_projector(
    jacobian: Jacobian, at: Projection, num_equalities: int, prox: Prox | None
) -> Linear:
    """The derivative of the solution in `wanted`: the projection on the face that it lies in."""
    metric = _metric(prox, at)
    restrict = metric or (lambda vector: vector)
    if not len(at.multipliers):
        return restrict
    rows = (jnp.arange(len(at.multipliers)) < num_equalities) | (at.multipliers > 0)
    solve = jacobian.gram_solver(least_shift(jacobian), rows, metric)

    def onto_face(vector: PyTree) -> PyTree:
        return restrict(
            add(vector, jacobian.rmatvec(solve(jacobian.matvec(restrict(vector)))), -1.0)
        )

    return onto_face
