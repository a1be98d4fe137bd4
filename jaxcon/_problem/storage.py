"""Choosing how derivatives are computed and systems solved, and refusing what will not fit."""

import dataclasses
import functools
import importlib.util
from collections import deque
from collections.abc import Hashable
from typing import Any, NamedTuple

from jaxcon._linalg.ordering import find_ordering
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.problem import Patterns
from jaxcon._problem.sparsity import Sparsity
from jaxcon._tracing.identity import describe_array
from jaxcon._tracing.operations import Unreadable
from jaxcon._tracing.program import RECENT

# One problem's dense matrices may take this much. A solve holds a few copies of them.
DENSE_LIMIT_BYTES = 2**31
# "auto" goes matrix-free, where the solver can, above this many Jacobian entries.
MATRIX_FREE_ENTRIES = 2**26
# The derivative of a dense solve stays dense, and so free of host callbacks, up to this order.
_DENSE_DERIVATIVE_ORDER = 10_000
# With fewer variables than this, no structure could save as much as looking for it costs.
_LEAST_SIZE = 24
# "auto" never calls the host below this many variables and rows, or above this density.
_HOST_ORDER, _HOST_DENSITY = 600, 0.1
# Detection gives up on arrays with more entries than this for each variable and row. It tries
# harder where a dense solve is no alternative.
_MOST_FILL, _MOST_REQUIRED_FILL = 500, 50_000
# Compressed derivatives pay when they take at most this share of the directions.
_MOST_COLOURS = 1 / 3
# Estimated nanoseconds: for a multiply-add in BLAS and in the band's loop; for all passes over an
# entry of a dense matrix; and for an iteration's callbacks to the host, and each entry there.
_BLAS, _BAND, _DENSE_ENTRY, _CALLBACKS, _HOST_ENTRY = 0.15, 0.5, 4.0, 2e5, 80.0
# What was found in a program is kept for this many sets of indices, as callers may alternate.
_MOST_FINDINGS = 4

_INSTALL = 'the sparse extra: `pip install ".[sparse]"` in a clone of jaxcon'


