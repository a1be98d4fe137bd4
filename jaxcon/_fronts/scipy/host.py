"""Functions that JAX cannot trace, called and differenced on the host from inside the solver.

A program names its function by a number that is data, so equal sizes share one executable.

SciPy's `approx_derivative` is private, and takes every variable's size to be at least 1.
"""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array, lax

# The step, over a variable's size, at which rounding and truncation are about equal.
_STEP = np.finfo(float).eps ** (1 / 3)
# A column is taken again, at most so many times, if its curvature shows a size much smaller: by
# the first factor, which spares well-scaled functions, and from then on by the second.
_RETAKES, _MUCH_SMALLER, _SMALLER = 4, 3e-2, 0.3
# Terms that cancel at a solution are still rounded. They are taken to be this share of the start's.
_CANCELLED = 1e-4
# The solver asks for one point several times: for each side of a range, and after a line search.
_REMEMBERED = 8
# The error of differences is estimated against steps this many times as long.
_STRETCH = 2.0

_LIVE: weakref.WeakValueDictionary[int, "HostFunction"] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


Vector: TypeAlias = np.ndarray
Function: TypeAlias = Callable[[Vector], Vector]


class Differences(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    least_step: np.ndarray | float = 0.0  # The user's, for a noisy function,
    least_relative_step: np.ndarray | float = 0.0  # and the same over each variable's size.

    def jacobian(
        self, function: Function, x: Vector, value: Vector, first: Vector, stretch: float = 1.0
    ) -> np.ndarray:
        """`value` is that at x, and `first` that at the start. `stretch` scales the steps."""
        jacobian, curvatures = np.zeros((2, len(value), len(x)))
        sizes, wanted = np.maximum(np.abs(x), 1), self.lower < self.upper
        least = np.maximum(self.least_step, self.least_relative_step * sizes)
        for factor in (_MUCH_SMALLER, *[_SMALLER] * _RETAKES):
            steps = np.maximum(_STEP * sizes, least)
            for index in np.flatnonzero(wanted).tolist():
                column = self._column(function, x, value, index, stretch * steps[index])
                jacobian[:, index], curvatures[:, index] = column
            with np.errstate(all="ignore"):
                known = np.nan_to_num([jacobian, curvatures], posinf=0, neginf=0)
                terms = np.abs(value) + _CANCELLED * np.abs(np.nan_to_num(first, posinf=0))
                terms += np.abs(known[0]) @ np.abs(x)
                # The move over which the curvature alone changes a row by as much as its terms.
                lengths = np.sqrt(terms[:, None] / np.abs(known[1]))
            lengths = np.min(lengths, axis=0, where=lengths > 0, initial=np.inf)
            lengths = np.where(np.isfinite(jacobian).all(axis=0), lengths, _STEP * sizes)
            shorter = np.maximum(np.abs(x), lengths)
            wanted &= (shorter < factor * sizes) & (steps > least)
            sizes = np.where(wanted, shorter, sizes)
            if not wanted.any():
                break
        return jacobian

    def _column(
        self, function: Function, x: Vector, value: Vector, index: int, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope and curvature of the parabola through x and two points beside it."""
        low, high = self.lower[index], self.upper[index]
        below, above = x[index] - low, high - x[index]
        if min(below, above) >= step:
            offsets = np.array([-step, step])
        else:
            step = min(step, max(below, above) / 2)
            offsets = np.array([step, 2 * step]) * (1 if above > below else -1)
        points = np.tile(x, (2, 1))
        points[:, index] = np.clip(x[index] + offsets, low, high)
        (a, b), values = points[:, index] - x[index], list(map(function, points))
        with np.errstate(all="ignore"):
            first, second = (values[0] - value) / a, (values[1] - value) / b
            return (b * first - a * second) / (b - a), 2 * (second - first) / (b - a)


class HostFunction:
    """`function(x)` as a vector. `jac` is a function, True if `function` gives it too, or None.

    Attributes:
        calls: How often `function` has been called.
        evaluations: How many of those calls were not for finite differences.
        derivatives: How many Jacobians have been formed.
        error: What the user's code raised under the solver. From then on, all results are NaN.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], jac: Any, differences: Differences
    ) -> None:
        self.name, self.function, self.jac, self.differences = name, function, jac, differences
        self.calls = self.evaluations = self.derivatives = 0
        self.error: BaseException | None = None
        self.first_value = np.zeros(0)
        self._results: dict[bytes, tuple[np.ndarray, Any]] = {}
        self._jacobians: dict[bytes, np.ndarray] = {}

    def start(self, x: np.ndarray) -> Any:
        """The first result, as the user's function gave it. It sets the number of rows."""
        given = self._call(x)
        self._results[x.tobytes()] = self._read(given)
        self.first_value = self.value(x)
        return given

    def traceable(self) -> Callable[[Array], Array]:
        number = next(_NUMBERS)
        _LIVE[number] = self
        return functools.partial(_value, len(self.first_value), np.array([number], np.uint32))

    def _call(self, x: np.ndarray, for_value: bool = True) -> Any:
        self.calls, self.evaluations = self.calls + 1, self.evaluations + for_value
        return self.function(x.copy())

    def _read(self, given: Any) -> tuple[np.ndarray, Any]:
        value, jacobian = given if self.jac is True else (given, None)
        parts = [np.ravel(part) for part in jax.tree.leaves(value)]
        if value is None or any(map(np.iscomplexobj, parts)):
            raise TypeError(f"`{self.name}` must return real numbers, not {value!r}.")
        vector = np.concatenate([np.zeros(0), *parts]).astype(float)
        if self.calls > 1 and len(vector) != len(self.first_value):
            raise ValueError(
                f"`{self.name}` returned {len(self.first_value)} value(s) at `x0`, and now "
                f"{len(vector)}. Their number must not change."
            )
        return vector, None if jacobian is None else self._matrix(jacobian, len(vector))

    def _matrix(self, given: Any, rows: int) -> np.ndarray:
        columns = len(self.differences.lower)
        if isinstance(given, scipy.sparse.linalg.LinearOperator):
            given = given @ np.eye(columns)
        matrix = np.array(given.toarray() if scipy.sparse.issparse(given) else given, float)
        is_vector = 1 in (rows, columns) and matrix.size == rows * columns
        if matrix.shape != (rows, columns) and not is_vector:
            raise ValueError(
                f"The `jac` of `{self.name}` has shape {matrix.shape}, not {(rows, columns)}."
            )
        return matrix.reshape(rows, columns)

    def _result(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        return _remembered(self._results, x, lambda: self._read(self._call(x)))

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._result(x)[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        def fresh() -> np.ndarray:
            self.derivatives += 1
            if self.jac is None:
                return self._differenced(x, 1.0)
            if self.jac is True:
                return self._result(x)[1]
            return self._matrix(self.jac(x.copy()), len(self.first_value))

        return _remembered(self._jacobians, x, fresh)

    def _differenced(self, x: np.ndarray, stretch: float) -> np.ndarray:
        def once(x: np.ndarray) -> np.ndarray:
            return self._read(self._call(x, for_value=False))[0]

        return self.differences.jacobian(once, x, self.value(x), self.first_value, stretch)

    def uncertainty(self, x: np.ndarray) -> float:
        """An estimate of the largest error in the Jacobian."""
        if self.jac is not None:
            return 0.0
        return np.abs(self.jacobian(x) - self._differenced(x, _STRETCH)).max(initial=0.0)


def _remembered(memory: dict[bytes, Any], x: np.ndarray, compute: Callable[[], Any]) -> Any:
    key = x.tobytes()
    memory[key] = memory.pop(key) if key in memory else compute()
    if len(memory) > _REMEMBERED:
        del memory[next(iter(memory))]
    return memory[key]


def _answer(method: str, number: Array, words: Array) -> np.ndarray:
    host, x = _LIVE[int(np.asarray(number)[0])], np.array(words).ravel().view(float)
    shape = host.first_value.shape + (x.shape if method == "jacobian" else ())
    result = np.full(shape, np.nan)
    if host.error is None and np.isfinite(x).all():
        try:
            with jax.enable_x64(True):
                result[...] = getattr(host, method)(x)
        except BaseException as error:  # XLA would turn it into text. It is raised after the step.
            host.error = error
    return result[..., None].view(np.uint32)


def _on_host(method: str, shape: tuple[int, ...], number: Array, x: Array) -> Array:
    """Doubles travel as words, since the callback's thread may not have `jax_enable_x64` set."""
    result = jax.ShapeDtypeStruct((*shape, 2), np.uint32)
    words = lax.bitcast_convert_type(x, np.uint32)
    answer = functools.partial(_answer, method)
    words = jax.pure_callback(answer, result, number, words, vmap_method="sequential")
    return lax.bitcast_convert_type(words, x.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(rows: int, number: Array, x: Array) -> Array:
    return _on_host("value", (rows,), number, x)


@_value.defjvp
def _rule(rows: int, primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    jacobian = _on_host("jacobian", (rows, len(primals[1])), *primals)
    return _value(rows, *primals), jnp.matmul(jacobian, tangents[1], precision="highest")
