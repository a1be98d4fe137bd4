"""The arrays and equations of a program, as the table's rules see them."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_NATIVE = frozenset(map(np.dtype, "?bBhHiIlLqQfdFD"))


@dataclass(eq=False)
class Value:
    """An array in a program. It `varies` if it may depend on the input that is being followed."""

    shape: tuple[int, ...]
    dtype: Any  # None for what is no array, such as a mutable reference.
    varies: bool = False
    known: Any = None  # Its entries, once they have been worked out.
    knowable: bool = False
    source: Any = None  # The `Operation` that makes it, if one does.
    literal: bool = False  # Whether it is a scalar that is part of the program itself.
    consulted: bool = False  # Whether an analysis has used its entries.

    @classmethod
    def of(cls, array: Any, known: bool = False, varies: bool = False) -> "Value":
        known = known and not isinstance(array, jax.core.Tracer)
        return cls.typed(jax.typeof(array), varies, array if known else None, known)

    @classmethod
    def typed(cls, kind: Any, *fields: Any) -> "Value":
        is_array = hasattr(kind, "dtype") and not hasattr(kind, "inner_aval")
        return cls(kind.shape, kind.dtype, *fields) if is_array else cls((), None, *fields)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_native(self) -> bool:
        """Whether NumPy computes with its type as XLA does."""
        return isinstance(self.dtype, np.dtype) and self.dtype in _NATIVE

    @property
    def is_inexact(self) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, jnp.inexact)


class Equation:
    inputs: list[Value]
    outputs: list[Value]
    params: dict[str, Any]
    gives_list: bool  # Whether its function in NumPy gives a sequence of results, even if of one.
