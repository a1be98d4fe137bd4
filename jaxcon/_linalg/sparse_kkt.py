"""The KKT system through a sparse LDLᵀ factorisation with inertia, on the host."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._linalg.matrix import Pattern, Sparse


class _HostSolver:
    """FERAL, on the lower triangle of one pattern, analysed once.

    Every call is given the matrix, so it is a pure function. The stored factor is only a cache.
    """

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        import feral

        self.num_rows, size = jacobian.shape
        self.order = order = size + self.num_rows
        self.triangle = np.flatnonzero(hessian.rows >= hessian.columns)
        diagonal = np.arange(order)
        rows = np.concatenate([hessian.rows[self.triangle], jacobian.rows + size, diagonal])
        columns = np.concatenate([hessian.columns[self.triangle], jacobian.columns, diagonal])
        keys, self.slots = np.unique(columns * order + rows, return_inverse=True)
        starts = np.searchsorted(keys // order, np.arange(order + 1))
        self.matrix = feral.CscMatrix(order, starts, keys % order, np.ones(len(keys)))
        self.solver = feral.Solver(parallel=False)
        self.error = feral.FeralError
        self.lock = threading.Lock()
        self.entries = np.zeros(0)
        self.negative: int | None = None

    def _refresh(self, entries: np.ndarray) -> None:
        if np.array_equal(entries, self.entries):
            return
        self.entries, self.negative = entries.copy(), None
        if np.isfinite(entries).all():
            self.matrix.set_values(np.bincount(self.slots, entries))
            try:
                inertia = self.solver.factor(self.matrix)[1]
            except self.error:
                return
            if inertia is not None:
                self.negative = inertia.n_neg

    def has_right_inertia(self, entries: Array) -> np.ndarray:
        with self.lock:
            self._refresh(np.asarray(entries))
            return np.asarray(self.negative == self.num_rows)

    def solve(self, entries: Array, right: Array) -> np.ndarray:
        with self.lock:
            self._refresh(np.asarray(entries))
            vector = np.asarray(right, float)
            if self.negative is None or not np.isfinite(vector).all():
                return np.full(self.order, np.nan, right.dtype)
            return self.solver.solve(vector).astype(right.dtype)


_host_solver = functools.lru_cache(maxsize=4)(_HostSolver)


class SparseSystem:
    """The `System` for sparse matrices."""

    def __init__(self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array) -> None:
        self.host = _host_solver(hessian.pattern, jacobian.pattern)
        self.off_diagonal = (hessian.entries[self.host.triangle], jacobian.entries)
        self.primal, self.dual = primal, dual

    def blank(self) -> Array:
        return jnp.zeros(len(self.host.slots), self.primal.dtype)

    def factorize(self, shift: Array) -> tuple[Array, Array]:
        entries = jnp.concatenate([*self.off_diagonal, self.primal + shift, -self.dual])
        flag = jax.ShapeDtypeStruct((), bool)
        ok = jax.pure_callback(self.host.has_right_inertia, flag, entries, vmap_method="sequential")
        return entries, ok

    def solve(self, factor: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        right = jnp.concatenate([top, bottom])
        shape = jax.ShapeDtypeStruct(right.shape, right.dtype)
        both = jax.pure_callback(self.host.solve, shape, factor, right, vmap_method="sequential")
        return both[: len(top)], both[len(top) :]
