"""Choosing dense, sparse or matrix-free derivatives, and refusing what will not fit."""

import dataclasses
import importlib

from jaxcon._problem.detection import find_patterns, probe_density
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.problem import Patterns
from jaxcon._problem.sparsity import Compression, Sparsity

# One problem's dense matrices may take this much. A solve holds a few copies of them.
DENSE_LIMIT_BYTES = 2**31
# "auto" looks for sparsity above this many variables and rows, and uses it below this density.
_SPARSE_ORDER, _SPARSE_DENSITY = 600, 0.1
# The derivative of a dense solve stays dense, and so free of host callbacks, up to this order.
_DENSE_DERIVATIVE_ORDER = 10_000
# "auto" goes matrix-free, where the solver can, above this many Jacobian entries.
MATRIX_FREE_ENTRIES = 2**26

_INSTALL = 'the sparse extra: `pip install ".[sparse]"` in a clone of jaxcon'


def choose_storage(
    problem: FlatProblem,
    wanted: str,
    offered: tuple[str, ...],
    second_order: bool,
    given: Patterns | None,
    may_run: bool = True,
) -> FlatProblem:
    """The problem with its `storage` decided. No matrix is allocated.

    Unless `may_run`, the functions are only read, and never tried.
    """
    n, m = problem.size, problem.num_rows
    entries = (n + m) * (n if second_order else m)
    auto = wanted == "auto"
    if given is not None and ("sparse" not in offered or wanted not in ("auto", "sparse")):
        raise ValueError(
            '`sparsity` needs a solver with linear_solver="sparse" or "auto": PrimalDual() with '
            "exact Hessians, or ADSwitch()."
        )
    required = wanted == "sparse" or given is not None
    if required and not _has_libraries():
        raise ImportError(f'`linear_solver="sparse"` needs {_INSTALL}.')

    large = n + m > _SPARSE_ORDER and (second_order or m > _SPARSE_ORDER // 2)
    promising = auto and large and "sparse" in offered and _has_libraries()
    if promising and may_run and not required:
        promising = probe_density(problem, second_order) < _SPARSE_DENSITY
    if required or promising:
        try:
            jacobian, hessian = find_patterns(problem, second_order, given)
        except NotImplementedError as error:
            if required:
                raise NotImplementedError(
                    f"The sparsity pattern could not be detected: {error}\nPass it as `sparsity=`, "
                    'or use linear_solver="dense".'
                ) from error
        else:
            if required or len(jacobian.rows) + len(hessian.rows) < _SPARSE_DENSITY * entries:
                sparsity = Sparsity(Compression(jacobian), Compression(hessian), second_order)
                return dataclasses.replace(problem, storage="sparse", sparsity=sparsity)
    if wanted == "matrix_free" or (
        auto and "matrix_free" in offered and m * n > MATRIX_FREE_ENTRIES
    ):
        return dataclasses.replace(problem, storage="matrix_free")
    check_dense_size(problem, entries, large and "sparse" in offered and not _has_libraries())
    return problem


def _has_libraries() -> bool:
    """By importing them, since asdex can be installed beside a JAX that it does not work with."""
    try:
        for name in ("asdex", "feral"):
            importlib.import_module(name)
    except ImportError:
        return False
    return True


def with_second_order(problem: FlatProblem) -> FlatProblem:
    """The problem stored so that its Hessian can be formed, whichever solver it was stored for."""
    if problem.sparsity is not None and problem.sparsity.second_order:
        return problem
    offered = ("dense",) if problem.prox is not None else ("dense", "sparse")
    known = Patterns(problem.sparsity.of_jacobian.pattern, None) if problem.sparsity else None
    if problem.storage == "dense" and problem.size + problem.num_rows <= _DENSE_DERIVATIVE_ORDER:
        return problem
    return choose_storage(
        dataclasses.replace(problem, storage="dense"), "auto", offered, True, known
    )


def check_dense_size(problem: FlatProblem, entries: int, lacks_libraries: bool = False) -> None:
    size = entries * problem.start.dtype.itemsize
    if size > DENSE_LIMIT_BYTES:
        raise MemoryError(
            f"With {problem.size:,} variables and {problem.num_rows:,} constraints, the dense "
            f"matrices need {size / 2**30:.1f} GiB; the limit is {DENSE_LIMIT_BYTES // 2**30} GiB. "
            'If the derivatives are sparse, use PrimalDual(linear_solver="sparse")'
            + (f", which needs {_INSTALL}" if lacks_libraries else "")
            + '. Otherwise use ADSwitch(linear_solver="matrix_free"), ADIC() with few '
            "constraints, or `jaxcon.optim`. In `find_feasible`, use the default order and model."
        )