def choose_storage(
    problem: FlatProblem,
    wanted: str,
    offered: tuple[str, ...],
    second_order: bool,
    given: Patterns | None,
    may_run: bool = True,
) -> FlatProblem:
    """The problem with its `storage` and `sparsity` decided. No matrix is allocated.

    Unless `may_run`, the functions are only read, and never tried.
    """
    n, m = problem.size, problem.num_rows
    if given is not None and (
        "sparse" not in offered or wanted not in ("auto", "banded", "sparse")
    ):
        raise ValueError(
            '`sparsity` needs a solver with linear_solver="sparse" or "auto": PrimalDual() with '
            "exact Hessians, or ADSwitch()."
        )
    if wanted == "sparse" and not _has_host_solver():
        raise ImportError(f'`linear_solver="sparse"` needs {_INSTALL}.')
    large = n + m > _HOST_ORDER and (second_order or m > _HOST_ORDER // 2)
    if wanted == "auto" and not (_has_host_solver() and (large or given is not None)):
        usable = tuple(storage for storage in offered if storage != "sparse")
    else:
        usable = offered if wanted == "auto" else (wanted,)

    promising = "sparse" in usable or ("banded" in usable and n >= _LEAST_SIZE)
    if promising or wanted == "banded" or given is not None:
        storage, sparsity = _analyse(problem, usable, second_order, given, may_run)
        problem = dataclasses.replace(problem, storage=storage, sparsity=sparsity)
        if storage != "dense":
            return problem
    if "matrix_free" in usable and (wanted != "auto" or m * n > MATRIX_FREE_ENTRIES):
        return dataclasses.replace(problem, storage="matrix_free", sparsity=None)
    lacks_extra = large and "sparse" in offered and not _has_host_solver()
    check_dense_size(problem, (n + m) * (n if second_order else m), lacks_extra)
    return problem


@functools.cache
def _has_host_solver() -> bool:
    return importlib.util.find_spec("feral") is not None


class _Finding(NamedTuple):
    storage: str
    sparsity: Sparsity | None
    premises: dict[int, Hashable]  # A description of each leaf whose entries it rests on.


@functools.lru_cache(maxsize=RECENT)
def _findings(*question: Any) -> deque[_Finding]:
    return deque(maxlen=_MOST_FINDINGS)


def _analyse(
    problem: FlatProblem,
    usable: tuple[str, ...],
    second_order: bool,
    given: Patterns | None,
    may_run: bool,
) -> tuple[str, Sparsity | None]:
    """What was found in an equal program holds, unless data that it rests on have changed."""
    from jaxcon._problem import detection  # SciPy's sparse module is slow to import.

    leaves = detection.leaf_values(problem)
    kinds = tuple((value.shape, value.dtype, value.knowable) for value in leaves)
    programs = tuple(function.program for function in problem.functions), problem.is_adapted
    earlier = _findings(programs, problem.layouts, kinds, usable, second_order, given, may_run)
    for storage, chosen, premises in list(earlier):
        if all(describe_array(leaves[index].known) == own for index, own in premises.items()):
            return storage, chosen

    required = "dense" not in usable
    fill = _MOST_REQUIRED_FILL if required else _MOST_FILL
    most_entries = fill * (problem.size + problem.num_rows)
    try:
        sparsity = detection.find_sparsity(problem, leaves, second_order, given, most_entries)
        storage, chosen = _cheapest(problem, sparsity, usable)
        checked = chosen in (None, *(finding.sparsity for finding in list(earlier)))
        if (
            not checked
            and given is None
            and may_run
            and not detection.covers_derivatives(problem, sparsity)
        ):
            raise Unreadable("a directional derivative has entries outside it")
    except Unreadable as error:
        if required:
            raise NotImplementedError(
                f"The sparsity pattern could not be detected: {error}. Pass it as `sparsity=`, "
                'or use linear_solver="dense".'
            ) from error
        storage, chosen = "dense", None
    premises = {i: describe_array(value.known) for i, value in enumerate(leaves) if value.consulted}
    earlier.appendleft(_Finding(storage, chosen, premises))
    return storage, chosen


def _cheapest(
    problem: FlatProblem, sparsity: Sparsity, usable: tuple[str, ...]
) -> tuple[str, Sparsity | None]:
    """The factorisation of least estimated time, and the sparsity if it is of any use."""
    n, m, given, costs = problem.size, problem.num_rows, sparsity.given, {}
    patterns = sparsity.of_hessian.pattern, sparsity.of_jacobian.pattern
    entries = (n + m) * (n if sparsity.second_order else m)
    ordering = find_ordering(*patterns) if "banded" in usable else None
    if ordering is not None:
        costs["banded"] = _BAND * ordering.cost
    elif usable == ("banded",):
        raise ValueError(
            'Too many rows are too full for linear_solver="banded". Use "auto" or "dense".'
        )
    if "sparse" in usable and (
        given or "dense" not in usable or sparsity.num_entries < _HOST_DENSITY * entries
    ):
        costs["sparse"] = _CALLBACKS + _HOST_ENTRY * sparsity.num_entries
    if "dense" in usable and not (costs and (given or not sparsity.second_order)):
        costs["dense"] = _BLAS * n**2 * (n / 6 + m) + _DENSE_ENTRY * entries
    storage = min(costs, key=costs.__getitem__)
    if storage == "banded":
        return storage, dataclasses.replace(sparsity, ordering=ordering)
    if storage == "sparse" or given:
        return storage, sparsity
    directions = sparsity.of_hessian.num_derivatives + sparsity.of_jacobian.num_derivatives / 2
    return storage, sparsity if sparsity.second_order and directions <= _MOST_COLOURS * n else None


def with_second_order(problem: FlatProblem) -> FlatProblem:
    """The problem stored so that its Hessian can be formed, whichever solver it was stored for."""
    if problem.sparsity is not None and problem.sparsity.second_order:
        return problem
    offered = ("dense",) if problem.prox is not None else ("dense", "banded", "sparse")
    known = Patterns(problem.sparsity.of_jacobian.pattern, None) if problem.sparsity else None
    if problem.storage == "dense" and problem.size + problem.num_rows <= _DENSE_DERIVATIVE_ORDER:
        return problem
    plain = dataclasses.replace(problem, storage="dense", sparsity=None)
    return choose_storage(plain, "auto", offered, True, known)


def check_dense_size(problem: FlatProblem, entries: int, lacks_extra: bool = False) -> None:
    size = entries * problem.start.dtype.itemsize
    if size > DENSE_LIMIT_BYTES:
        raise MemoryError(
            f"With {problem.size:,} variables and {problem.num_rows:,} constraints, the dense "
            f"matrices need {size / 2**30:.1f} GiB; the limit is {DENSE_LIMIT_BYTES // 2**30} GiB. "
            'If the derivatives are sparse, use PrimalDual(linear_solver="sparse")'
            + (f", which needs {_INSTALL}" if lacks_extra else "")
            + '. Otherwise use ADSwitch(linear_solver="matrix_free"), ADIC() with few '
            "constraints, or `jaxcon.optim`. In `find_feasible`, use the default order and model."
        )
