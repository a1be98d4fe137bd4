"""Deciding for each of a script's functions whether JAX traces it or the host runs it."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import concatenate
from jaxcon._fronts.scipy.differences import Differences
from jaxcon._fronts.scipy.host import HostFunction
from jaxcon._fronts.scipy.side_effects import JITTED, arrays_in, state_of
from jaxcon._problem.traced import Traced
from jaxcon._programs.compilation import compiled
from jaxcon._programs.program import stage

# A traced function is the user's if their values agree this well: far above rounding, even
# after cancellation, and far below what a swallowed error or fresh noise would give.
_AGREEMENT = 1e-6


class Functions:
    """Those of one solve. `start` is within the bounds. Use it with `jax_enable_x64` set."""

    def __init__(self, start: np.ndarray, differences: Differences) -> None:
        self.start, self.differences = start, differences
        self.on_host: dict[str, HostFunction] = {}

    def add(
        self, name: str, function: Callable[..., Any], jac: Any, args: tuple[Any, ...]
    ) -> tuple[Callable[[Array], Array], int]:
        """`function(x, *args)` as a vector that JAX can differentiate, and its length."""
        if isinstance(function, JITTED):  # Its own cache would keep data of the wrong precision.
            function = inspect.unwrap(function, stop=lambda f: not isinstance(f, JITTED))
        _forget_single_precision((function, args))

        def traced(x: Array) -> Array:
            given = function(x, *args)
            values = jax.tree.leaves(given[0] if jac is True else given)
            if any(map(jnp.iscomplexobj, values)):
                raise TypeError(f"`{name}` must return real numbers.")
            return concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(v, float)) for v in values)])

        derivative = (lambda x: jac(x, *args)) if callable(jac) else (jac is True or None)
        host = HostFunction(name, lambda x: function(x, *args), derivative, self.differences)
        before = state_of((function, args))
        try:
            given = host.start(self.start)
        except Exception:  # It may be written for JAX's arrays alone, as with `x.at`.
            value = self._value_when_traced(traced)
            if value is None or not value.size:
                raise
            return traced, len(value)

        # A NumPy function that counts its calls or logs its points must see every one of them.
        is_pure = before is not None and before == state_of((function, args))
        uses_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(given))
        value = self._value_when_traced(traced) if is_pure or uses_jax else None
        expected = host.first_value
        if value is None or value.shape != expected.shape or not _agree(value, expected, uses_jax):
            self.on_host[name] = host
            return host.traceable(), len(expected)
        return traced, len(expected)

    def _value_when_traced(self, function: Callable[[Array], Array]) -> np.ndarray | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                staged = stage(lambda _, x: function(x), [], self.start, scalars=True)
        except Exception:  # NumPy, pandas and plain Python each refuse a tracer in their own way.
            return None
        return np.asarray(_evaluate(Traced.of(staged, []), self.start))

    def raise_any_error(self) -> None:
        for host in self.on_host.values():
            if host.error is not None:
                raise host.error


@compiled
def _evaluate(function: Traced, x: Any) -> Array:
    return function(x)


def _agree(traced: np.ndarray, own: np.ndarray, uses_jax: bool) -> bool:
    """Near zero there is no scale to go by, and a value may be all rounding."""
    slack = _AGREEMENT if uses_jax else _AGREEMENT**2
    return np.allclose(traced, own, rtol=_AGREEMENT, atol=slack, equal_nan=True)


def _forget_single_precision(source: Any) -> None:
    """JAX reuses its float32 copy of a NumPy array, even in float64, while any trace holds it.

    It cannot drop one copy, so all its caches are cleared, but only if such a copy is found.
    """

    def is_stale(array: np.ndarray) -> bool:
        copies = jax.make_jaxpr(lambda: jax.lax.neg(array))().consts
        return any(copy.dtype != array.dtype for copy in copies)

    if any(map(is_stale, (a for a in arrays_in(source) if a.dtype in (np.float64, np.int64)))):
        jax.clear_caches()
