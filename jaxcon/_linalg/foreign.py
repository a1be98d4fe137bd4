"""Calling Python from XLA on the CPU, and ending such calls before Python exits.

Unlike `jax.pure_callback`, it copies no array, keeps doubles on any thread, and leaves a program
that JAX's persistent cache will store, which in JAX 0.10 `buffer_callback` does not. The layouts
are those of `xla/ffi/api/c_api.h`, which only ever grow at their ends.

A jitted solve runs on XLA's threads, and may outlast the script. If one of them then calls into a
Python that is shutting down, the process hangs or aborts.
"""

import atexit
import contextlib
import ctypes
import functools
import math
import threading
from collections.abc import Callable
from ctypes import POINTER, c_int, c_int64, c_size_t, c_void_p
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

# The functions that XLA calls by these names, so that they can be called without it.
HOST_TARGETS: dict[str, Callable[..., np.ndarray]] = {}
_VERSION = (0, 3)  # Of the interface that these layouts are from.
_METADATA_QUERY, _INTERNAL_ERROR = 1, 13
_TYPES = {1: np.bool_, 4: np.int32, 8: np.uint32, 11: np.float32, 12: np.float64}
P = ParamSpec("P")
T = TypeVar("T")

# XLA orders each thread's work apart, and tells of none whose results were dropped. So other
# threads' solves count as over after this many seconds without a call, or this many such waits.
_QUIET, _MOST_WAITS = 0.2, 100

_exiting, _called = threading.Event(), threading.Event()
_under_way: set[int] = set()  # The threads that are in a call.


def _layout(**fields: Any) -> Any:
    return type("Layout", (ctypes.Structure,), {"_fields_": list(fields.items())})


_HEAD = {"struct_size": c_size_t, "extension": c_void_p}
_Version = _layout(**_HEAD, major=c_int, minor=c_int)
_Metadata = _layout(struct_size=c_size_t, version=_Version, traits=ctypes.c_uint32)
_Extension = _layout(struct_size=c_size_t, kind=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Failure = _layout(**_HEAD, message=ctypes.c_char_p, code=c_int)
_CreateError = ctypes.CFUNCTYPE(c_void_p, POINTER(_Failure))
_Api = _layout(**_HEAD, version=_Version, internal=c_void_p, create_error=_CreateError)
_Buffer = _layout(**_HEAD, dtype=c_int, data=c_void_p, rank=c_int64, shape=POINTER(c_int64))
_Buffers = _layout(**_HEAD, count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer)))
_Frame = _layout(
    **_HEAD, api=POINTER(_Api), context=c_void_p, stage=c_int, inputs=_Buffers, outputs=_Buffers
)
_handlers: list[Any] = []  # XLA keeps only their addresses.


def _views(buffers: Any) -> list[np.ndarray]:
    def view(buffer: Any) -> np.ndarray:
        shape = buffer.shape[: buffer.rank]
        dtype: np.dtype = np.dtype(_TYPES[buffer.dtype])
        memory: Any = ctypes.c_char * (math.prod(shape) * dtype.itemsize)
        return np.ndarray(shape, dtype, memory.from_address(buffer.data or 0))

    return [view(item.contents) for item in buffers.items[: buffers.count]]


@functools.cache
def registered(function: Callable[..., np.ndarray]) -> str:
    """The name of a target with one result. The function must not keep its arguments."""

    def handle(pointer: Any) -> int | None:
        frame = pointer.contents
        extension = frame.extension and _Extension.from_address(frame.extension)
        if extension and extension.kind == _METADATA_QUERY:
            metadata = extension.metadata.contents
            (metadata.version.major, metadata.version.minor), metadata.traits = _VERSION, 0
            return None
        try:
            _views(frame.outputs)[0][...] = function(*_views(frame.inputs))
        except BaseException as error:  # An interrupt too: ctypes would print it and go on.
            failure = _Failure(ctypes.sizeof(_Failure), None, repr(error).encode(), _INTERNAL_ERROR)
            return frame.api.contents.create_error(failure)
        return None

    name = f"jaxcon_{function.__name__}"
    HOST_TARGETS[name] = function
    _handlers.append(ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))(handle))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_handlers[-1]), platform="cpu")
    return name


def host_call(function: Callable[P, T]) -> Callable[P, T]:
    """The function, which ends its solve with an error once the process is exiting."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        _under_way.add(threading.get_ident())
        try:
            if _exiting.is_set():
                raise RuntimeError("The process is exiting, so this solve was stopped.")
            return function(*args, **kwargs)
        finally:
            _called.set()
            _under_way.remove(threading.get_ident())

    return call


@functools.cache
def leave_at_exit() -> None:
    """Handlers run last first, so this one comes before JAX's own."""
    atexit.register(_stop_solves)


def _stop_solves() -> None:
    _exiting.set()
    # A device starts each of these only after all that this thread gave it before.
    marks = [-jax.device_put(np.float32(0), device) for device in jax.local_devices()]
    for array in (*marks, *jax.live_arrays()):
        with contextlib.suppress(RuntimeError, ValueError):  # It was stopped, or deleted.
            array.block_until_ready()
    for _ in range(_MOST_WAITS):
        _called.clear()
        if not (_called.wait(_QUIET) or _under_way):
            break
    _exiting.clear()  # A later handler may solve.
