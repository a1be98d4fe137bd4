"""Sparse Jacobians and Hessians from a few directional derivatives, by colouring."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import concatenate
from jaxcon._linalg.matrix import Pattern, Sparse

VectorFunction = Callable[[Array], Array]


class Compression:
    """How to recover one pattern's entries.

    Columns that share no row get one colour and one forward derivative. A full row would force a
    colour for each column, so the fullest rows are left out, and take a reverse derivative each.
    """

    def __init__(self, pattern: Pattern) -> None:
        import asdex

        self.pattern = pattern
        counts = np.bincount(pattern.rows, minlength=pattern.shape[0])
        fullest = np.argsort(-counts, kind="stable")
        least_cost = np.arange(len(counts) + 1) + np.append(counts[fullest], 0)
        best = int(least_cost.argmin())
        self.full_rows = fullest[: best if 2 * least_cost[best] < least_cost[0] else 0]
        rank = np.full(len(counts), -1)
        rank[self.full_rows] = np.arange(len(self.full_rows))
        light = rank[pattern.rows] < 0
        self.colours, self.num_colours = np.zeros(pattern.shape[1], int), 1
        if light.any():
            rest = asdex.SparsityPattern.from_coo(
                pattern.rows[light], pattern.columns[light], pattern.shape
            )
            self.colours, self.num_colours = asdex.color_cols(rest)
        forward = self.colours[pattern.columns].astype(int) * len(counts) + pattern.rows
        reverse = rank[pattern.rows] * pattern.shape[1] + pattern.columns
        self.source = np.where(light, forward, self.num_colours * len(counts) + reverse)

    def derivative(self, function: VectorFunction, x: Array) -> Sparse:
        # The barrier keeps XLA from folding the seeds into constants, which takes seconds.
        colours = lax.optimization_barrier(jnp.asarray(self.colours, jnp.int32))
        seeds = jax.nn.one_hot(colours, self.num_colours, dtype=x.dtype, axis=0)
        parts = [jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,))[1])(seeds).ravel()]
        if len(self.full_rows):
            rows = lax.optimization_barrier(jnp.asarray(self.full_rows, jnp.int32))
            seeds = jax.nn.one_hot(rows, self.pattern.shape[0], dtype=x.dtype)
            parts.append(jax.vmap(jax.vjp(function, x)[1])(seeds)[0].ravel())
        return Sparse(concatenate(parts)[self.source], self.pattern)


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The compressions of a problem's constraint Jacobian and Lagrangian Hessian."""

    of_jacobian: Compression
    of_hessian: Compression
    second_order: bool  # If not, the Hessian's pattern was not looked for, and is empty.

    def jacobian(self, constraints: VectorFunction, x: Array) -> Sparse:
        return self.of_jacobian.derivative(constraints, x)

    def hessian(self, slope: VectorFunction, x: Array) -> Sparse:
        return self.of_hessian.derivative(slope, x)
