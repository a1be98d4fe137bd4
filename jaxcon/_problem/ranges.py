"""Constraints with two sides."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxcon._arrays import PyTree
from jaxcon._problem.layout import broadcast_prefix


class Sides(NamedTuple):
    """Something for each side of `between`, such as its multipliers. A side left out is None."""

    lower: PyTree
    upper: PyTree


class _Between(eqx.Module):
    lower: PyTree
    function: Callable[..., PyTree]
    upper: PyTree

    def __call__(self, x: PyTree, *args: Any) -> Sides:
        values = jax.tree.map(lambda leaf: 1.0 * jnp.asarray(leaf), self.function(x, *args))
        leaves, structure = jax.tree.leaves(values), jax.tree.structure(values)
        lower = broadcast_prefix(self.lower, values, -np.inf, "`between`'s `lower`")
        upper = broadcast_prefix(self.upper, values, np.inf, "`between`'s `upper`")
        for low, high in zip(lower, upper, strict=True):
            if isinstance(low, np.ndarray) and isinstance(high, np.ndarray) and np.any(low > high):
                raise ValueError("`between` has a `lower` above its `upper`.")

        def rows(limits: list[Any], sign: int) -> PyTree:
            pairs = zip(leaves, limits, strict=True)
            return jax.tree.unflatten(structure, [sign * (a - b.astype(a.dtype)) for a, b in pairs])

        below = None if self.lower is None else rows(lower, -1)
        return Sides(below, None if self.upper is None else rows(upper, 1))


def between(lower: PyTree, function: Callable[..., PyTree], upper: PyTree) -> Callable[..., Sides]:
    """The constraint `lower ≤ function(x, *args) ≤ upper`, which evaluates the function once.

    Pass it as `inequality`, alone or in a list or dict. Its multipliers have the fields `lower` and
    `upper`, each shaped like the function's output.

    Args:
        lower: None, a scalar, or a pytree (or a prefix of one) like the output. -∞ is no limit.
        function: `function(x, *args)`, any pytree.
        upper: Likewise.

    Example:
        >>> ring = jaxcon.between(1, lambda x: x @ x, 4)
        >>> solution = jaxcon.minimize(jnp.sum, jnp.ones(2), inequality=ring)
        >>> print(solution.x.round(3), f"{solution.multipliers.inequality.upper:.3f}")
        [-1.414 -1.414] 0.354
    """
    if not callable(function):
        raise TypeError(
            f"`between` takes (lower, function, upper), but got a {type(function).__name__} second."
        )
    return _Between(lower, function, upper)
