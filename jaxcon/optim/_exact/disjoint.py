"""Rows that share no parameter, as norms of layers, rows or filters do. JJᵀ is then diagonal."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxcon._problem.layout import Layout
from jaxcon._programs.operations import Unreadable, Value, primitives
from jaxcon._programs.passes.leaf_dependence import sole_rows
from jaxcon.optim._core.problem import TrainingProblem

# Each entry is followed singly while tracing, which takes about a second for this many.
_MOST_ENTRIES = 2**23
# No array of the rows' derivative depends on more entries, in all, than this many for each.
_MOST_FILL = 2


def owners(problem: TrainingProblem) -> list[int | np.ndarray | None] | None:
    """For each leaf of x, the one row that reads it or each entry's; None if rows share entries."""
    if problem.constraints.storage == "matrix_free":
        return None
    if (found := sole_rows(problem.values, problem.x, problem.num_rows)) is not None:
        return list(found)
    # A prox and a user's solver would each need the whole of JJᵀ.
    whole = problem.has_prox or problem.constraints.solver is not None
    if whole or any(part.per_example for part in problem.parts):
        return None
    leaves, structure = jax.tree.flatten(problem.x)
    read = np.flatnonzero(problem.leaves_read()).tolist()
    layout = Layout.of([leaves[index] for index in read])
    if not 1 < problem.num_rows <= layout.size <= _MOST_ENTRIES:
        return None

    def rows(flat: Array) -> Array:
        given = dict(zip(read, layout.unflatten(flat), strict=True))
        x = [given.get(index, leaf) for index, leaf in enumerate(leaves)]
        return problem.values(jax.tree.unflatten(structure, x))

    of_entries = _sole_readers(rows, jax.ShapeDtypeStruct((layout.size,), problem.dtype))
    if of_entries is None:
        return None
    pieces = np.split(of_entries, np.cumsum(list(map(math.prod, layout.shapes)))[:-1])
    by_leaf = dict(zip(read, map(np.reshape, pieces, layout.shapes), strict=True))
    return [_compact(by_leaf[index]) if index in by_leaf else None for index in range(len(leaves))]


def _sole_readers(rows: Callable[[Array], Array], flat: jax.ShapeDtypeStruct) -> np.ndarray | None:
    """The row that reads each entry. One that none reads is given row 0, where it adds nothing."""
    # SciPy's sparse module is slow to import.
    from jaxcon._programs.structure.dependence import pattern_of

    try:
        jaxpr = jax.make_jaxpr(lambda x, tangent: jax.jvp(rows, (x,), (tangent,))[1])(flat, flat)
        if "custom_lin" in primitives(jaxpr.jaxpr):
            return None
        point, tangent = (Value(flat.shape, flat.dtype, varies) for varies in (False, True))
        pattern = pattern_of(jaxpr, [point], tangent, _MOST_FILL * flat.size)
    except (TypeError, Unreadable):  # It has no forward derivative, or a dense one.
        return None
    if np.bincount(pattern.columns, minlength=1).max() > 1:
        return None
    readers = np.zeros(flat.size, np.int32)
    readers[pattern.columns] = pattern.rows
    return readers


def _compact(readers: np.ndarray) -> np.ndarray:
    """With length 1 along each axis that makes no difference."""
    for axis in range(readers.ndim):
        first = readers.take([0], axis) if readers.size else readers
        readers = first if np.all(readers == first) else readers
    return readers
