"""Sparse Jacobians and Hessians from a few directional derivatives, by colouring."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import concatenate, take
from jaxcon._linalg.matrix import Pattern, Sparse

T = TypeVar("T")
VectorFunction = Callable[[Array], Array]


def greedy_colours(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], symmetric: bool = False
) -> np.ndarray:
    """A colour for each column, so that those in one row differ (Curtis, Powell and Reid).

    In a `symmetric` pattern with its diagonal, colours above a row's own need not differ there,
    since their entries are read from the other triangle (Powell and Toint).
    """
    order = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1)).tolist()
    members, used, colours = rows[order].tolist(), [0] * shape[0], np.zeros(shape[1], int)
    read = [-1] * shape[0]  # Sets of colours are bits.
    for column in np.argsort(-np.diff(starts), kind="stable").tolist():
        own, taken = members[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= used[row] & read[row]
        lowest_free = ~taken & (taken + 1)
        for row in own:
            used[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
        if symmetric:
            read[column] = 2 * lowest_free - 1
    return colours


@dataclass(frozen=True)
class Compression:
    """How to recover one pattern's entries.

    Columns that share no row get one colour and one forward derivative. A full row would force a
    colour for each column, so the fullest rows are left out, and take a reverse derivative each.
    A symmetric pattern needs none, since its full columns give them.
    """

    pattern: Pattern
    symmetric: bool = False
    forward_only: bool = False

    @cached_property
    def full_rows(self) -> np.ndarray:
        if self.symmetric or self.forward_only:
            return np.zeros(0, int)
        counts = np.bincount(self.pattern.rows, minlength=self.pattern.shape[0])
        fullest = np.argsort(-counts, kind="stable")
        least_cost = np.arange(len(counts) + 1) + np.append(counts[fullest], 0)
        best = int(least_cost.argmin())
        return fullest[: best if 2 * least_cost[best] < least_cost[0] else 0]

    @cached_property
    def colours(self) -> np.ndarray:
        pattern = self.pattern
        if self.symmetric:
            diagonal = np.arange(pattern.shape[0])
            rows, columns = np.r_[pattern.rows, diagonal], np.r_[pattern.columns, diagonal]
            return greedy_colours(rows, columns, pattern.shape, symmetric=True)
        light = ~np.isin(pattern.rows, self.full_rows)
        return greedy_colours(pattern.rows[light], pattern.columns[light], pattern.shape)

    @property
    def num_colours(self) -> int:
        return int(self.colours.max(initial=0)) + 1

    @property
    def num_derivatives(self) -> int:
        return self.num_colours + len(self.full_rows)

    @cached_property
    def _sources(self) -> np.ndarray:
        """Where each entry lies among the forward derivatives, then the reverse ones."""
        rows, columns, (height, width) = self.pattern.rows, self.pattern.columns, self.pattern.shape
        if self.symmetric:
            mirrored = self.colours[columns] > self.colours[rows]
            rows, columns = np.where(mirrored, columns, rows), np.where(mirrored, rows, columns)
        rank = np.full(height, -1)
        rank[self.full_rows] = np.arange(len(self.full_rows))
        reverse = self.num_colours * height + rank[rows] * width + columns
        return np.where(rank[rows] < 0, self.colours[columns] * height + rows, reverse)

    def derivative(self, function: VectorFunction, x: Array) -> Sparse:
        return self.derivative_and_aux(lambda x: (function(x), None), x)[0]

    def derivative_and_aux(
        self, function: Callable[[Array], tuple[Array, T]], x: Array
    ) -> tuple[Sparse, T]:
        # The barrier keeps XLA from folding the seeds into constants, which takes seconds.
        colours = lax.optimization_barrier(jnp.asarray(self.colours, jnp.int32))
        seeds = jax.nn.one_hot(colours, self.num_colours, dtype=x.dtype, axis=0) + jnp.zeros_like(x)
        images, aux = jax.vmap(
            lambda seed: jax.jvp(function, (x,), (seed,), has_aux=True)[1:], out_axes=(0, None)
        )(seeds)
        parts = [images.ravel()]
        if len(self.full_rows):
            values, pull_back, _ = jax.vjp(function, x, has_aux=True)
            rows = lax.optimization_barrier(jnp.asarray(self.full_rows, jnp.int32))
            seeds = jax.nn.one_hot(rows, len(values), dtype=x.dtype) + jnp.zeros_like(values)
            parts.append(jax.vmap(pull_back)(seeds)[0].ravel())
        return Sparse(take(concatenate(parts), self._sources), self.pattern), aux
