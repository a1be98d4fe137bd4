"""A band with a border, factorised by block cyclic reduction, whose depth is logarithmic.

Cut into blocks as wide as the band, the matrix is block tridiagonal. Each level eliminates every
other block at once, and leaves such a matrix of half the length. That is a Cholesky factorisation
in the order of nested dissection: as stable as the band's own, with the same inertia, and about
eight times its arithmetic, in a few wide kernels for each level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import add_at, concatenate, take, varying_like
from jaxcon._linalg.cholesky import with_diagonal
from jaxcon._linalg.matrix import product
from jaxcon._linalg.ordering import Ordering


class Pivots(NamedTuple):
    """Blocks, each as L diag(signs) Lᵀ."""

    lower: Array
    signs: Array

    def divide(self, right: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times a matrix for each block."""
        return lax.linalg.triangular_solve(
            self.lower, right, left_side=True, lower=True, transpose_a=transposed
        )


class Level(NamedTuple):
    pivots: Pivots
    images: Array  # L⁻¹ times each block's couplings: to the one before, the next, and the border.


class Factor(NamedTuple):
    levels: list[Level]
    corner: Pivots


def _definite(blocks: Array) -> Pivots:
    lower = lax.linalg.cholesky(blocks, symmetrize_input=False)
    return Pivots(lower, jnp.ones_like(lower[..., 0]))


def _indefinite(blocks: Array) -> Pivots:
    """A column at a time, with no pivoting. It reads the lower triangles alone."""
    index = jnp.arange(blocks.shape[-1])

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        column = jnp.where(index >= j, lax.dynamic_index_in_dim(rest, j, -1, keepdims=False), 0)
        pivot = lax.dynamic_index_in_dim(column, j, -1)
        column, sign = column * lax.rsqrt(jnp.abs(pivot)), jnp.sign(pivot)
        return rest - (sign * column)[..., None] * column[..., None, :], (column, sign[..., 0])

    columns, signs = lax.scan(eliminate, blocks, index)[1]
    return Pivots(jnp.moveaxis(columns, 0, -1), jnp.moveaxis(signs, 0, -1))


def _resized(blocks: Array, count: int, before: int = 0) -> Array:
    """`count` blocks, after as many of zeros as come `before`; and zeros once they run out."""
    padding = [(before, count - before - len(blocks), 0)] + [(0, 0, 0)] * (blocks.ndim - 1)
    return lax.pad(blocks, np.zeros((), blocks.dtype), padding)


class Blocks:
    """The steps for one ordering. Each row of the band is stored with the block before its own."""

    def __init__(self, ordering: Ordering) -> None:
        self.ordering, self.width, self.border = ordering, ordering.block_width, ordering.border
        self.length = len(ordering.band)
        self.padded = self.length + -self.length % self.width
        self.stride = 2 * self.width + self.border
        self.factorize, self.solve = jax.jit(self._factorize), jax.jit(self._solve)

    def assemble(self, hessian: Array, jacobian: Array, dual: Array) -> Array:
        width, length, border = self.width, self.length, self.border
        terms, low, high = zip(*self.ordering.terms(hessian, jacobian, dual), strict=True)
        low, high = np.concatenate(low), np.concatenate(high)
        slots = np.select(
            [high < length, low < length],
            [
                high * self.stride + low - (high // width - 1) * width,
                low * self.stride + 2 * width + high - length,
            ],
            self.padded * self.stride + (high - length) * border + low - length,
        )
        return add_at(self.padded * self.stride + border**2, slots, concatenate(terms))

    def _factorize(self, entries: Array, diagonal: Array) -> tuple[Factor, Array]:
        ordering, width, num_rows = self.ordering, self.width, len(self.ordering.border_rows)
        rows, corner = jnp.split(entries, [self.padded * self.stride])
        before, own, outside = jnp.split(
            rows.reshape(-1, width, self.stride), [width, 2 * width], 2
        )
        added = take(diagonal, ordering.band)
        added = jnp.pad(added, (0, self.padded - self.length), constant_values=1)
        own = with_diagonal(own, added.reshape(-1, width))
        corner = corner.reshape(self.border, self.border)

        # Only a row of the border can make up for a negative pivot in the band.
        decompose, levels = _indefinite if num_rows else _definite, []
        back, on, out = slice(width), slice(width, 2 * width), slice(2 * width, None)
        while len(own):
            pivots, kept = decompose(own[::2]), len(own) // 2
            after = _resized(before[1::2], len(own) - kept).mT
            images = pivots.divide(jnp.concatenate([before[::2], after, outside[::2]], axis=2))
            levels.append(Level(pivots, images))
            gram = product(images.mT, pivots.signs[..., None] * images)
            earlier, later = gram[:kept, on], _resized(gram[1:, back], kept)
            own = own[1::2] - earlier[..., on] - later[..., back]
            before, outside = -earlier[..., back], outside[1::2] - (earlier + later)[..., out]
            corner -= gram[:, out, out].sum(axis=0)

        last = Pivots(corner, jnp.zeros_like(diagonal, shape=0))
        if self.border:
            added = jnp.pad(take(diagonal, ordering.border_variables), (num_rows, 0))
            last = _indefinite(with_diagonal(corner, added))
        every = [level.pivots for level in levels] + [last] * (self.border > 0)
        # A failure shows in the last pivot of its block.
        ends = concatenate([pivots.lower[..., -1, -1].ravel() for pivots in every])
        negatives = jnp.sum(concatenate([pivots.signs.ravel() for pivots in every]) < 0)
        regular = jnp.all(jnp.isfinite(ends) & (ends != 0))
        return varying_like(Factor(levels, last), entries), regular & (negatives == num_rows)

    def _solve(self, factor: Factor, top: Array, kept: Array) -> tuple[Array, Array]:
        ordering, width = self.ordering, self.width
        right = _resized(take(top, ordering.band), self.padded).reshape(-1, width)
        rest, halves = concatenate([kept, take(top, ordering.border_variables)]), []
        for pivots, images in factor.levels:
            halves.append(pivots.divide(right[::2, :, None]))
            spread = jnp.sum(images * (pivots.signs[..., None] * halves[-1]), axis=1)
            back, on, out = jnp.split(spread, [width, 2 * width], axis=1)
            count = len(right) // 2
            right = right[1::2] - on[:count] - _resized(back[1:], count)
            rest -= out.sum(axis=0)
        if self.border:
            corner = factor.corner
            rest = corner.divide(corner.signs[:, None] * corner.divide(rest[:, None]), True)[:, 0]

        found = right
        for (pivots, images), half in zip(factor.levels[::-1], halves[::-1], strict=True):
            count = len(half)
            beside = _resized(found, count, before=1), _resized(found, count)
            known = jnp.hstack([*beside, jnp.broadcast_to(rest, (count, self.border))])
            left = half - jnp.sum(images * known[:, None], axis=2, keepdims=True)
            own = pivots.divide(pivots.signs[..., None] * left, True)[..., 0]
            found = jnp.hstack([own, beside[1]]).reshape(-1, width)[: count + len(found)]
        both = concatenate([found.ravel()[: self.length], rest[len(kept) :]])
        return take(both, ordering.variable_places), rest[: len(kept)]
