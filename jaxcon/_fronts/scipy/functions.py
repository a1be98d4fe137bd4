"""Deciding for each of a script's functions whether JAX traces it or the host runs it.

Pickle walks the function's closure, the globals that it names, and all that those hold; nothing is
ever loaded. This decides only where a function runs. No result is kept on its word.
"""

import contextlib
import functools
import hashlib
import inspect
import io
import pickle
import sys
import warnings
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import concatenate
from jaxcon._fronts.scipy.host import Differences, HostFunction
from jaxcon._problem.traced import Traced
from jaxcon._programs.compilation import compiled
from jaxcon._programs.identity import digest
from jaxcon._programs.program import stage

T = TypeVar("T")
# A traced function is the user's if their values agree this well: far above rounding, even
# after cancellation, and far below what a swallowed error or fresh noise would give.
_AGREEMENT = 1e-6
_BESIDE = 1e-3  # They are compared this share of x to either side too, which shows their scale.
# How a function that is written for JAX's arrays alone, as with `x.at`, refuses NumPy's.
_NEEDS_JAX = AttributeError, jax.errors.JAXTypeError, jax.errors.JAXIndexError
# Users keep no data in these packages' globals.
_LIBRARIES = (sys.stdlib_module_names - {"__main__", "test"}) | {
    *("jax", "jaxlib", "jaxtyping", "numpy", "scipy", "pandas"),
    *("equinox", "flax", "lineax", "optax", "diffrax", "jaxcon"),
}
_MOST_OBJECTS = 20_000  # Beyond this many, the walk takes longer than a solve.
JITTED: Any = type(jax.jit(lambda: None))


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


def state_of(value: Any) -> bytes | None:
    """A digest of all that it can reach. None if pickle cannot see into some of that."""
    stream = io.BytesIO()
    try:
        _Describer(stream).dump(value)
    except Exception:  # Any object's own `__reduce__` may refuse, in its own way.
        return None
    return hashlib.sha1(stream.getbuffer(), usedforsecurity=False).digest()


def arrays_in(value: Any) -> list[np.ndarray]:
    """The NumPy arrays that it can read, through jitted functions too, as far as pickle can see."""
    collector = _Collector(io.BytesIO())
    with contextlib.suppress(Exception):
        collector.dump(value)
    return collector.arrays


class _Describer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self.count = 0

    def reducer_override(self, value: Any) -> Any:
        self.count += 1
        if self.count > _MOST_OBJECTS or isinstance(value, jax.core.Tracer):
            raise pickle.PicklingError
        state = None if value is object else self._state(value)
        # As state, which pickle writes after it has noted the object, so that cycles end.
        return NotImplemented if state is None else (object, (), state)

    def _state(self, value: Any) -> Any:
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return digest(value)
        if isinstance(value, FunctionType):
            return id(value.__code__), _surroundings(value)
        if isinstance(value, type):
            return id(value), None if _in_library(value.__module__) else _members(value)
        if isinstance(value, ModuleType):
            return value.__name__ if _in_library(value.__name__) else None
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, jax.Array | JITTED):  # JAX itself never traces a jit again.
            return id(value)
        return None


class _Collector(_Describer):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.arrays: list[np.ndarray] = []

    def _state(self, value: Any) -> Any:
        if type(value) is np.ndarray and not value.dtype.hasobject:
            self.arrays.append(value)
            return [len(self.arrays)]
        return [value.__wrapped__] if isinstance(value, JITTED) else super()._state(value)


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=4096)
def _names(code: CodeType) -> tuple[str, ...]:
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    return tuple(sorted(set(code.co_names).union(*nested)))


def _surroundings(function: FunctionType) -> list[Any]:
    names = _names(function.__code__)

    def named(scope: dict[str, Any], opened: tuple[ModuleType, ...]) -> dict[str, Any]:
        return {name: opened_up(scope[name], opened) for name in names if name in scope}

    def opened_up(value: Any, opened: tuple[ModuleType, ...] = ()) -> Any:
        """A user's module stands for those of its attributes that the code names."""
        if not isinstance(value, ModuleType) or _in_library(value.__name__):
            return value
        return None if value in opened else named(vars(value), (*opened, value))

    found = [opened_up(cell.cell_contents) for cell in function.__closure__ or ()]
    found += [function.__defaults__, function.__kwdefaults__]
    if not _in_library(function.__globals__.get("__name__")):
        found += [named(function.__globals__, ()), vars(function)]
    return found


def _members(kind: type) -> list[Any]:
    """A class's methods and attributes, without Python's own bookkeeping."""
    own = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [own, kind.__bases__]
