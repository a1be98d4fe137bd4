"""Whether a program is affine in an input, read from its operations and never from samples.

An operation that the table does not know counts as nonlinear, so the answer may be a needless no,
and never a wrong yes. Indices and conditions cannot vary, since no linear operation makes one.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import varying_like
from jaxcon._programs.operations import Operation, Unreadable, inputs_of, needed_for
from jaxcon._programs.program import RECENT, Program
from jaxcon._programs.table import Slope
from jaxcon._programs.unrolling import unrolled


@functools.lru_cache(maxsize=RECENT)
def is_affine(program: Program) -> bool:
    """Whether the program is affine in its last input, whatever values the others take."""
    inputs = inputs_of(program.jaxpr)
    inputs[-1].varies = True
    try:
        outputs = unrolled(program.jaxpr, inputs)
    except Unreadable:
        return False
    return all(map(_keeps_affine, needed_for(outputs, lambda value: value.varies)))


def affine_jacobian(function: Callable[[Array], Array], like: Array, num_rows: int) -> Array:
    """That of an affine function. Under vmap it is shared, unless its coefficients are mapped."""
    mode = jax.jacrev if num_rows < len(like) else jax.jacfwd
    return mode(function)(varying_like(jnp.zeros(like.shape, like.dtype), like))


def _keeps_affine(operation: Operation) -> bool:
    varying = [position for position, value in enumerate(operation.inputs) if value.varies]
    if operation.name == "custom_linear_solve":  # Right-hand sides come after the matrix's data.
        return varying[0] >= sum(operation.params["const_lengths"])
    if operation.name == "integer_pow":
        return operation.params["y"] == 1
    if operation.slope is Slope.PRODUCT:
        return len(varying) == 1
    return operation.slope is Slope.LINEAR or (
        operation.slope is Slope.SMOOTH and varying == [operation.rule.linear_in]
    )
