"""User functions traced once, with everything that they close over made explicit."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.extend import core

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Traced(eqx.Module):
    """A function to one array. Its leaves are the traced values that it depends on.

    Derivatives with respect to `args` and to closed-over values both flow through these leaves.
    """

    closed_over: list[Array]
    call: Callable[..., Array] = eqx.field(static=True)

    def __call__(self, *inputs: Array) -> Array:
        return self.call(self.closed_over, *inputs)


def trace(function: Callable[..., Array], *inputs: Array) -> Traced:
    """Trace `function` at inputs of these shapes."""
    closed = jax.make_jaxpr(function)(*inputs)
    jaxpr = closed.jaxpr
    fixed = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]

    def call(closed_over: list[Array], *inputs: Array) -> Array:
        supply = iter(closed_over)
        consts = [next(supply) if c is None else c for c in fixed]
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, consts))(*inputs)[0]

    return Traced([c for c in closed.consts if isinstance(c, jax.core.Tracer)], call)


def call_user(name: str, function: Callable[..., Any], *inputs: Any) -> Any:
    """Call a user's function on tracers. Errors name it, and say what to change."""
    try:
        return function(*inputs)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{name}`: it needs the concrete value of an array. Write it with "
            "`jax.numpy` in place of `numpy`, `math` and `float()`, and with `jnp.where` in place "
            "of `if`, `max`, `min` and boolean indexing. Pass sizes as Python integers."
        ) from error
    except Exception as error:
        # NumPy wraps the error of a[i] = tracer.
        if isinstance(error, ValueError) and isinstance(error.__cause__, _UNTRACEABLE):
            raise TypeError(
                f"JAX cannot trace `{name}`: it writes into a NumPy array. Build the result with "
                "`jax.numpy`, as in `jnp.stack([...])` or `a.at[i].set(value)`."
            ) from error
        error.add_note(
            f"jaxcon was calling `{name}` with {len(inputs)} positional argument(s). Every "
            "function is given all of `args`, whether it uses them or not."
        )
        raise
