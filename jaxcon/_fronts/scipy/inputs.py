"""SciPy's ways of stating bounds and constraints, turned into ours."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jaxcon._fronts.scipy.functions import Functions
from jaxcon._problem.solution import Multipliers, Solution

_SIDES = ("from below", "from above")


def convert_bounds(bounds: Any, size: int) -> tuple[Any, Any] | None:
    if bounds is not None and not isinstance(bounds, Bounds):
        bounds = list(np.asarray(bounds) if hasattr(bounds, "shape") else bounds)
    if not bounds:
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
    if len(crossed := np.flatnonzero(upper < lower)):
        raise ValueError(
            f"`bounds` of x[{crossed[0]}]: "
            "An upper bound is less than the corresponding lower bound."  # Scripts match on this.
        )
    return lower, upper


class _Range(NamedTuple):
    """lower <= function(x) <= upper."""

    function: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray


class Constraints:
    """Our `equality` and `inequality`, with rows named after their place in `constraints`."""

    def __init__(self, constraints: Any, functions: Functions) -> None:
        if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
            constraints = [constraints]
        listed = enumerate(() if constraints is None else constraints)
        named = {f"constraints[{index}]": constraint for index, constraint in listed}
        self.ranges = {name: _read(name, given, functions) for name, given in named.items()}

    def equality(self, x: Array) -> dict[str, Array]:
        return {
            name: (function(x) - lower)[lower == upper]
            for name, (function, lower, upper) in self.ranges.items()
            if np.any(lower == upper)
        }

    def inequality(self, x: Array) -> dict[str, Array]:
        rows = {}
        for name, (function, lower, upper) in self.ranges.items():
            for side, sign, limit in zip(_SIDES, (-1, 1), (lower, upper), strict=True):
                if np.any(used := np.isfinite(limit) & (lower < upper)):
                    rows[f"{name} {side}"] = sign * (function(x)[used] - limit[used])
        return rows

    def multipliers(self, found: Multipliers) -> np.ndarray:
        """With SLSQP's signs and order: the equalities, then the inequalities, each as given."""
        sides = [f"{name} {side}" for name in self.ranges for side in _SIDES]
        parts = [
            -np.asarray(found.equality[name]) for name in self.ranges if name in found.equality
        ]
        parts += [found.inequality[name] for name in sides if name in found.inequality]
        return np.concatenate([np.zeros(0), *parts])

    def each_at(self, solution: Solution, has_bounds: bool) -> dict[str, list[Any]]:
        """The `constr`, `jac` and `v` of trust-constr: for each constraint, and then the bounds."""
        x, found, parts = solution.x, solution.multipliers, []
        for name, (function, lower, upper) in self.ranges.items():
            pulls = np.zeros(len(lower))
            pulls[lower == upper] = found.equality.get(name, 0)
            for side, sign, limit in zip(_SIDES, (-1, 1), (lower, upper), strict=True):
                own = found.inequality.get(f"{name} {side}", 0)
                pulls[np.isfinite(limit) & (lower < upper)] += sign * np.asarray(own)
            parts.append((np.array(function(x)), np.array(jax.jacrev(function)(x)), pulls))
        if has_bounds:
            parts.append(
                (np.array(x), scipy.sparse.eye(len(x)), np.array(found.upper - found.lower))
            )
        return {key: [own[i] for own in parts] for i, key in enumerate(("constr", "jac", "v"))}


def _read(name: str, constraint: Any, functions: Functions) -> _Range:
    if isinstance(constraint, LinearConstraint):
        function, size = _linear(name, constraint.A, len(functions.start)), constraint.A.shape[0]
        limits = constraint.lb, constraint.ub
    elif isinstance(constraint, NonlinearConstraint):
        function, size = functions.add(name, constraint.fun, constraint.jac, ())
        limits = constraint.lb, constraint.ub
    elif isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(f'`{name}` needs a "type" of "eq" or "ineq", and a function as "fun".')
        args = tuple(constraint.get("args", ()))
        function, size = functions.add(name, constraint["fun"], constraint.get("jac"), args)
        limits = 0, 0 if kind == "eq" else np.inf
    else:
        raise TypeError(
            f"`{name}` must be a dict, a LinearConstraint or a NonlinearConstraint, not a "
            f"{type(constraint).__name__}."
        )
    if any(np.size(limit) not in (1, size) for limit in limits):
        raise ValueError(f"`{name}` has {size} rows, so its `lb` and `ub` need 1 or {size}.")
    lower, upper = (np.broadcast_to(np.ravel(np.asarray(limit, float)), size) for limit in limits)
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"`{name}` leaves no value between its `lb` and `ub`. It needs lb <= ub.")
    return _Range(function, lower, upper)


def _linear(name: str, matrix: Any, size: int) -> Callable[[Array], Array]:
    if matrix.shape[1] != size:
        raise ValueError(f"`{name}` has {matrix.shape[1]} columns, but `x0` has {size} entries.")
    if not scipy.sparse.issparse(matrix):
        own = np.array(matrix, float)  # A copy, of which JAX can hold none in float32.
        return lambda x: jnp.asarray(own) @ x
    terms = scipy.sparse.coo_array(matrix, copy=True)
    return lambda x: jnp.zeros(terms.shape[0]).at[terms.row].add(terms.data * x[terms.col])
