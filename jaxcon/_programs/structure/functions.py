"""The scalar functions of a graph, other than sums and products."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._programs.operations import Operation
from jaxcon._programs.table import Slope


@dataclass(frozen=True)
class Function:
    """A primitive on floats, with 0 and 1 for booleans; or its derivative in some operands."""

    primitive: Any
    params: tuple[tuple[str, Any], ...]
    booleans: tuple[bool, ...]  # For each operand.
    slope: Slope = Slope.SMOOTH
    derivative: tuple[int, ...] = ()

    @classmethod
    def of(cls, operation: Operation) -> "Function":
        booleans = tuple(value.dtype == bool for value in operation.inputs)
        return cls(*operation.settings, booleans, operation.slope)

    @property
    def name(self) -> str | None:
        """That of the primitive, unless this is a derivative."""
        return None if self.derivative else self.primitive.name

    @property
    def chooses(self) -> bool:
        """Whether it is linear in pieces, as `where` and `maximum` are."""
        return self.slope in (Slope.LINEAR, Slope.KINKED)

    def partial(self, operand: int) -> "Function | None":
        """The derivative in an operand; None if it is zero wherever it exists."""
        flat = self.slope is Slope.FLAT or (self.chooses and self.derivative)
        if flat or self.booleans[operand]:
            return None
        return replace(self, derivative=tuple(sorted((*self.derivative, operand))))

    def __call__(self, *operands: Array) -> Array:
        if self.derivative:
            *earlier, at = self.derivative

            def along(moved: Array) -> Array:
                lower = replace(self, derivative=tuple(earlier))
                return lower(*operands[:at], moved, *operands[at + 1 :])

            return jax.jvp(along, (operands[at],), (jnp.ones_like(operands[at]),))[1]
        if self.primitive is lax.div_p:
            return 1 / operands[0]
        typed = (a != 0 if flag else a for a, flag in zip(operands, self.booleans, strict=True))
        return self.primitive.bind(*typed, **dict(self.params)).astype(operands[0].dtype)


RECIPROCAL = Function(lax.div_p, (), (False,))
