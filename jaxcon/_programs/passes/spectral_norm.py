"""Whether a function takes the largest of a matrix's singular values."""

from collections.abc import Callable
from typing import Any

import jax

from jaxcon._arrays import PyTree
from jaxcon._programs.operations import read


def takes_spectral_norm(function: Callable[[PyTree], Any], x: PyTree) -> bool:
    """As `jnp.linalg.norm(matrix, 2)` does: a maximum taken straight from an SVD."""
    return _has_largest(jax.make_jaxpr(function)(x))


def _has_largest(jaxpr: Any) -> bool:
    for operation in read(jaxpr).operations:
        source = operation.inputs[0].source if operation.name == "reduce_max" else None
        if (source and source.name == "svd") or any(map(_has_largest, operation.inner)):
            return True
    return False
