"""Whether a call has changed anything that a function can reach, as one that counts calls does.

Pickle walks the function's closure, the globals that it names, and all that those hold; nothing is
ever loaded. This decides only where a function runs. No result is kept on its word.
"""

import contextlib
import functools
import hashlib
import io
import pickle
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxcon._programs.identity import digest

# Users keep no data in these packages' globals.
_LIBRARIES = (sys.stdlib_module_names - {"__main__", "test"}) | {
    *("jax", "jaxlib", "jaxtyping", "numpy", "scipy", "pandas"),
    *("equinox", "flax", "lineax", "optax", "diffrax", "jaxcon"),
}
_MOST_OBJECTS = 20_000  # Beyond this many, the walk takes longer than a solve.
JITTED: Any = type(jax.jit(lambda: None))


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
