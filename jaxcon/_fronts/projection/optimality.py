"""Whether a point is the projection on a polytope, and whether the polytope is empty."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import epsilon, is_double, ratio
from jaxcon._fronts.projection.kernels import reduced
from jaxcon._fronts.projection.polytope import Polytope, rounding
from jaxcon._linalg.matrix import absolute


class Accuracy(NamedTuple):
    """What rounding allows in one precision."""

    target: float  # The relative error that ends a solve,
    accept: float  # and the one that still counts as success.
    floor: float  # No component is measured against less than this share of the largest.
    reach: float  # A polytope is empty if none of it lies within this many times the size of x.


_DOUBLE = Accuracy(target=1e-11, accept=1e-6, floor=1e-3, reach=1e7)
_SINGLE = Accuracy(target=1e-5, accept=3e-4, floor=0.1, reach=1e2)


def accuracy(like: Array) -> Accuracy:
    return _DOUBLE if is_double(like) else _SINGLE


class Candidate(NamedTuple):
    """A point within the bounds, with multipliers for the rows of T C: zero off its face."""

    x: Array
    multipliers: Array
    error: Array


def least_size(size_of_x: Array, size_of_point: Array) -> Array:
    """The size below which an entry of x counts as zero in a row or a bound.

    A far point blurs x along its face, but hardly across it.
    """
    blur = epsilon(size_of_x) ** 0.5 * size_of_point
    return accuracy(size_of_x).floor * jnp.maximum(size_of_x, blur)


def row_terms(polytope: Polytope, x: Array, least: Array) -> Array:
    """What each row's value at x is measured against."""
    own = absolute(polytope.given).matvec(jnp.abs(x)) + jnp.abs(polytope.offsets)
    return own + least * polytope.lengths


def _excess(polytope: Polytope, values: Array) -> Array:
    return jnp.where(polytope.is_equality, values, jnp.maximum(values, 0))


class Measurement(NamedTuple):
    error: Array  # The largest relative change of the data that would make x the exact projection.
    violation: Array
    size: Array
    empty: Array  # Whether the ray proves the polytope empty.


def measure(
    polytope: Polytope, point: Array, x: Array, multipliers: Array, ray: Array
) -> Measurement:
    """The KKT conditions at x, each against its own terms, so that no choice of units matters.

    By Farkas's lemma, the polytope is empty if the sum of the rows with the weights of the `ray` is
    violated all over the box.
    """
    limits, values = accuracy(x), polytope.constraints(x)
    excess = _excess(polytope, values)
    *sizes, violation, distance = reduced([x, point, excess, ratio(excess, polytope.lengths)])
    size, terms = jnp.maximum(*sizes), row_terms(polytope, x, least_size(*sizes))
    unbalanced = x - point + polytope.rows.rmatvec(multipliers)
    for sign, bound in polytope.sides:  # A bound takes any force that presses on it.
        unbalanced = jnp.where((x == bound) & (sign * unbalanced < 0), 0, unbalanced)
    unmet = jnp.where(multipliers > 0, values, excess)

    ray = _excess(polytope, ray)
    weights, gradient = polytope.given_multipliers(ray), polytope.rows.rmatvec(ray)
    surely = weights * values - limits.target * jnp.abs(weights) * terms
    farthest = polytope.clip(x - jnp.sign(gradient) * limits.reach * jnp.maximum(size, distance))
    primal, dual, here, change = reduced(
        [
            ratio(unmet, terms, unmet),
            ratio(unbalanced, jnp.abs(x) + limits.floor * size, unbalanced),
        ],
        [jnp.where(weights != 0, surely, 0), gradient * (farthest - x)],
    )
    return Measurement(jnp.maximum(primal, dual), violation, size, here + change > 0)


def contradicts_equalities(polytope: Polytope, point: Array) -> Array:
    """For each row, whether the equalities determine it and it is violated. It may be one."""
    x = polytope.least_solution()
    size = jnp.sqrt(jnp.maximum(*reduced(sums=[x**2, point**2])))
    share = accuracy(x).accept * accuracy(x).floor + rounding(polytope.given.entries)
    violated = jnp.abs(_excess(polytope, polytope.constraints(x))) > share * size * polytope.lengths
    return (polytope.is_equality | ~polytope.independent) & violated
