"""Choosing how derivatives are computed and systems solved, and refusing what will not fit."""

import dataclasses
import functools
import importlib.util
from collections import deque
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxcon._linalg.ordering import Ordering, find_ordering
from jaxcon._platform import for_cpu
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.problem import Patterns
from jaxcon._problem.sparsity import Sparsity
from jaxcon._programs.identity import describe_array
from jaxcon._programs.operations import Unreadable, entries_made
from jaxcon._programs.passes.modes import Adapted
from jaxcon._programs.program import RECENT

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
# What was found in a program is kept for this many sets of indices, as callers may alternate.
_MOST_FINDINGS = 4


class _Costs(NamedTuple):
    """Estimated nanoseconds in an iteration of one member of a batch."""

    dense: float  # For a multiply-add in BLAS,
    blocks: float  # in that of many small blocks,
    columns: float  # and in the band's loop.
    column: float  # For starting the kernels of one column of the band,
    level: float  # and of one level of its blocks.
    dense_entry: float  # For all passes over an entry of a dense matrix.
    callbacks: float = 2e5  # For going to the host,
    host_entry: float = 80.0  # and each entry there.


# Measured. On a CPU, blocks took 1.2 to 2.3 times as long as columns, for bands 20 to 150 wide.
_ON_CPU = _Costs(dense=0.15, blocks=0.08, columns=0.5, column=0, level=2e3, dense_entry=4.0)
# From an A100's data sheet, at a tenth of its peak, with a launch of 5 µs shared by 1000 members.
_ON_ACCELERATOR = _Costs(2e-3, blocks=4e-3, columns=1e-2, column=200, level=250, dense_entry=0.1)
_REDUCTION_WORK = 8  # That of cyclic reduction, over that of a column at a time.
# A dense Newton step costs more than L-BFGS's many from this many variables, this many nanoseconds,
# and this many variables for each row. An entry that the Hessian's passes store takes the last.
_MANY_VARIABLES, _SLOW_STEP, _PER_ROW, _STORED_ENTRY = 200, 2e8, 10, 2.0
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
        storage, sparsity, reason, _ = _analyse(problem, usable, second_order, given, may_run)
        problem = dataclasses.replace(problem, storage=storage, sparsity=sparsity, reason=reason)
        if storage != "dense":
            return problem
    elif "banded" in usable:
        problem = dataclasses.replace(problem, reason=f"it has under {_LEAST_SIZE} variables")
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
    reason: str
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
) -> _Finding:
    """What was found in an equal program holds, unless data that it rests on have changed."""
    from jaxcon._problem import detection  # SciPy's sparse module is slow to import.

    leaves = detection.leaf_values(problem)
    kinds = tuple((value.shape, value.dtype, value.knowable) for value in leaves)
    programs = tuple(function.program for function in problem.functions), problem.is_adapted
    asked = usable, second_order, given, may_run, for_cpu()
    earlier = _findings(programs, problem.layouts, kinds, *asked)
    for finding in list(earlier):
        if all(describe_array(leaves[i].known) == own for i, own in finding.premises.items()):
            return finding

    required = "dense" not in usable
    fill = _MOST_REQUIRED_FILL if required else _MOST_FILL
    most_entries = fill * (problem.size + problem.num_rows)
    try:
        sparsity = detection.find_sparsity(problem, leaves, second_order, given, most_entries)
        storage, chosen = _cheapest(problem, sparsity, usable)
        reason = _reason(problem, sparsity, storage, usable)
        checked = chosen in (None, *(finding.sparsity for finding in list(earlier)))
        doubtful = may_run and given is None and not checked
        if doubtful and not detection.covers_derivatives(problem, sparsity):
            raise Unreadable("a directional derivative has entries outside it")
    except Unreadable as error:
        if required:
            raise NotImplementedError(
                f"The sparsity pattern could not be detected: {error}. Pass it as `sparsity=`, "
                'or use linear_solver="dense".'
            ) from error
        storage, chosen, reason = "dense", None, f"no pattern, since {error}"
    premises = {i: describe_array(value.known) for i, value in enumerate(leaves) if value.consulted}
    earlier.appendleft(finding := _Finding(storage, chosen, reason, premises))
    return finding


def _reason(problem: FlatProblem, sparsity: Sparsity, storage: str, usable: tuple[str, ...]) -> str:
    reasons = [sparsity.reason]
    if "banded" in usable and storage != "banded":
        fullest = np.bincount(sparsity.of_jacobian.pattern.rows).max(initial=0)
        coupled = np.bincount(sparsity.of_hessian.pattern.rows).max(initial=0)
        reasons.append(
            f"no band that pays, since a constraint reads up to {fullest} variables, and the "
            f"Hessian couples one with up to {coupled}"
        )
        if any(isinstance(f.program, Adapted) for f in problem.functions if f is not problem.rows):
            reasons.append("the objective lacks a mode of differentiation, which hides its pattern")
        if isinstance(problem.rows.program, Adapted) and not problem.has_forward_rows:
            reasons.append("the constraints lack forward mode, which hides their pattern")
    return "; ".join(filter(None, reasons))


