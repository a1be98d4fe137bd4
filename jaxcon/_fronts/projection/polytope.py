"""Affine rows and bounds as matrices, and the tests of a projection on them and of emptiness.

Nothing here lets the right-hand sides reach the matrices. So under vmap, matrices that the members
share are evaluated and factorised once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import concatenate, epsilon, finite_or, is_double, ratio, varying_like
from jaxcon._linalg.lanes import reduced
from jaxcon._linalg.matrix import Dense, absolute, product
from jaxcon._problem.flat import FlatProblem
from jaxcon._programs.passes.affine import affine_jacobian

_LEAST_ULPS = 16  # Of rounding in a sum, however few its terms.


class Polytope(NamedTuple):
    """The x with C x + d = 0 in the first rows and ≤ 0 in the rest, within bounds.

    The solver works on the rows of T C, which describe the same set. Their equalities are
    orthonormal, and their inequalities have length 1 and are orthogonal to the equalities. A row
    that the equalities imply is zero. T is `diagonal`, plus `coupling` in the equalities' columns.

    A vector of `limits` has an entry for each such row, then for each side of the bounds that
    the problem has.
    """

    given: Dense  # C.
    offsets: Array  # d.
    lengths: Array  # Of the rows of C.
    rows: Dense  # T C.
    diagonal: Array
    coupling: Dense
    independent: Array  # Whether each row of T C is not zero.
    lower: Array | None
    upper: Array | None

    @classmethod
    def of(cls, problem: FlatProblem) -> "Polytope":
        """From a problem whose rows are affine."""
        split = problem.num_equalities
        origin = varying_like(problem.zeros(problem.size), problem.start)
        given = affine_jacobian(problem.rows, origin, problem.num_rows)
        entries = finite_or(given, 0.0)  # LAPACK's SVD may not return on an infinity.
        peaks = Dense(entries).largest(axis=1)
        lengths = peaks * jnp.linalg.norm(entries * ratio(1.0, peaks)[:, None], axis=1)
        inverse_lengths = ratio(1.0, lengths)
        unit = entries * inverse_lengths[:, None]

        cutoff = rounding(given)
        basis, whitening, kept = _orthonormalize(unit[:split], cutoff)
        overlap = product(unit[split:], basis.T)
        rest, shares = unit[split:] - product(overlap, basis), product(overlap, whitening)
        left = jnp.linalg.norm(rest, axis=1)
        # Rounding leaves more of a row that takes large shares of the equalities to make.
        noise = cutoff * jnp.maximum(1, Dense(shares).largest(axis=1))
        stretch = ratio(1.0, jnp.where(left > noise, left, 0))
        coupling = concatenate([whitening, -stretch[:, None] * shares]) * inverse_lengths[:split]
        return cls(
            given=Dense(given),
            offsets=problem.rows(origin),
            lengths=lengths,
            rows=Dense(concatenate([basis, stretch[:, None] * rest])),
            diagonal=concatenate([problem.zeros(split), stretch * inverse_lengths[split:]]),
            coupling=Dense(coupling),
            independent=concatenate([kept, stretch > 0]),
            lower=problem.lower if problem.has_lower else None,
            upper=problem.upper if problem.has_upper else None,
        )

    @property
    def num_equalities(self) -> int:
        return self.coupling.shape[1]

    @property
    def is_equality(self) -> Array:
        return jnp.arange(len(self.offsets)) < self.num_equalities

    @property
    def sides(self) -> list[tuple[int, Array]]:
        """Each side of the bounds that there is, as sign (x − bound) ≤ 0."""
        both = (-1, self.lower), (1, self.upper)
        return [(sign, bound) for sign, bound in both if bound is not None]

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def kinds(self) -> tuple[Array, Array]:
        """Which limits are equalities, and which inequalities. The others are absent."""
        equal = [self.independent & self.is_equality]
        unequal = [self.independent & ~self.is_equality & ~jnp.isneginf(self.offsets)]
        for sign, bound in self.sides:
            # A fixed variable is one equality.
            fixed = (self.sides[0][1] == self.sides[-1][1]) & (len(self.sides) == 2)
            equal.append(fixed & (sign < 0))
            unequal.append(jnp.isfinite(bound) & ~fixed)
        return concatenate(equal), concatenate(unequal)

    def split(self, limits: Array) -> tuple[Array, list[Array]]:
        """The entries of the rows, and those of each side."""
        m, n = self.rows.shape
        return limits[:m], [limits[m + i * n : m + (i + 1) * n] for i in range(len(self.sides))]

    def constraints(self, x: Array) -> Array:
        """C x + d."""
        return self.given.matvec(x) + self.offsets

    def transform(self, values: Array) -> Array:
        """T times values of the given rows."""
        return self.diagonal * values + self.coupling.matvec(values[: self.num_equalities])

    def given_multipliers(self, multipliers: Array) -> Array:
        """Those of the given rows, from those of T C."""
        tail = (self.diagonal * multipliers)[self.num_equalities :]
        return concatenate([self.coupling.rmatvec(multipliers), tail])

    def least_solution(self) -> Array:
        """The shortest x that meets the equalities, as far as they can be met."""
        return -self.rows.rmatvec(jnp.where(self.is_equality, self.transform(self.offsets), 0))

    def limits(self, x: Array) -> Array:
        """Their values. These come from the given rows, so refinement removes the rounding of T."""
        bounds = [sign * (x - bound) for sign, bound in self.sides]
        return concatenate([self.transform(self.constraints(x)), *bounds])

    def forces(self, multipliers: Array) -> Array:
        """The sum of the limits' gradients, each times its multiplier."""
        of_rows, of_sides = self.split(multipliers)
        signed = (sign * side for (sign, _), side in zip(self.sides, of_sides, strict=True))
        return sum(signed, self.rows.rmatvec(of_rows))


def rounding(matrix: Array) -> float:
    """The relative error to expect in a factorisation of the matrix."""
    return epsilon(matrix) * max(min(matrix.shape), max(matrix.shape) ** 0.5, _LEAST_ULPS)


def _orthonormalize(rows: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """Orthonormal rows with the same span, then zeros; the matrix that gives them; and which."""
    m, n = rows.shape
    if not m:
        return rows, rows[:, :0], jnp.zeros(0, bool)
    padded = jnp.pad(rows, ((0, 0), (0, max(m - n, 0))))
    left, values, right = jnp.linalg.svd(padded, full_matrices=False)
    kept = values > cutoff
    whitening = left.T * ratio(1.0, jnp.where(kept, values, 0))[:, None]
    return jnp.where(kept[:, None], right[:, :n], 0), whitening, kept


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
