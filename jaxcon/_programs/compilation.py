"""How whole solves are run: one executable for each distinct program, freed when no longer used."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import numpy as np

from jaxcon._platform import for_cpu, is_outermost, is_staging, outermost_jit
from jaxcon._programs.interpreter.call import Interpretation
from jaxcon._programs.program import own_settings, setting
from jaxcon._programs.values import Value

T = TypeVar("T")
Compile: TypeAlias = bool | Literal["auto"]

# This many executables outlive their functions, for the next closure that has the same program.
_MOST_ORPHANS = 8
# A function that lives on may give ever new programs. Each executable takes about 25 MB.
_MOST_EXECUTABLES = 64
_MOST_SHAPES = 8  # Of its arguments, for which an executable keeps an interpretation.
# These change what `jit` does, and the interpreter would not follow them.
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"


class Origin:
    """Weak links to the functions that keep an executable alive. It is no part of a program."""

    def __init__(self, functions: Iterable[Any] = ()) -> None:
        self._links = []
        for function in functions:
            with contextlib.suppress(TypeError):  # Not every object can be linked to.
                self._links.append(weakref.ref(getattr(function, "__self__", function)))

    @property
    def is_alive(self) -> bool:
        return all(link() is not None for link in self._links)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0


class _Executable:
    """A function of arrays alone: for a `jit` or a transformation, or to be interpreted."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.call: Any = jax.jit(function)
        self.origin: Origin | None = None
        self._function = function
        self._interpretation = functools.lru_cache(_MOST_SHAPES)(Interpretation)

    @property
    def is_orphan(self) -> bool:
        return self.origin is None or not self.origin.is_alive

    @functools.cached_property
    def _alone(self) -> Callable[..., Any]:
        return outermost_jit(self._function)

    def run(self, arrays: list[Any], compile: Compile) -> Any:
        if compile is not True and _can_interpret(arrays):
            traced = self.call.trace(*arrays)
            jaxpr = traced.jaxpr
            uses_named_axis = any(hasattr(effect, "name") for effect in jaxpr.effects)
            if not (uses_named_axis or any(isinstance(c, jax.core.Tracer) for c in jaxpr.consts)):
                results = self._interpretation(jaxpr, compile == "auto")(*arrays)
                return jax.tree.unflatten(traced.out_tree, results)
        with _mesh_of(arrays):
            results = (self._alone if is_outermost() else self.call)(*arrays)
        # Waited for, so that errors are raised here, and solves that call the host cannot queue up.
        first = jax.tree.leaves(results)[0]
        if not isinstance(first, jax.core.Tracer):
            first.block_until_ready()
        return results


_executables: dict[Hashable, _Executable] = {}  # The most recently used comes last.
_lock = threading.Lock()


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """The function as one program, with all but arrays static. It must return only arrays.

    It gains the keyword `compile`, which `minimize` describes. An argument's `origin`, if it has
    one, keeps the executable.
    """

    @functools.wraps(function)
    def call(*args: Any, compile: Compile = "auto") -> T:
        leaves, structure = jax.tree.flatten(args)
        static = tuple(None if _is_array(leaf) else (leaf,) for leaf in leaves)
        key = function, structure, static, for_cpu()
        with _lock:
            executable = _executables.pop(key, None) or _new_executable(*key[:3])
            _executables[key] = executable
        if executable.is_orphan:
            executable.origin = next((arg.origin for arg in args if hasattr(arg, "origin")), None)
        return executable.run(list(filter(_is_array, leaves)), compile)

    return call


def _can_interpret(arrays: list[Any]) -> bool:
    """Whether they are plain arrays for this machine's first CPU, and no `jit` is around them."""
    if jax.default_backend() != "cpu" or any(map(setting, _DEBUGGING)) or is_staging():
        return False
    if setting("jax_default_device") not in (None, "cpu", jax.local_devices()[0]):
        return False
    kinds = list(map(jax.typeof, arrays))
    return jax.sharding.get_abstract_mesh().empty and all(
        Value.typed(kind).dtype is not None and kind.sharding.mesh.empty for kind in kinds
    )


def _mesh_of(arrays: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """The mesh that any of the arrays lies on, if the caller has set none."""
    if jax.sharding.get_abstract_mesh().empty:
        for mesh in (jax.typeof(array).sharding.mesh for array in arrays):
            if mesh.explicit_axes or mesh.size > 1:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) or hasattr(leaf, "aval")


def _new_executable(
    function: Callable[..., Any], structure: Any, static: tuple[Any, ...]
) -> _Executable:
    orphans = [key for key, executable in _executables.items() if executable.is_orphan]
    for key in {*orphans[:-_MOST_ORPHANS], *list(_executables)[:-_MOST_EXECUTABLES]}:
        del _executables[key]

    @own_settings()
    def of_arrays(*arrays: Any) -> Any:
        supply = iter(arrays)
        return function(*structure.unflatten(next(supply) if s is None else s[0] for s in static))

    of_arrays.__name__ = function.__name__
    return _Executable(of_arrays)
