"""`filter_jit` for whole solves, which are hundreds of tiny kernels."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend import core

P = ParamSpec("P")
T = TypeVar("T")

# XLA's older CPU emitters compile such kernels 2.5 times sooner, and run them as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """The function under `filter_jit`. JAX allows compiler options on an outermost jit only."""
    nested = eqx.filter_jit(function)
    outermost = eqx.filter_jit(function, compiler_options=_QUICK)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (outermost if _is_outermost() and _has_quick() else nested)(*args, **kwargs)

    return call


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
