"""Where the code that is being traced will run, and under which of JAX's transformations."""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.extend import core

# XLA's older CPU emitters compile a solve's many tiny kernels 2.5 times sooner, and run as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
_TARGET = jax.make_user_context(None)  # JAX keeps the traces under each value apart.


def target_platform(name: str) -> AbstractContextManager[Any]:
    """A context in which solves are traced for "cpu", "gpu" or "tpu", whatever this machine has.

    A program for an accelerator has few, wide kernels, and one for a CPU has the least arithmetic.
    Without this context, the choice goes by JAX's default device. Use it to export or compile for
    another platform, or to try an accelerator's methods on a CPU. Results agree to rounding.

    Example:
        >>> with jaxcon.target_platform("gpu"):
        ...     solution = jaxcon.minimize(lambda x: (x - 1) @ (x - 1), jnp.zeros(2))
        >>> print(solution.x.round(3))
        [1. 1.]
    """
    if name not in ("cpu", "gpu", "cuda", "rocm", "tpu"):
        raise ValueError(f'The platform must be "cpu", "gpu" or "tpu", not {name!r}.')
    return _TARGET(name)


def for_cpu() -> bool:
    """Whether the code that is being traced is meant for a CPU."""
    device = _TARGET.value or getattr(jax.config, "jax_default_device")  # noqa: B009
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def is_staging() -> bool:
    """Whether operations are being recorded for a caller's `jit`, rather than run."""
    return not is_outermost() and isinstance(jax.lax.stop_gradient(np.float32(0)), jax.core.Tracer)


def is_outermost() -> bool:
    """Whether no transformation is under way."""
    here = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == core.get_opaque_trace_state()


def outermost_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit`, with compiler options that JAX allows only if no transformation is under way."""
    return jax.jit(function, compiler_options=_QUICK if _has_quick() else None)


@functools.cache
def _has_quick() -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def inlines_loops() -> bool:
    """Whether XLA makes one function of a loop over a large array, as its newer releases do."""

    def loop(array: jax.Array) -> jax.Array:
        return jax.lax.while_loop(lambda a: a[0] < 1, lambda a: a + 1, array)

    if jax.default_backend() != "cpu":
        return False
    with jax.core.eval_context():
        module = jax.jit(loop).lower(np.zeros(2**16, np.float32)).compile().as_text()
    return "xla_cpu_small_call" in (module or "")


def on_one_device() -> bool:
    """Whether a batch is whole here: there is no mesh, or this is inside a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    return not (mesh.explicit_axes or mesh.auto_axes)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_one_cpu() -> bool:
    return for_cpu() and on_one_device()
