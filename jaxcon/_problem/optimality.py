"""The KKT residuals in norm, which `tol` is about, and the tests of their progress."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import Scalar, epsilon, is_double, largest
from jaxcon._problem.flat import FlatProblem, huge
from jaxcon._problem.scaling import Units

# A gradient is known no better than this many roundings of x times the curvature.
GRADIENT_ROUNDING = 8.0
# Rounding in a row, in units of epsilon times the row's natural unit.
_ROW_ROUNDING = 1e3
# A row whose rounding exceeds this is shrunk until it does not. Solvers accept as much.
_MOST_ROUNDING = 1e-6
# A proximal step below this share of |x| would be lost to rounding, and pass for none; in double
# and in single precision.
_VISIBLE_STEP = 1e-6, 1e-2
_NUDGE = 4  # A move of this many roundings of x is sure to leave a regulariser's kink.
_POLISHING = 30  # Iterations without progress, after which an acceptable point is the answer.
_PROGRESS = 0.9  # A smaller gain could go on for ever without converging.
_DIVERGENCE_MARGIN = 1e3  # Iterates count as diverging this far short of `huge`.


class Tolerance(NamedTuple):
    """A solver aims for `target`. If it can get no closer, `accept` still counts as success."""

    target: float
    accept: float

    @classmethod
    def choose(
        cls, tol: float | None, x: Array, double: tuple[float, float], single: tuple[float, float]
    ) -> "Tolerance":
        """The user's `tol` for both, or the default for the precision of x."""
        return cls(tol, tol) if tol is not None else cls(*(double if is_double(x) else single))


class Residuals(NamedTuple):
    violation: Array  # In the user's units.
    infeasibility: Array  # The same, but with rows in tiny units magnified, and huge ones shrunk.
    stationarity: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(self.infeasibility, self.stationarity)


class KKTPoint(NamedTuple):
    """A point within the bounds, with multipliers that are not negative for inequalities."""

    x: Array
    multipliers: Array
    constraints: Array
    gradient: Array  # Of the objective.
    unbalanced: Array  # The Lagrangian's gradient, without the terms of the bounds and regulariser.


def residuals(
    problem: FlatProblem, at: KKTPoint, units: Units, rounding: Scalar = 0.0, noise: Scalar = 0.0
) -> Residuals:
    """How far x is from a KKT point, with the best multipliers for the bounds.

    Stationarity must hold in the user's units and in the problem's natural ones, so that a tiny
    objective or a huge variable cannot pass for a solved problem. For each variable, what
    `rounding` x explains is forgiven, and the error bar of any `noise` is added.
    """
    x, multipliers, constraints, gradient, unbalanced = at
    movable = problem.lower < problem.upper
    gradient, unbalanced = jnp.where(movable, gradient, 0), jnp.where(movable, unbalanced, 0)
    own_scale = jnp.maximum(1, largest(gradient))
    natural_scale = jnp.maximum(
        jnp.minimum(units.objective, 1), largest(gradient * units.variables)
    )

    def residual(unbalanced: Array, length: Scalar, scale: Array) -> Array:
        """With variables in units of `length`, relative to a gradient of size `scale`."""
        left, room = projected_gradient(problem, x, unbalanced, scale)
        left *= jnp.minimum(1, room / length)
        return jnp.maximum(left - rounding, 0) * length / scale

    ends = [unbalanced]
    if not isinstance(noise, float):
        ends = [unbalanced + sign * jnp.where(movable, noise, 0) for sign in (1, -1)]
    both: list[tuple[Scalar, Array]] = [(units.variables, natural_scale), (1.0, own_scale)]
    if problem.squares is not None:  # A fit's parameters and data come in any units.
        own_scale = natural_scale = jnp.maximum(units.objective, natural_scale)
        both = [(units.variables, natural_scale)]
    worst = largest(functools.reduce(jnp.maximum, (residual(e, *u) for e in ends for u in both)))
    slacks = jnp.where(problem.is_equality, 0, jnp.minimum(constraints + _row_rounding(units), 0))
    excess = problem.excess(constraints)
    return Residuals(
        violation=largest(excess),
        infeasibility=infeasibility(excess, units),
        stationarity=jnp.maximum(
            worst, largest(multipliers * slacks) / jnp.minimum(own_scale, natural_scale)
        ),
    )


def _row_rounding(units: Units) -> Array:
    """Only the rounding of doubles is forgiven: float32's would let visible violations pass."""
    return _ROW_ROUNDING * float(np.finfo(float).eps) * units.rows


def infeasibility(excess: Array, units: Units) -> Array:
    """The largest violation, with rows in tiny units magnified, and huge ones shrunk."""
    row_scales = jnp.minimum(units.rows, 1)
    if is_double(excess):
        row_scales *= jnp.maximum(1, _row_rounding(units) / _MOST_ROUNDING)
    return largest(excess / row_scales)


def projected_gradient(
    problem: FlatProblem, x: Array, gradient: Array, scale: Array
) -> tuple[Array, Array]:
    """For each variable, what the regulariser leaves of `gradient`, and the room to move down it.

    `scale` is the size of a large gradient.
    """
    if problem.prox is not None:
        size = jnp.maximum(1, _VISIBLE_STEP[0 if is_double(x) else 1] * largest(x))
        size /= jnp.where(scale > 0, scale, 1)
        left = jnp.abs(x - problem.clip(problem.prox(x - size * gradient, size))) / size
        return left, jnp.full_like(x, jnp.inf)
    room = jnp.where(gradient > 0, x - problem.lower, problem.upper - x)
    return jnp.abs(gradient), jnp.maximum(room - 2 * epsilon(x) * jnp.abs(x), 0)


def bound_multipliers(
    problem: FlatProblem, x: Array, unbalanced: Array, units: Units
) -> tuple[Array, Array]:
    """The multipliers of the lower and upper bounds that `residuals` measures with."""
    near = units.variables
    upward, downward = one_sided_gradients(problem, x, unbalanced)
    of_lower = jnp.where((upward > 0) & (x - problem.lower < near), upward, 0)
    return of_lower, jnp.where((downward < 0) & (problem.upper - x < near), -downward, 0)


def one_sided_gradients(problem: FlatProblem, x: Array, gradient: Array) -> tuple[Array, Array]:
    """`gradient` plus the regulariser's, just above x and just below it."""
    if problem.regularizer is None or not problem.has_bounds:
        return gradient, gradient
    nudge = _NUDGE * epsilon(x) * jnp.maximum(jnp.abs(x), 1)
    extra = jax.grad(problem.regularizer)
    return gradient + extra(x + nudge), gradient + extra(x - nudge)


def is_progress(error: Array, record: Array) -> Array:
    """Whether a KKT error is clearly below the least so far."""
    return error < _PROGRESS * record


def is_converged(error: Array, idle: Array, tolerance: Tolerance) -> Array:
    """For a first-order method, which may crawl between an acceptable error and its target."""
    return (error <= tolerance.target) | ((error <= tolerance.accept) & (idle >= _POLISHING))


def is_far(size: Array, start: Array) -> Array:
    """Whether an iterate of this size has left the start behind for good."""
    return size > huge(size) / _DIVERGENCE_MARGIN * jnp.maximum(1, largest(start))
