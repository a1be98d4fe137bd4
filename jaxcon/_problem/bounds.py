"""Reading and checking the `bounds` argument."""

import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcon._arrays import PyTree
from jaxcon._problem.layout import broadcast_prefix, entry_names

_FORM = "`bounds` must be (lower, upper), each None, a scalar, or a pytree like the variables."


def read_bounds(bounds: Any, variables: PyTree) -> tuple[list[Any] | None, list[Any] | None]:
    """Each side as one array for each float array of `variables`, or None if it is absent."""
    if bounds is None:
        return None, None
    if isinstance(bounds, dict):
        raise ValueError(f"{_FORM} For a dict, as in ({{'a': 0, 'b': 0}}, {{'a': 1, 'b': None}}).")
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or _are_pairs(bounds, variables):
        raise ValueError(
            f"{_FORM} For SciPy's list of (low, high) pairs, pass `tuple(zip(*pairs))`."
        )
    lower, upper = (
        None if side is None else broadcast_prefix(side, variables, default, f"`bounds[{index}]`")
        for index, (side, default) in enumerate(zip(bounds, (-np.inf, np.inf), strict=True))
    )
    _check_order(lower, upper, variables)
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(variables))
    if any(map(operator.and_, map(np.iscomplexobj, leaves), bounded_leaves(lower, upper))):
        raise ValueError(
            "`bounds` cannot limit a complex variable: give None for it. Limit its parts or its "
            "modulus with `inequality`."
        )
    return lower, upper


def bounded_leaves(lower: list[Any] | None, upper: list[Any] | None) -> list[bool]:
    """For each leaf, whether it may have a finite bound. Empty with no bounds."""
    sides = [side for side in (lower, upper) if side is not None]
    return [
        any(not isinstance(b, np.ndarray) or np.isfinite(compact(b)).any() for b in bounds)
        for bounds in zip(*sides, strict=True)
    ]


def _are_pairs(bounds: Any, variables: PyTree) -> bool:
    """For two variables, SciPy's [(low, high), (low, high)] would be misread without an error."""
    pairs = all(type(side) is tuple and len(side) == 2 for side in bounds)
    if not (pairs and eqx.is_array(variables)):
        return False
    plain = not any(map(eqx.is_array, jax.tree.leaves(bounds)))
    return isinstance(bounds, list) or (plain and bounds[0] == bounds[1])


def compact(bound: Any) -> Any:
    """A bound with its broadcast axes back at length 1, so that it makes no large constant."""
    if not isinstance(bound, np.ndarray):
        return bound
    return np.asarray(bound[tuple(slice(None if stride else 1) for stride in bound.strides)])


def _check_order(lower: list[Any] | None, upper: list[Any] | None, variables: PyTree) -> None:
    def known(side: list[Any] | None, index: int, default: float) -> np.ndarray:
        given = side[index] if side else None
        return compact(given) if isinstance(given, np.ndarray) else np.asarray(default)

    start = 0
    for index, leaf in enumerate(lower or upper or []):
        low, high = known(lower, index, -np.inf), known(upper, index, np.inf)
        wrong = ~(low <= high) | (low == np.inf) | (high == -np.inf)
        if leaf.size and wrong.any():
            low, high, wrong = (np.broadcast_to(a, leaf.shape).ravel() for a in (low, high, wrong))
            at = int(wrong.argmax())
            shapes = jax.eval_shape(lambda: eqx.filter(variables, eqx.is_inexact_array))
            raise ValueError(
                f"`bounds` leave no value for {entry_names('x', shapes, [start + at])[0]}: its "
                f"lower bound is {low[at]} and its upper bound is {high[at]}. Pass (lower, upper) "
                "with lower <= upper, and None or an infinity for no bound."
            )
        start += leaf.size
