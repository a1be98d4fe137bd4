"""A Python function as a target of XLA's foreign function interface, on the CPU.

Unlike `jax.pure_callback`, it copies no array, keeps doubles on any thread, and leaves a program
that JAX's persistent cache will store, which in JAX 0.10 `buffer_callback` does not. The layouts
are those of `xla/ffi/api/c_api.h`, which only ever grow at their ends.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from ctypes import POINTER, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np

# The functions that XLA calls by these names, so that they can be called without it.
HOST_TARGETS: dict[str, Callable[..., np.ndarray]] = {}
_VERSION = (0, 3)  # Of the interface that these layouts are from.
_METADATA_QUERY, _INTERNAL_ERROR = 1, 13
_TYPES = {1: np.bool_, 4: np.int32, 8: np.uint32, 11: np.float32, 12: np.float64}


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
        shape, dtype = buffer.shape[: buffer.rank], np.dtype(_TYPES[buffer.dtype])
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
