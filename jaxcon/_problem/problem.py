"""A problem as the user states it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._linalg.matrix import Pattern
from jaxcon._problem.bounds import bounded_leaves, read_bounds
from jaxcon._problem.box import AbstractRegularizer, check_regularizer
from jaxcon._problem.layout import Layout, as_variables, plain
from jaxcon._problem.per_example import Constraint, as_function

Function = Callable[..., PyTree]


@dataclass(frozen=True)
class Patterns:
    """The sparsity patterns that a user gave."""

    jacobian: Pattern | None
    hessian: Pattern | None


class Problem(eqx.Module):
    """A problem, for a loop of your own with `solver.init` and `solver.step`.

    The arguments are those of `minimize`. A `Problem` holds functions, so close over it or pass
    it through `equinox.filter_jit`.
    """

    objective: Function | None
    x0: PyTree
    args: tuple[Any, ...]
    equality: Function | None
    inequality: Function | None
    regularizer: AbstractRegularizer | None
    gradient: Function | None
    key: Array | None
    _sparsity: Patterns | None = eqx.field(static=True)
    _lower: list[Array] | None
    _upper: list[Array] | None

    def __init__(
        self,
        objective: Function | None,
        x0: PyTree,
        args: Any = (),
        equality: Constraint | None = None,
        inequality: Constraint | None = None,
        bounds: Any = None,
        regularizer: AbstractRegularizer | None = None,
        gradient: Function | None = None,
        key: Array | None = None,
        sparsity: Any = None,
    ) -> None:
        check_functions(objective=objective, gradient=gradient)
        equality = as_function("equality", equality)
        inequality = as_function("inequality", inequality)
        if objective is None and gradient is None:
            raise ValueError(
                "`objective` is None, which needs `gradient=`. To only satisfy constraints, use "
                "`jaxcon.find_feasible`."
            )
        if gradient is not None:
            _check_key(key)
        self.objective, self.equality, self.inequality = objective, equality, inequality
        self.regularizer, self.gradient, self.key = regularizer, gradient, key
        self.x0 = as_variables(x0)
        variables = eqx.filter(self.x0, eqx.is_inexact_array)
        is_real = not getattr(regularizer, "_takes_complex", regularizer is None)
        if (is_real or gradient is not None) and Layout.of(variables).complex_leaves:
            raise TypeError(
                "`x0` is complex, which `gradient` and `regularizer` do not take. Pass its real "
                "and imaginary parts as separate leaves."
            )
        self.args = as_data(args)
        self._sparsity = read_sparsity(sparsity)
        self._lower, self._upper = read_bounds(bounds, self.x0)
        if regularizer is not None:
            check_regularizer(regularizer, variables, bounded_leaves(self._lower, self._upper))


class AdaptedProblem(Problem):
    """One whose functions get the modes of differentiation that they lack, as it is flattened."""

    @classmethod
    def of(cls, problem: Problem) -> Problem:
        same = object.__new__(cls)
        vars(same).update(vars(problem))
        return same


class SmoothedProblem(AdaptedProblem):
    """One whose kinks also get widths, for a solve that will drive them to zero."""


def check_functions(**functions: object) -> None:
    """Raise unless each is callable or None."""
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise TypeError(
                f"`{name}` must be a function of (x, *args), not a {type(function).__name__}. "
                "For several constraints, return them together as an array or any pytree."
            )


def _check_key(key: Any) -> None:
    typed = eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = eqx.is_array(key) and key.dtype == np.uint32 and key.ndim == 1
    if not raw and not (typed and key.ndim == 0):
        raise ValueError("`gradient` needs one random `key`, such as `key=jax.random.key(0)`.")


def as_data(args: Any) -> tuple[Any, ...]:
    """`args` as a tuple with Python floats as arrays, so that new values need no compilation."""

    def convert(leaf: Any) -> Any:
        leaf = plain(leaf, "`args`") if np.ma.isMaskedArray(leaf) else leaf
        return jnp.asarray(leaf) if type(leaf) is float else leaf

    args = args if type(args) is tuple else (args,)
    return jax.tree.map(convert, args, is_leaf=lambda node: isinstance(node, eqx.Module))


def read_sparsity(sparsity: Any) -> Patterns | None:
    if sparsity is None:
        return None
    pair = isinstance(sparsity, tuple | list) and len(sparsity) == 2
    if not pair or any(part is not None and np.ndim(part) != 2 for part in sparsity):
        raise ValueError(
            "`sparsity` must be (jacobian, hessian), each a SciPy sparse matrix, a NumPy matrix "
            "whose non-zeros mark the entries, or None to detect it."
        )

    import scipy.sparse  # Slow to import, and seldom needed.

    def read(matrix: Any) -> Pattern:
        marked = scipy.sparse.coo_array(
            matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix)
        )
        return Pattern.of(marked.row, marked.col, marked.shape)

    return Patterns(*(None if part is None else read(part) for part in sparsity))
