"""Where the code that is being traced will run, and under which of JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

# XLA's older CPU emitters compile a solve's many tiny kernels 2.5 times sooner, and run as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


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


def on_one_device() -> bool:
    """A mesh of one device types its arrays as one of several does."""
    return jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty


def on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and on_one_device()
