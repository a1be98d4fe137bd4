"""Deciding for each of a script's functions whether JAX traces it or the host runs it."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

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

T = TypeVar("T")
# A traced function is the user's if their values agree this well: far above rounding, even
# after cancellation, and far below what a swallowed error or fresh noise would give.
_AGREEMENT = 1e-6
_BESIDE = 1e-3  # They are compared this share of x to either side too, which shows their scale.
# How a function that is written for JAX's arrays alone, as with `x.at`, refuses NumPy's.
_NEEDS_JAX = AttributeError, jax.errors.JAXTypeError, jax.errors.JAXIndexError


class NotAsTraced(Exception):
    """A function that was traced gives other values as NumPy runs it."""


def checked(solve: Callable[[bool], T]) -> T:
    """`solve(may_trace)`; and again with all on the host, if NumPy disputes a traced answer."""
    with contextlib.suppress(NotAsTraced):
        return solve(True)
    return solve(False)


class Functions:
    """Those of one solve. `start` is within the bounds. Use it with `jax_enable_x64` set."""

    def __init__(self, start: np.ndarray, differences: Differences, may_trace: bool) -> None:
        self.start, self.differences, self.may_trace = start, differences, may_trace
        self.on_host: dict[str, HostFunction] = {}
        self.traced: dict[str, tuple[HostFunction, Traced, bool]] = {}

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
        except _NEEDS_JAX:
            own = self._as_traced(traced)
            if own is None or not (size := len(_evaluate(own, self.start))):
                raise
            return traced, size

        # A NumPy function that counts its calls or logs its points must see every one of them.
        is_pure = before is not None and before == state_of((function, args))
        uses_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(given))
        own = self._as_traced(traced) if self.may_trace and (is_pure or uses_jax) else None
        if own is None or not self._agree(host, own, uses_jax, self.start):
            self.on_host[name] = host
            return host.traceable(), len(host.first_value)
        self.traced[name] = host, own, uses_jax
        return traced, len(host.first_value)

    def _as_traced(self, function: Callable[[Array], Array]) -> Traced | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                staged = stage(lambda _, x: function(x), [], self.start, scalars=True)
        except Exception:  # NumPy, pandas and plain Python each refuse a tracer in their own way.
            return None
        return Traced.of(staged, [])

    def _agree(self, host: HostFunction, traced: Traced, uses_jax: bool, x: np.ndarray) -> bool:
        sizes = np.fmax(np.abs(x), np.where(self.start == 0, 1, np.abs(self.start)))
        move, box = _BESIDE * sizes * np.sin(1 + np.arange(len(x)) ** 2), self.differences
        points = [x, *np.clip([x + move, x - move], box.lower, box.upper)]
        found = np.array([_evaluate(traced, point) for point in points])
        try:
            with np.errstate(all="ignore"):
                own = np.array(list(map(host.value, points)))
        except Exception:  # The solve on the host raises it, if it goes there.
            return False
        scale = np.abs(np.nan_to_num(own, posinf=0, neginf=0)).max(axis=0)
        slack = _AGREEMENT * (scale + uses_jax)  # JAX may have computed in single precision.
        return found.shape == own.shape and np.allclose(found, own, 0, slack, equal_nan=True)

    def confirm(self, *points: Any) -> None:
        """A tracer can make a function take another path, as into an `except`, at any point."""
        for x in (np.array(point) for point in points if np.isfinite(point).all()):
            if not all(self._agree(*own, x) for own in self.traced.values()):
                raise NotAsTraced

    def raise_any_error(self) -> None:
        for host in self.on_host.values():
            if host.error is not None:
                raise host.error


@compiled
def _evaluate(function: Traced, x: Any) -> Array:
    return function(x)


def _forget_single_precision(source: Any) -> None:
    """JAX reuses its float32 copy of a NumPy array, even in float64, while any trace holds it.

    It cannot drop one copy, so all its caches are cleared, but only if such a copy is found.
    """

    def is_stale(array: np.ndarray) -> bool:
        copies = jax.make_jaxpr(lambda: jax.lax.neg(array))().consts
        return any(copy.dtype != array.dtype for copy in copies)

    if any(map(is_stale, (a for a in arrays_in(source) if a.dtype in (np.float64, np.int64)))):
        jax.clear_caches()