def _cheapest(
    problem: FlatProblem, sparsity: Sparsity, usable: tuple[str, ...]
) -> tuple[str, Sparsity | None]:
    """The factorisation of least estimated time, and the sparsity if it is of any use."""
    n, m, given, costs = problem.size, problem.num_rows, sparsity.given, {}
    patterns = sparsity.of_hessian.pattern, sparsity.of_jacobian.pattern
    entries = (n + m) * (n if sparsity.second_order else m)
    rates = _ON_CPU if for_cpu() else _ON_ACCELERATOR
    ordering = find_ordering(*patterns) if "banded" in usable else None
    if ordering is not None:
        costs["banded"], ordering = _cheapest_band(ordering, rates)
    elif usable == ("banded",):
        raise ValueError(
            'Too many rows are too full for linear_solver="banded". Use "auto" or "dense".'
        )
    if "sparse" in usable and (
        given or "dense" not in usable or sparsity.num_entries < _HOST_DENSITY * entries
    ):
        costs["sparse"] = rates.callbacks + rates.host_entry * sparsity.num_entries
    if "dense" in usable and not (costs and (given or not sparsity.second_order)):
        costs["dense"] = rates.dense * n**2 * (n / 6 + m) + rates.dense_entry * entries
    storage = min(costs, key=costs.__getitem__)
    if storage == "banded":
        return storage, dataclasses.replace(sparsity, ordering=ordering)
    if storage == "sparse" or given:
        return storage, sparsity
    directions = sparsity.of_hessian.num_derivatives + sparsity.of_jacobian.num_derivatives / 2
    return storage, sparsity if sparsity.second_order and directions <= _MOST_COLOURS * n else None


def _cheapest_band(ordering: Ordering, rates: _Costs) -> tuple[float, Ordering]:
    by_columns = rates.columns * ordering.cost + rates.column * len(ordering.band)
    by_blocks = rates.blocks * _REDUCTION_WORK * ordering.cost + rates.level * ordering.num_levels
    chosen = dataclasses.replace(ordering, by_blocks=by_blocks < by_columns)
    return min(by_columns, by_blocks), chosen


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


def suits_gradients(problem: FlatProblem) -> bool:
    return problem.size >= max(_MANY_VARIABLES, _PER_ROW * problem.num_rows)


def _stored_by_hessian(problem: FlatProblem) -> int:
    passes = problem.sparsity.of_hessian.num_derivatives if problem.sparsity else problem.size
    return passes * sum(entries_made(function.program.jaxpr) for function in problem.functions)


def is_too_large(problem: FlatProblem) -> bool:
    """Whether to do without a dense Hessian. XLA keeps only a few of the arrays that it makes."""
    is_wide = problem.size + problem.num_rows > _DENSE_DERIVATIVE_ORDER
    return suits_gradients(problem) and (is_wide or _stored_by_hessian(problem) > DENSE_LIMIT_BYTES)


def against_newton(problem: FlatProblem) -> str:
    """Why gradients alone suit a problem better than a dense Hessian; empty if they do not."""
    n, rates = problem.size, _ON_CPU
    if problem.storage != "dense" or not suits_gradients(problem):
        return ""
    if not problem.has_hessian:
        return f"there are {n:,} variables, and no second derivative"
    smooth = not any(f.program.probe for f in problem.functions)  # Kinks need Newton's method.
    if _STORED_ENTRY * _stored_by_hessian(problem) + smooth * rates.dense * n**3 / 6 < _SLOW_STEP:
        return ""
    return f"a dense Hessian of order {n:,} would be slow to form and factorise"


def check_dense_size(problem: FlatProblem, entries: int, lacks_extra: bool = False) -> None:
    size = entries * problem.start.dtype.itemsize
    if size > DENSE_LIMIT_BYTES:
        raise MemoryError(
            f"With {problem.size:,} variables and {problem.num_rows:,} constraints, the dense "
            f"matrices need {size / 2**30:.1f} GiB; the limit is {DENSE_LIMIT_BYTES // 2**30} GiB. "
            'If the derivatives are sparse, use PrimalDual(linear_solver="sparse")'
            + (f", which needs {_INSTALL}" if lacks_extra else "")
            + '. Otherwise use ProjectedLBFGS(), which is "matrix_free" with many equalities, or '
            "`jaxcon.optim`. In `find_feasible`, use the default order and model."
        )
