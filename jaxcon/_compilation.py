"""`jit` for whole solves: one executable for each distinct program, freed when no longer used."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend import core

P = ParamSpec("P")
T = TypeVar("T")

# XLA's older CPU emitters compile a solve's many tiny kernels 2.5 times sooner, and run as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# This many executables outlive their functions, for the next closure that has the same program.
_MOST_ORPHANS = 8
# A function that lives on may give ever new programs. Each executable takes about 25 MB.
_MOST_EXECUTABLES = 64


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


@dataclass
class _Executable:
    call: Callable[..., Any]
    origin: Origin | None = None

    @property
    def is_orphan(self) -> bool:
        return self.origin is None or not self.origin.is_alive


_executables: dict[Hashable, _Executable] = {}  # The most recently used comes last.
_lock = threading.Lock()


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """The function under `jit`, with all but arrays static. It must return only arrays.

    An argument's `origin`, if it has one, keeps the executable.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        static = tuple(None if _is_array(leaf) else (leaf,) for leaf in leaves)
        # JAX allows compiler options on an outermost jit only.
        key = (function, structure, static, _is_outermost() and _has_quick())
        with _lock:
            executable = _executables.pop(key, None) or _new_executable(*key)
            _executables[key] = executable
        if executable.is_orphan:
            executable.origin = next((arg.origin for arg in args if hasattr(arg, "origin")), None)
        arrays = list(filter(_is_array, leaves))
        with _mesh_of(arrays):
            results = executable.call(*arrays)
        # Waited for, so that errors are raised here, and solves that call the host cannot queue up.
        first = jax.tree.leaves(results)[0]
        if not isinstance(first, jax.core.Tracer):
            first.block_until_ready()
        return results

    return call


def _mesh_of(arrays: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """The mesh with explicit axes that any of the arrays lies on, if the caller has set none."""
    if jax.sharding.get_abstract_mesh().empty:
        for mesh in (jax.typeof(array).sharding.mesh for array in arrays):
            if mesh.explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) or hasattr(leaf, "aval")


def _new_executable(
    function: Callable[..., Any], structure: Any, static: tuple[Any, ...], quick: bool
) -> _Executable:
    orphans = [key for key, executable in _executables.items() if executable.is_orphan]
    for key in {*orphans[:-_MOST_ORPHANS], *list(_executables)[:-_MOST_EXECUTABLES]}:
        del _executables[key]

    def of_arrays(*arrays: Any) -> Any:
        supply = iter(arrays)
        args, kwargs = structure.unflatten(next(supply) if s is None else s[0] for s in static)
        return function(*args, **kwargs)

    of_arrays.__name__ = function.__name__
    options = _QUICK if quick else None
    return _Executable(jax.jit(of_arrays, compiler_options=options))


def is_staging() -> bool:
    """Whether operations are being recorded for a caller's `jit`, rather than run."""
    return not _is_outermost() and isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


def _is_outermost() -> bool:
    here = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == core.get_opaque_trace_state()


@functools.cache
def _has_quick() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def on_one_device() -> bool:
    """A mesh of one device types its arrays as one of several does."""
    return jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty


def on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and on_one_device()
