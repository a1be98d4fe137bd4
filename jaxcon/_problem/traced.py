"""User functions traced once, with everything that they close over made explicit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcon._programs.program import Program, Staged, full_precision

# Marks a field of a plain dataclass. Those are made at each call, and a module is slow to make.
STATIC = {"static": True}
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class FitData(NamedTuple):
    """What a sum of squares reads beside its residual's data."""

    weights: Array
    scale: Array
    curvature: Array  # The share of the Hessian beyond Gauss-Newton's that it has.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function to one array. Its leaves are all the data that it reads.

    Derivatives with respect to `args` and to closed-over values both flow through these leaves.
    """

    constants: list[Array]  # What the function closes over.
    arguments: list[Array]
    program: Program = dataclasses.field(metadata=STATIC)
    fit: FitData | None = None
    widths: Array | None = None  # Of its kinks, if they have been rounded off.

    @classmethod
    def of(cls, staged: Staged, arguments: list[Array]) -> "Traced":
        return cls(staged.constants, [arguments[index] for index in staged.used], staged.program)

    @property
    def data(self) -> list[Array]:
        """In the order in which the program takes them."""
        widths = [] if self.widths is None else [self.widths]
        return [*self.constants, *self.arguments, *(self.fit or ()), *widths]

    def __call__(self, *inputs: Array) -> Array:
        return self.program(self.data, *inputs)


def call_user(name: str, function: Callable[..., Any], *inputs: Any) -> Any:
    """Call a user's function on tracers. Errors name it, and say what to change."""
    try:
        with full_precision():
            return function(*inputs)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{name}`: it needs the concrete value of an array. Write it with "
            "`jax.numpy` in place of `numpy`, `math` and `float()`, and with `jnp.where` in place "
            "of `if`, `max`, `min` and boolean indexing. Pass sizes as Python integers, and pandas "
            "data as `data.to_numpy()`."
        ) from error
    except Exception as error:
        # NumPy wraps the error of a[i] = tracer.
        if isinstance(error, ValueError) and isinstance(error.__cause__, _UNTRACEABLE):
            raise TypeError(
                f"JAX cannot trace `{name}`: it writes into a NumPy array. Build the result with "
                "`jax.numpy`, as in `jnp.stack([...])` or `a.at[i].set(value)`."
            ) from error
        note = f"jaxcon was calling `{name}`"
        if isinstance(error, TypeError) and "argument" in str(error):
            note += (
                f" with {len(inputs)} positional argument(s). Every function is given all of "
                "`args`, whether it uses them or not"
            )
        error.add_note(f"{note}.")
        raise
