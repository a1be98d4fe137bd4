"""Ending the solves that call the host, before Python does.

A jitted solve runs on XLA's threads, and may outlast the script. If one of them then calls into a
Python that is shutting down, the process hangs or aborts.
"""

import atexit
import contextlib
import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# XLA orders each thread's work apart, and tells of none whose results were dropped. So other
# threads' solves count as over after this many seconds without a call, or this many such waits.
_QUIET, _MOST_WAITS = 0.2, 100

_exiting, _called = threading.Event(), threading.Event()
_under_way: set[int] = set()  # The threads that are in a call.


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
