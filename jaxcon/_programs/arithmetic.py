"""The operations that compute, in NumPy, with XLA's results at NaN and at the ends of a range.

As in `moves`, each function takes an operation and its parameters. It returns the function on
arrays, or None for a case that it leaves to XLA.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxcon._linalg.foreign import HOST_TARGETS
from jaxcon._programs.moves import Axes, OnArrays
from jaxcon._programs.values import Equation


def plain(function: OnArrays, kinds: str = "biufc") -> OnArrays:
    """The rule for a function that serves operands of one type, of any of these kinds."""

    def rule(operation: Equation) -> OnArrays | None:
        first, *others = {value.dtype for value in operation.inputs}
        return function if first.kind in kinds and not others else None

    return rule


def special(name: str) -> OnArrays:
    def function(array: np.ndarray) -> np.ndarray:
        import scipy.special  # Slow to import, and seldom needed.

        return getattr(scipy.special, name)(array)

    return plain(function, "f")


def convert(operation: Equation, *, new_dtype: Any) -> OnArrays | None:
    """NumPy and XLA differ on a float that an integer cannot hold."""
    kind = operation.inputs[0].dtype.kind
    if kind in "biu" or new_dtype.kind in ("bfc" if kind == "f" else "c"):
        return operator.methodcaller("astype", new_dtype)
    return None


def bitcast(_: Equation, *, new_dtype: Any) -> OnArrays:
    return operator.methodcaller("view", new_dtype)


def divide(operation: Equation) -> OnArrays:
    def truncated(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)

    return operator.truediv if operation.outputs[0].is_inexact else truncated


def remainder(operation: Equation) -> OnArrays:
    if operation.outputs[0].is_inexact:
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def power(operation: Equation) -> OnArrays | None:
    dtype = operation.outputs[0].dtype
    return (lambda a, b: np.power(a, b.astype(dtype))) if dtype.kind == "f" else None


def integer_power(_: Equation, *, y: int) -> OnArrays:
    """By squaring, as JAX does, so that the two round alike."""

    def raised(base: np.ndarray, exponent: int = y) -> np.ndarray:
        if exponent < 0:
            return 1 / raised(base, -exponent)
        if exponent < 2:
            return base if exponent else np.ones_like(base)
        rest = raised(base * base, exponent // 2)
        return base * rest if exponent % 2 else rest

    return raised


def rounded(_: Equation, *, rounding_method: Any) -> OnArrays | None:
    return np.rint if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else None


def reduction(combine: np.ufunc, operation: Equation, *, axes: Axes) -> OnArrays | None:
    dtype = operation.outputs[0].dtype
    more: dict[str, Any] = {}
    if combine.identity is None and not operation.inputs[0].size:
        if dtype.kind not in "fi":
            return None
        least, most = (-np.inf, np.inf) if dtype.kind == "f" else _limits(np.iinfo(dtype))
        more = {"initial": least if combine is np.maximum else most}
    if combine is np.add and dtype in (np.float32, np.complex64):
        # NumPy sums pairwise along the last axis only, and XLA along all.
        wide = np.result_type(dtype, np.float64)
        return lambda array: np.add.reduce(array, tuple(axes), wide).astype(dtype)
    return functools.partial(combine.reduce, axis=tuple(axes), dtype=dtype, **more)


_limits = operator.attrgetter("min", "max")


def cumulative(combine: np.ufunc, operation: Equation, *, axis: int, reverse: bool) -> OnArrays:
    order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
    return lambda array: combine.accumulate(array[order], axis, array.dtype)[order]


def place_of(find: OnArrays, _: Equation, *, axes: Axes, index_dtype: Any) -> OnArrays:
    return lambda array: find(array, *axes).astype(index_dtype)


def matrix_axes(operation: Equation, side: int) -> tuple[list[int], list[int]]:
    """For an operand of `dot_general`: an order of its axes, and the shape that then merges them.

    That shape is (batch, kept, contracted).
    """
    contracted, batch = (list(axes[side]) for axes in operation.params["dimension_numbers"])
    shape = operation.inputs[side].shape
    groups = batch, [a for a in range(len(shape)) if a not in contracted + batch], contracted
    return sum(groups, []), [math.prod(shape[axis] for axis in group) for group in groups]


def product(operation: Equation, **_: Any) -> OnArrays | None:
    result = operation.outputs[0]
    if not result.is_inexact or any(value.dtype != result.dtype for value in operation.inputs):
        return None
    (left, left_shape), (right, right_shape) = (matrix_axes(operation, side) for side in (0, 1))
    # BLAS skips a zero factor in an outer product, and would lose a NaN in the other.
    multiply: Any = np.multiply if left_shape[2] == 1 else np.matmul

    def multiplied(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = a.transpose(left).reshape(left_shape), b.transpose(right).reshape(right_shape)
        return multiply(a, b.swapaxes(1, 2)).reshape(result.shape)

    return multiplied


def _is_one_real_matrix(operation: Equation) -> bool:
    result = operation.outputs[0]
    return len(result.shape) == 2 and result.size > 0 and result.dtype.kind == "f"


def cholesky(operation: Equation) -> OnArrays | None:
    if not _is_one_real_matrix(operation):
        return None
    from scipy.linalg import get_lapack_funcs  # Slow to import, and tiny problems do without.

    factorize = get_lapack_funcs("potrf", dtype=operation.outputs[0].dtype)

    def factor(matrix: np.ndarray) -> np.ndarray:
        lower, failure = factorize(matrix, lower=True)
        return np.full_like(lower, np.nan) if failure else lower

    return factor


def triangular_solve(
    operation: Equation,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> OnArrays | None:
    if not _is_one_real_matrix(operation):
        return None
    from scipy.linalg import get_blas_funcs

    solve = get_blas_funcs("trsm", dtype=operation.outputs[0].dtype)
    return functools.partial(
        solve, 1, side=not left_side, lower=lower, trans_a=transpose_a, diag=unit_diagonal
    )


def cpu_branch(_: Equation, *, platforms: Sequence[Sequence[str] | None]) -> OnArrays | None:
    fitting = [index for index, names in enumerate(platforms) if names is None or "cpu" in names]
    return (lambda: np.int32(fitting[0])) if fitting else None


def host_target(_: Equation, *, target_name: str) -> OnArrays | None:
    function = HOST_TARGETS.get(target_name)
    return function and (lambda *arrays: [function(*map(np.ascontiguousarray, arrays))])
