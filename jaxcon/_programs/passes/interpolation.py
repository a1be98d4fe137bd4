"""Recognising `jnp.interp`, whose kinks lie hidden behind a search for indices."""

import os
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcon._programs.operations import Operation

_JAX = os.path.join(os.path.dirname(jax.__file__), "")


def name_in_jax(call: Operation) -> str | None:
    """That of the function which it calls, if that is one of JAX's own."""
    origin = call.inner[0].debug_info
    return origin.func_name if (origin.func_filename or "").startswith(_JAX) else None


class Table(NamedTuple):
    """The operands, with axes added so that all broadcast to (*the result's shape, knots)."""

    x: Any
    xp: Any
    fp: Any
    left: Any = None
    right: Any = None

    @classmethod
    def of(cls, call: Operation, operands: list[Any]) -> "Table":
        """Under `vmap`, a table's own axes are taken to be the result's first."""
        rank, named = len(call.outputs[0].shape), dict(zip(_names(call), operands, strict=True))

        def aligned(name: str, array: Any) -> Any:
            batch, last = (
                (array.shape[:-1], array.shape[-1]) if name[-1] == "p" else (array.shape, 1)
            )
            return array.reshape(*batch, *[1] * (rank - len(batch)), last)

        x = named.pop("x")[..., None]
        return cls(x, **{name: aligned(name, array) for name, array in named.items()})


def _names(call: Operation) -> tuple[str, ...]:
    return tuple(call.inner[0].debug_info.arg_names or ())


def is_interpolation(call: Operation) -> bool:
    """Whether it is `jnp.interp` of a varying x. A trial shows if `Table` has its axes right."""
    if call.name != "jit" or name_in_jax(call) != "_interp" or not call.inputs[0].varies:
        return False
    names, result = _names(call), call.outputs[0]
    if len(names) != len(call.inputs) or not set(names) <= set(Table._fields):
        return False
    if result.dtype.kind != "f" or not result.size or call.inputs[1].shape[-1] < 2:
        return False
    random = np.random.default_rng(0)
    operands = [random.uniform(1, 9, value.shape) for value in call.inputs]
    operands[0] *= operands[1].shape[-1] / 2
    operands[1] = np.cumsum(operands[1], axis=-1)
    operands = [np.asarray(a, value.dtype) for a, value in zip(operands, call.inputs, strict=True)]
    with jax.core.eval_context():
        (theirs,) = call.bind(*operands)
    try:
        x, knots, values, left, right = Table.of(call, operands)
        shares = np.clip((x - knots[..., :-1]) / np.diff(knots), 0, 1)
        ours = values[..., :1] + np.sum(shares * np.diff(values), axis=-1, keepdims=True)
        ours = ours if left is None else np.where(x < knots[..., :1], left, ours)
        ours = ours if right is None else np.where(x > knots[..., -1:], right, ours)
    except ValueError:
        return False
    return ours.shape[:-1] == result.shape and np.allclose(ours[..., 0], theirs, rtol=1e-3)
