"""Convex nonsmooth terms, each with its proximal operator."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, Scalar, ratio
from jaxcon._problem.bounds import compact
from jaxcon._problem.box import AbstractRegularizer
from jaxcon._problem.layout import broadcast_prefix, is_number, is_number_list
from jaxcon._steps.spectral_sets import shrink_singular_values


class Regularizer(AbstractRegularizer):
    """Your own convex regulariser, from its value and its proximal operator.

    Args:
        value: `value(x)` is r(x).
        prox: `prox(x, step_size)` is the u that minimises ½‖u − x‖² + step_size · r(u). JAX
            must be able to differentiate it.
        separable: Whether r is a sum over single entries. Only then may it go with bounds.
    """

    _value: Callable[[PyTree], Array]
    _prox: Callable[[PyTree, Scalar], PyTree]
    _separable: bool = eqx.field(static=True)

    def __init__(
        self,
        value: Callable[[PyTree], Array],
        prox: Callable[[PyTree, Scalar], PyTree],
        separable: bool = False,
    ) -> None:
        if not (callable(value) and callable(prox)):
            raise TypeError(
                "`value` and `prox` must be functions: value(x) and prox(x, step_size)."
            )
        self._value, self._prox, self._separable = value, prox, separable

    def value(self, x: PyTree) -> Array:
        value = jnp.asarray(self._value(x))
        if value.ndim:
            raise ValueError(
                f"The regulariser's `value` must be a scalar, not shape {value.shape}."
            )
        return value

    def prox(self, x: PyTree, step_size: Scalar) -> PyTree:
        result = self._prox(x, step_size)
        if jax.tree.map(jnp.shape, result) != jax.tree.map(jnp.shape, x):
            raise ValueError("The regulariser's `prox` must return a pytree shaped like x.")
        return result

    def _couples(self, x: PyTree) -> list[bool]:
        return [not self._separable] * len(jax.tree.leaves(x))


class _Leafwise(AbstractRegularizer):
    """A sum over the leaves of x. A leaf whose weight is None or a Python 0 is left alone."""

    weight: PyTree

    @abc.abstractmethod
    def _leaf_value(self, leaf: Array, weight: Array) -> Array: ...

    @abc.abstractmethod
    def _leaf_prox(self, leaf: Array, threshold: Array) -> Array: ...

    def _weights(self, x: PyTree) -> list[Array | None]:
        marked = _per_leaf(jax.tree.map(lambda _: 1.0, self.weight), x)
        pairs = zip(_per_leaf(self.weight, x), marked, jax.tree.leaves(x), strict=True)
        return [_spread(w, leaf) if compact(mark).any() else None for w, mark, leaf in pairs]

    def value(self, x: PyTree) -> Array:
        pairs = list(zip(jax.tree.leaves(x), self._weights(x), strict=True))
        zero = jnp.zeros((), pairs[0][0].dtype)
        return sum((self._leaf_value(leaf, w) for leaf, w in pairs if w is not None), zero)

    def prox(self, x: PyTree, step_size: Scalar) -> PyTree:
        leaves, structure = jax.tree.flatten(x)
        return jax.tree.unflatten(
            structure,
            [
                leaf if weight is None else self._leaf_prox(leaf, step_size * weight)
                for leaf, weight in zip(leaves, self._weights(x), strict=True)
            ],
        )

    def _couples(self, x: PyTree) -> list[bool]:
        return [weight is not None for weight in self._weights(x)]


class L1(_Leafwise):
    """r(x) = Σ weightᵢ |xᵢ|, for exact zeros.

    Args:
        weight: A scalar, or a pytree (or a prefix of one) like x. Zero leaves a variable free.
    """

    def __init__(self, weight: PyTree) -> None:
        self.weight = _read_weight(weight)

    def _leaf_value(self, leaf: Array, weight: Array) -> Array:
        return jnp.sum(weight * jnp.abs(leaf))

    def _leaf_prox(self, leaf: Array, threshold: Array) -> Array:
        return jnp.where(jnp.abs(leaf) < threshold, 0, leaf - threshold * jnp.sign(leaf))

    def _couples(self, x: PyTree) -> list[bool]:
        return [False] * len(jax.tree.leaves(x))


class ElasticNet(AbstractRegularizer):
    """r(x) = Σ l1ᵢ |xᵢ| + ½ Σ l2ᵢ xᵢ².

    Args:
        l1: A scalar, or a pytree (or a prefix of one) like x.
        l2: The same.
    """

    _lasso: L1
    _ridge: PyTree

    def __init__(self, l1: PyTree, l2: PyTree) -> None:
        self._lasso, self._ridge = L1(l1), _read_weight(l2)

    def _ridges(self, x: PyTree) -> PyTree:
        weights = jax.tree.unflatten(jax.tree.structure(x), _per_leaf(self._ridge, x))
        return jax.tree.map(_spread, weights, x)

    def value(self, x: PyTree) -> Array:
        squares = jax.tree.map(lambda leaf, w: jnp.sum(w * leaf**2) / 2, x, self._ridges(x))
        return sum(jax.tree.leaves(squares), self._lasso.value(x))

    def prox(self, x: PyTree, step_size: Scalar) -> PyTree:
        shrunk = self._lasso.prox(x, step_size)
        return jax.tree.map(lambda leaf, w: leaf / (1 + step_size * w), shrunk, self._ridges(x))

    def _couples(self, x: PyTree) -> list[bool]:
        return self._lasso._couples(x)


class GroupLasso(_Leafwise):
    """r(x) = Σ weight · ‖group‖₂, for whole groups of exact zeros.

    Args:
        weight: A scalar, or a pytree (or a prefix of one) like x. An array of weights broadcasts
            against its leaf, and a group takes the mean of its entries' weights.
        axis: The axis or axes of each leaf that a group runs along: for a matrix, 0 makes the
            columns groups and 1 the rows. None makes each leaf one group.
        groups: In place of `axis`, a group number from 0 up for each entry of a penalised leaf.
    """

    axis: int | tuple[int, ...] | None = eqx.field(static=True)
    groups: Array | None

    def __init__(
        self, weight: PyTree, axis: int | tuple[int, ...] | None = None, groups: Any = None
    ) -> None:
        if axis is not None and groups is not None:
            raise ValueError("Give GroupLasso `axis` or `groups`, not both.")
        if groups is not None and not isinstance(groups, jax.core.Tracer):
            groups = np.asarray(groups)
            if groups.dtype.kind not in "iu" or groups.min(initial=0) < 0:
                raise ValueError("`groups` must hold integers, from 0 up.")
            groups = np.unique(groups, return_inverse=True)[1].reshape(groups.shape)
        self.weight, self.axis, self.groups = _read_weight(weight), axis, groups

    def _sum(self, values: Array) -> Array:
        """For each entry, the sum over its group."""
        if self.groups is None:
            if any(not -values.ndim <= a < values.ndim for a in np.ravel(self.axis or ())):
                raise ValueError(
                    f"GroupLasso's `axis` {self.axis} does not fit a leaf of shape {values.shape}. "
                    "Give that leaf a weight of 0."
                )
            return jnp.broadcast_to(jnp.sum(values, self.axis, keepdims=True), values.shape)
        if self.groups.shape != values.shape:
            raise ValueError(
                f"GroupLasso's `groups` has shape {self.groups.shape}, but a penalised leaf has "
                f"{values.shape}. Give other leaves a weight of 0."
            )
        return jnp.zeros(values.size, values.dtype).at[self.groups].add(values)[self.groups]

    def _norms(self, leaf: Array) -> Array:
        squares = self._sum(leaf**2)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)

    def _leaf_value(self, leaf: Array, weight: Array) -> Array:
        return jnp.sum(weight * self._norms(leaf) / self._sum(jnp.ones_like(leaf)))

    def _leaf_prox(self, leaf: Array, threshold: Array) -> Array:
        threshold = self._sum(threshold) / self._sum(jnp.ones_like(leaf))
        norms = self._norms(leaf)
        return jnp.where(norms < threshold, 0, leaf * (1 - ratio(threshold, norms)))


class NuclearNorm(_Leafwise):
    """r(x) = Σ weight · (the sum of a matrix's singular values), for low rank.

    Args:
        weight: A scalar, or a pytree (or a prefix of one) of scalars like x. Leaves that are not
            matrices need a weight of 0.
    """

    def __init__(self, weight: PyTree) -> None:
        self.weight = _read_weight(weight)
        if any(np.size(leaf) != 1 for leaf in jax.tree.leaves(self.weight)):
            raise ValueError("NuclearNorm's `weight` must hold scalars, one for each matrix.")

    def _leaf_value(self, leaf: Array, weight: Array) -> Array:
        return jnp.mean(weight) * jnp.linalg.svd(_matrix(leaf), compute_uv=False).sum()

    def _leaf_prox(self, leaf: Array, threshold: Array) -> Array:
        return shrink_singular_values(_matrix(leaf), jnp.mean(threshold))


def _matrix(leaf: Array) -> Array:
    if leaf.ndim != 2:
        raise ValueError(
            f"NuclearNorm needs matrices, but a leaf has shape {leaf.shape}. Give it a weight of 0."
        )
    return leaf


def _spread(weight: Array, leaf: Array) -> Array:
    """The weight in the leaf's shape, with no constant of that size in the program."""
    return jnp.broadcast_to(jnp.asarray(compact(weight), leaf.dtype), leaf.shape)


def _per_leaf(weight: PyTree, x: PyTree) -> list[Any]:
    return broadcast_prefix(weight, x, 0.0, "The regulariser's weight")


def _read_weight(weight: PyTree) -> PyTree:
    """Numbers as arrays, so that new weights need no compilation, and a Python 0 as None."""

    def read(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        if not (is_number(leaf) or is_number_list(leaf) or eqx.is_array(leaf)):
            return leaf
        values = np.asarray(leaf, float)
        if not np.all((values >= 0) & np.isfinite(values)):
            raise ValueError(f"A regulariser's weight must be finite and 0 or more, not {leaf}.")
        return None if is_number(leaf) and leaf == 0 else values

    def whole(node: Any) -> bool:  # A list with a 0 in it may be one weight for each leaf.
        return is_number_list(node) and not is_number(node[0])

    return jax.tree.map(read, weight, is_leaf=whole)
