"""SciPy's ways of stating bounds and constraints, turned into ours."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jaxcon._arrays import concatenate
from jaxcon._problem.traced import call_user

NamedRows = Callable[[Array], dict[str, Array]]


def convert_bounds(bounds: Any, size: int) -> tuple[Any, Any] | None:
    if bounds is None or (not isinstance(bounds, Bounds) and len(bounds) == 0):
        return None
    if isinstance(bounds, Bounds):
        sides = [bounds.lb, bounds.ub]
    elif all(hasattr(pair, "__len__") and len(pair) == 2 for pair in bounds):
        sides = [
            [default if pair[i] is None else np.asarray(pair[i], float).item() for pair in bounds]
            for i, default in enumerate((-np.inf, np.inf))
        ]
    else:
        raise ValueError("`bounds` must be a `Bounds`, or a (low, high) pair for each variable.")
    if any(np.size(side) not in (1, size) for side in sides):
        raise ValueError(
            f"The number of `bounds` is not compatible with the length of `x0`, {size}."
        )
    lower, upper = (np.asarray(side, float).ravel() for side in sides)
    return lower, upper


class _Range(NamedTuple):
    """lower <= function(x) <= upper."""

    function: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray


def convert_constraints(constraints: Any, x0: np.ndarray) -> tuple[NamedRows, NamedRows]:
    """Our `equality` and `inequality`, with rows named after their place in `constraints`."""
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    listed = {f"constraints[{i}]": constraint for i, constraint in enumerate(constraints or ())}
    ranges = {name: _read(name, constraint, x0) for name, constraint in listed.items()}

    def equality(x: Array) -> dict[str, Array]:
        return {
            name: (function(x) - lower)[lower == upper]
            for name, (function, lower, upper) in ranges.items()
            if np.any(lower == upper)
        }

    def inequality(x: Array) -> dict[str, Array]:
        rows = {}
        for name, (function, lower, upper) in ranges.items():
            for side, sign, limit in (("from below", -1, lower), ("from above", 1, upper)):
                if np.any(used := np.isfinite(limit) & (lower < upper)):
                    rows[f"{name} {side}"] = sign * (function(x)[used] - limit[used])
        return rows

    return equality, inequality


def _read(name: str, constraint: Any, x0: np.ndarray) -> _Range:
    args: Any = ()
    if isinstance(constraint, LinearConstraint):
        given, limits = _linear(name, constraint.A, len(x0)), (constraint.lb, constraint.ub)
    elif isinstance(constraint, NonlinearConstraint):
        given, limits = constraint.fun, (constraint.lb, constraint.ub)
    elif isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(f'`{name}` needs a "type" of "eq" or "ineq", and a function as "fun".')
        given, limits = constraint["fun"], (0, 0 if kind == "eq" else np.inf)
        args = constraint.get("args", ())
    else:
        raise TypeError(
            f"`{name}` must be a dict, a LinearConstraint or a NonlinearConstraint, not a "
            f"{type(constraint).__name__}."
        )

    def function(x: Array) -> Array:
        values = jax.tree.leaves(call_user(name, given, x, *args))
        return concatenate([jnp.zeros(0), *map(jnp.ravel, values)])

    shape = jax.eval_shape(function, x0).shape
    if any(np.size(limit) not in (1, *shape) for limit in limits):
        raise ValueError(
            f"`{name}` has {shape[0]} rows, so its `lb` and `ub` need 1 or {shape[0]}."
        )
    lower, upper = (np.broadcast_to(np.ravel(np.asarray(limit, float)), shape) for limit in limits)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"`{name}` leaves no value between its `lb` and `ub`. It needs lb <= ub.")
    return _Range(function, lower, upper)


def _linear(name: str, matrix: Any, size: int) -> Callable[[Array], Array]:
    if matrix.shape[1] != size:
        raise ValueError(f"`{name}` has {matrix.shape[1]} columns, but `x0` has {size} entries.")
    if not scipy.sparse.issparse(matrix):
        return lambda x: jnp.asarray(np.asarray(matrix)) @ x
    terms = scipy.sparse.coo_array(matrix)
    return lambda x: jnp.zeros(terms.shape[0]).at[terms.row].add(terms.data * x[terms.col])
