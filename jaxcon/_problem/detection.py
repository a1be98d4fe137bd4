"""Finding the patterns of a problem's Jacobian and Hessian."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import concatenate
from jaxcon._linalg.matrix import Pattern
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.problem import Patterns

_PROBES = 5

Differentiated = Callable[[Array, FlatProblem, Array], Array]


def _rows(x: Array, problem: FlatProblem, multipliers: Array) -> Array:
    return problem.constraints(x)


def _slope(x: Array, problem: FlatProblem, multipliers: Array) -> Array:
    return problem.slope(x, multipliers)


def find_patterns(
    problem: FlatProblem, second_order: bool, given: Patterns | None
) -> tuple[Pattern, Pattern]:
    """The patterns of the Jacobian and of the Lagrangian's Hessian: as given, else detected."""
    n, m = problem.size, problem.num_rows
    given = given or Patterns(None, None)
    nothing = np.zeros(0, int)
    jacobian = given.jacobian or (
        _detect(_rows, problem) if m else Pattern(nothing, nothing, (0, n))
    )
    hessian = given.hessian or (
        _detect(_slope, problem) if second_order else Pattern(nothing, nothing, (n, n))
    )
    for name, pattern, shape in (("Jacobian", jacobian, (m, n)), ("Hessian", hessian, (n, n))):
        if pattern.shape != shape:
            raise ValueError(
                f"The {name} in `sparsity` has shape {pattern.shape}, but the problem's has "
                f"{shape}. Rows are the flattened equalities, then the inequalities."
            )
    rows = np.concatenate([hessian.rows, hessian.columns])
    columns = np.concatenate([hessian.columns, hessian.rows])
    return _sorted(jacobian.rows, jacobian.columns, (m, n)), _sorted(rows, columns, (n, n))


def _detect(function: Differentiated, problem: FlatProblem) -> Pattern:
    """Data enter as arguments of unknown value, so the pattern holds whatever they are."""
    import asdex

    leaves, structure = jax.tree.flatten((problem, problem.zeros(problem.num_rows)))
    with _collector_paused():
        found = asdex.jacobian_sparsity(
            lambda x, *leaves: function(x, *jax.tree.unflatten(structure, leaves)),
            *(jnp.zeros(leaf.shape, leaf.dtype) for leaf in [problem.start, *leaves]),
        )
    return Pattern(np.asarray(found.rows), np.asarray(found.cols), found.shape)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """asdex makes millions of small sets, which the cycle collector would scan again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _sorted(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Pattern:
    keys = np.unique(rows.astype(np.int64) * shape[1] + columns)
    return Pattern(keys // shape[1], keys % shape[1], shape)


def probe_density(problem: FlatProblem, second_order: bool) -> float:
    """The share of a typical column that is filled, or less. Detecting a dense pattern is slow.

    It moves a few variables, one at a time, on made-up data, and counts the outputs that change.
    Functions with side effects, foreign calls or open-ended loops are not run, and give 0.
    """

    def outputs(x: Array, problem: FlatProblem, multipliers: Array) -> Array:
        functions = (_rows, _slope) if second_order else (_rows,)
        return concatenate([function(x, problem, multipliers) for function in functions])

    random = np.random.default_rng(0)

    def made_up(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return jnp.zeros(leaf.shape, leaf.dtype)
        return (random.uniform(0.5, 1.5, leaf.shape) / max(leaf.size, 1) ** 0.5).astype(leaf.dtype)

    inputs = (problem.start, problem, problem.zeros(problem.num_rows))
    traced = jax.make_jaxpr(outputs)(*inputs)
    if traced.effects or any(word in str(traced) for word in ("while[", "callback", "ffi_call")):
        return 0.0
    with jax.core.eval_context():
        x, *data = jax.tree.map(made_up, inputs)
        points = np.tile(x, (_PROBES + 1, 1))
        points[np.arange(_PROBES), random.integers(len(x), size=_PROBES)] += 0.5
        *moved, base = np.nan_to_num(jax.jit(jax.vmap(outputs, (0, None, None)))(points, *data))
    return float(np.median(np.mean(np.array(moved) != base, axis=1)))
