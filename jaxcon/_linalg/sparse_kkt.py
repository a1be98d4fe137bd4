"""The KKT system through a sparse LDLᵀ factorisation with inertia, on the host."""

import functools
import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import add_at, concatenate, take, varying_like
from jaxcon._linalg import host_ldl
from jaxcon._linalg.foreign import leave_at_exit, registered
from jaxcon._linalg.matrix import Pattern, Sparse
from jaxcon._platform import for_cpu

# Eliminating a row fills a square of the Hessian. That of a longer row costs more than it saves.
_LONGEST_ELIMINATED = 8


class _Structure:
    """The lower triangle of the matrix that is factorised, and the place in it of each term."""

    def __init__(self, hessian: Pattern, jacobian: Pattern, num_slacks: int) -> None:
        height, size = jacobian.shape
        short = np.bincount(jacobian.rows, minlength=height) <= _LONGEST_ELIMINATED
        self.eliminated = short & (np.arange(height) >= height - num_slacks)
        self.kept = np.flatnonzero(~self.eliminated)
        order, places = size + len(self.kept), size + np.cumsum(~self.eliminated) - 1
        self.triangle = np.flatnonzero(hessian.rows >= hessian.columns)
        self.border = np.flatnonzero(~self.eliminated[jacobian.rows])
        self.pairs = first, second = jacobian.pairs(self.eliminated)
        parts = [
            (hessian.rows[self.triangle], hessian.columns[self.triangle]),
            (places[jacobian.rows[self.border]], jacobian.columns[self.border]),
            (jacobian.columns[first], jacobian.columns[second]),
            (np.arange(order), np.arange(order)),
        ]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
        keys, slots = np.unique(columns * order + rows, return_inverse=True)
        self.slots, self.primal_slots = slots, slots[len(slots) - order :][:size]
        starts = np.searchsorted(keys // order, np.arange(order + 1))
        key = np.frombuffer(hashlib.sha256(np.append(keys, order).tobytes()).digest(), np.uint32)
        self.pattern = key, starts.astype(np.int32), (keys % order).astype(np.int32)


_structure = functools.lru_cache(maxsize=4)(_Structure)


class SparseSystem:
    """The `System` for sparse matrices. Its factor is the matrix itself, whole.

    The last `num_slacks` rows have slacks, which keep their `dual` away from zero. So the short
    ones are eliminated first, as `CondensedSystem` does with all.
    """

    def __init__(
        self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array, num_slacks: int = 0
    ) -> None:
        own = self.structure = _structure(hessian.pattern, jacobian.pattern, num_slacks)
        self.jacobian, self.dual, (first, second) = jacobian, dual, own.pairs
        products = take(jacobian.entries, first) * take(jacobian.entries, second)
        terms = [
            take(hessian.entries, own.triangle),
            take(jacobian.entries, own.border),
            products * take(1 / dual, jacobian.pattern.rows[first]),
            primal,
            -take(dual, own.kept),
        ]
        self.entries = add_at(len(own.pattern[2]), own.slots, concatenate(terms))

    def blank(self) -> Array:
        return jnp.full_like(self.entries, jnp.nan)

    def factorize(self, shift: Array) -> tuple[Array, Array]:
        own = self.structure
        entries = add_at(
            self.entries, own.primal_slots, jnp.broadcast_to(shift, len(own.primal_slots))
        )
        counts = _on_host(host_ldl.inertia, jnp.zeros(2, jnp.int32), *own.pattern, entries)
        return entries, (counts[0] == len(own.primal_slots)) & (counts[1] == len(own.kept))

    def solve(self, factor: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        own, condensed = self.structure, self.structure.eliminated.any()
        if condensed:
            top += self.jacobian.rmatvec(jnp.where(own.eliminated, bottom / self.dual, 0))
        right = concatenate([top, take(bottom, own.kept)])
        dx, kept = jnp.split(
            _on_host(host_ldl.solve, right, *own.pattern, factor, right), [len(top)]
        )
        if not condensed:
            return dx, kept
        dy = jnp.where(own.eliminated, (self.jacobian.matvec(dx) - bottom) / self.dual, 0)
        return dx, add_at(dy, own.kept, kept)


def _on_host(function: Callable[..., np.ndarray], like: Array, *given: Array | np.ndarray) -> Array:
    leave_at_exit()
    arrays = varying_like(list(map(jnp.asarray, given)), given)
    if for_cpu():
        result = jax.ShapeDtypeStruct(like.shape, like.dtype)
        call = jax.ffi.ffi_call(registered(function), result, vmap_method="expand_dims")
        return varying_like(call(*arrays), given)

    # `jax.enable_x64` holds for one thread, and a callback on another would round doubles.
    def as_words(array: Array) -> Array:
        return lax.bitcast_convert_type(array, jnp.uint32).ravel()

    def on_words(*words: Array) -> np.ndarray:
        typed = (np.ascontiguousarray(w).view(t) for w, t in zip(words, types, strict=True))
        return function(*typed).view(np.uint32)

    types, result = [array.dtype for array in arrays], jax.eval_shape(as_words, like)
    words = jax.pure_callback(on_words, result, *map(as_words, arrays), vmap_method="expand_dims")
    return lax.bitcast_convert_type(words.reshape(len(like), -1), like.dtype).reshape(like.shape)
