"""The KKT system through an LDLᵀ factorisation of a band with a border, on the device.

Rows are eliminated first, as in the dense `CondensedSystem`. What is left is positive definite when
the inertia is right, apart from one negative pivot for each row of the border, so it needs no
pivoting. The work is that of a Riccati recursion, but needs no states, controls or stages named.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree, add_at, concatenate, epsilon, take, varying_like
from jaxcon._linalg.cholesky import DIAGONAL_ULPS
from jaxcon._linalg.cyclic import Blocks
from jaxcon._linalg.lanes import over_lanes, repeat
from jaxcon._linalg.matrix import Sparse
from jaxcon._linalg.ordering import Ordering

# A triangle of the band is updated in strips of this many columns or more, each by one kernel.
_STRIP, _MOST_STRIPS = 8, 3


class Band(NamedTuple):
    """LDLᵀ of a band, with lanes last.

    columns[j, i] is the entry of LD that lies i places below the diagonal in column j. As many
    columns as the band is wide follow the last, so that every step has the same shape.
    """

    columns: Array
    inverses: Array  # Of D.


def factorize_band(columns: Array) -> Band:
    """Of a matrix stored as `Band.columns`. Each step updates the next columns in place."""
    width, lanes = columns.shape[1:]
    length, zero = len(columns) - width, np.uint32(0)
    strips = np.linspace(
        0, width - 1, min(-(-width // _STRIP), _MOST_STRIPS) + 1, dtype=int
    ).tolist()

    def pivot(column: Array) -> tuple[Array, Array]:
        return jnp.pad(column, ((0, width), (0, 0))), column[1:] * (1 / column[:1])

    def eliminate(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Each pivot column is read a step ahead. XLA would otherwise copy the band at each step.
        columns, column, multiples = carry
        # Copies of the column, read with a stride one longer, each start one entry further down.
        copies = jnp.broadcast_to(column, (width + 1, *column.shape)).reshape(-1, lanes)
        skewed = copies[: width * (2 * width + 1)].reshape(width, -1, lanes)[1:, :width]
        for first, end in itertools.pairwise(strips):  # The further a column, the less of it moves.
            part, at = skewed[first:end, : width - 1 - first], (j + (1 + first), zero, zero)
            window = lax.dynamic_slice(columns, at, part.shape) - multiples[first:end, None] * part
            columns = lax.dynamic_update_slice(columns, window, at)
        return columns, *pivot(columns[j + 1])

    if width > 1:
        columns = repeat(0, length, eliminate, (columns, *pivot(columns[0])))[0]
    return Band(columns, 1 / columns[:length, 0])


def forward(band: Band, right: Array) -> Array:
    """L⁻¹ right, which may have an axis of columns before the lanes."""
    columns = jnp.expand_dims(band.columns, range(2, right.ndim))

    def step(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        result, window = carry
        entry = right[j] + window[0]
        window = window[1:] - columns[j, 1:] * (entry * band.inverses[j])
        moved_on = jnp.pad(window, [(0, 1)] + [(0, 0)] * (right.ndim - 1))
        return lax.dynamic_update_index_in_dim(result, entry, j, 0), moved_on

    window = jnp.zeros((columns.shape[1], *right.shape[1:]), right.dtype)
    start = varying_like((jnp.zeros_like(right), window), band, right)
    return repeat(0, len(right), step, start)[0]


def backward(band: Band, right: Array) -> Array:
    """L⁻ᵀ D⁻¹ right."""
    length, width = len(right), band.columns.shape[1]

    def step(count: Array, result: Array) -> Array:
        j = np.uint32(length - 1) - count
        window, column = lax.dynamic_slice_in_dim(result, j, width), band.columns[j]
        known = sum(column[i] * window[i] for i in range(1, width))
        return lax.dynamic_update_index_in_dim(result, (window[0] - known) * band.inverses[j], j, 0)

    padded = varying_like(jnp.pad(right, ((0, width - 1), (0, 0))), band)
    return repeat(0, length, step, padded)[:length]


class Factor(NamedTuple):
    band: Band
    border: Array  # L⁻¹ times the border's columns.
    corner: Band  # Of their Schur complement.


class _Columns:
    """The steps for one ordering, each with lanes last."""

    def __init__(self, ordering: Ordering) -> None:
        self.ordering, self.width = ordering, ordering.bandwidth + 1
        self.band_size = (len(ordering.band) + self.width) * self.width
        self.assemble = over_lanes(self._assemble)
        self.factorize = over_lanes(self._factorize)
        self.solve = over_lanes(self._solve)

    def _assemble(self, hessian: Array, jacobian: Array, dual: Array) -> Array:
        """The band's columns come first, from the diagonal down; then the border's."""
        length, width, border = len(self.ordering.band), self.width, self.ordering.border
        size = self.band_size + (length + border) * border
        entries = jnp.zeros_like(hessian, shape=(size, hessian.shape[-1]))
        for terms, low, high in self.ordering.terms(hessian, jacobian, dual):
            in_border = self.band_size + low * border + high - length
            slots = np.where(high < length, low * width + high - low, in_border)
            entries = add_at(entries, slots, terms)
        return entries

    def _factorize(self, entries: Array, diagonal: Array) -> tuple[Factor, Array]:
        ordering, length, lanes = self.ordering, len(self.ordering.band), entries.shape[-1]
        border, num_rows = ordering.border, len(ordering.border_rows)

        def with_diagonal(columns: Array, added: Array) -> Array:
            added = jnp.pad(added, ((0, len(columns) - len(added)), (0, 0)))
            raised = columns + DIAGONAL_ULPS * epsilon(added) * jnp.abs(columns) + added[:, None]
            return jnp.where(np.arange(columns.shape[1])[:, None] == 0, raised, columns)

        columns = entries[: self.band_size].reshape(-1, self.width, lanes)
        band = factorize_band(with_diagonal(columns, take(diagonal, ordering.band)))
        outside = entries[self.band_size :].reshape(length + border, border, lanes)
        image, corner = outside[:length], Band(outside[length:], band.inverses[:0])
        if border:
            image = forward(band, image)
            terms = image[:, :, None] * (image * band.inverses[:, None])[:, None]
            schur = outside[length:] - terms.sum(axis=0)
            # Row j, moved left by j places, is column j from the diagonal down.
            flat = jnp.pad(schur, ((0, border), (0, border), (0, 0))).reshape(-1, lanes)
            columns = jnp.pad(flat, ((0, 2 * border), (0, 0))).reshape(2 * border, -1, lanes)
            added = jnp.pad(take(diagonal, ordering.border_variables), ((num_rows, 0), (0, 0)))
            corner = factorize_band(with_diagonal(columns[:, :border], added))
        inverses = concatenate([band.inverses, corner.inverses])
        regular = jnp.all(jnp.isfinite(inverses) & (inverses != 0), axis=0)
        return Factor(band, image, corner), regular & (jnp.sum(inverses < 0, axis=0) == num_rows)

    def _solve(self, factor: Factor, top: Array, kept: Array) -> tuple[Array, Array]:
        ordering = self.ordering
        image, rest = forward(factor.band, take(top, ordering.band)), kept
        if ordering.border:
            rest = concatenate([kept, take(top, ordering.border_variables)])
            rest -= jnp.sum(factor.border * (image * factor.band.inverses)[:, None], axis=0)
            rest = backward(factor.corner, forward(factor.corner, rest))
            image -= jnp.sum(factor.border * rest, axis=1)
        both = concatenate([backward(factor.band, image), rest[len(kept) :]])
        return take(both, ordering.variable_places), rest[: len(kept)]


@functools.lru_cache(maxsize=4)
def _kernels(ordering: Ordering) -> _Columns | Blocks:
    return Blocks(ordering) if ordering.by_blocks else _Columns(ordering)


class BandedSystem:
    """The `System` for matrices that have an `Ordering`."""

    def __init__(
        self, ordering: Ordering, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array
    ) -> None:
        self.kernels, self.kept = _kernels(ordering), ordering.border_rows
        self.jacobian, self.primal, self.dual = jacobian, primal, dual
        self.entries = self.kernels.assemble(hessian.entries, jacobian.entries, dual)

    def blank(self) -> PyTree:
        shapes = jax.eval_shape(self.kernels.factorize, self.entries, self.primal)[0]
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

    def factorize(self, shift: Array) -> tuple[PyTree, Array]:
        return self.kernels.factorize(self.entries, self.primal + shift)

    def solve(self, factor: PyTree, top: Array, bottom: Array) -> tuple[Array, Array]:
        eliminated = ~np.isin(np.arange(len(bottom)), self.kept)
        top += self.jacobian.rmatvec(jnp.where(eliminated, bottom / self.dual, 0))
        dx, kept = self.kernels.solve(factor, top, take(bottom, self.kept))
        dy = (self.jacobian.matvec(dx) - bottom) / self.dual
        return dx, dy.at[self.kept].set(kept) if len(self.kept) else dy
