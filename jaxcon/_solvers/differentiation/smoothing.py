"""Smoothed derivatives: each inequality and bound as the spring that a log barrier would make it.

A constraint with distance s and multiplier z has s z = 0 at a solution. The pair with the same
z − s and with s z = smoothing, which is the smoothing of Chen, Harker, Kanzow and Smale, has the
stiffness z / s. That is finite, and continuous where the active set changes.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import epsilon, finite_or, ratio
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.layout import is_number
from jaxcon._solvers.conclusion import Point
from jaxcon._steps.active_set import Active, Springs


def read_smoothing(smoothing: Any, regularizer: Any = None) -> Array | None:
    """The `smoothing` argument as an array, or None for exact derivatives."""
    scalar = is_number(smoothing) or (eqx.is_array(smoothing) and not smoothing.ndim)
    if not scalar or not (isinstance(smoothing, jax.core.Tracer) or 0 <= smoothing < np.inf):
        raise ValueError(f"`smoothing` must be one finite number, 0 or more, not {smoothing!r}.")
    if is_number(smoothing) and smoothing == 0:
        return None
    if regularizer is not None:
        raise ValueError(
            "`smoothing` softens inequalities and bounds, and cannot soften a `regularizer`. "
            "Leave it at 0, or state the regulariser with inequalities."
        )
    return jnp.asarray(smoothing, float)


def centred(difference: Array, radius: Array) -> tuple[Array, Array]:
    """The positive z and s with z − s = difference and z s = radius²."""
    larger = jnp.abs(difference) / 2 + jnp.hypot(difference / 2, radius)
    smaller = radius * (radius / larger)
    return jnp.where(difference > 0, larger, smaller), jnp.where(difference > 0, smaller, larger)


def softened(
    problem: FlatProblem,
    point: Point,
    constraints: Array,
    curvatures: Array,
    compliances: Array,
    smoothing: Array,
) -> Active:
    """Equalities and fixed variables as the active set, and springs for the rest.

    The curvature of each variable, and each row's Σ gradient² / curvature, put a distance and a
    multiplier in one unit. So the result is the same however a row or a variable is scaled.
    """
    x, eps = point.x, epsilon(point.x)
    radius = jnp.sqrt(jnp.maximum(smoothing.astype(x.dtype), jnp.finfo(x.dtype).tiny))

    def stiffness(force: Array, distance: Array, compliance: Array) -> Array:
        root = jnp.sqrt(compliance)
        relative = jnp.divide(*centred(force * root - distance / root, radius))
        # Beyond these, a spring is absent or rigid to within rounding.
        relative = jnp.where(relative > eps**2, jnp.minimum(relative, eps**-2), 0)
        return finite_or(relative / compliance, 0.0)

    fixed = problem.lower == problem.upper
    rows = stiffness(point.multipliers, -constraints, compliances)
    springs = Springs(
        jnp.where(problem.is_equality, 0, ratio(1.0, rows)),
        jnp.where(fixed, 0, stiffness(point.lower, x - problem.lower, 1 / curvatures)),
        jnp.where(fixed, 0, stiffness(point.upper, problem.upper - x, 1 / curvatures)),
    )
    upper = fixed & (point.upper > 0)
    return Active(problem.is_equality | (rows > 0), fixed & ~upper, upper, problem.zeros(), springs)
