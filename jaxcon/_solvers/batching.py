"""How the members of a batch step together: how many at a time, and along which axis."""

import jax
import numpy as np

from jaxcon._linalg.cholesky import UNROLLED_IN_BATCH
from jaxcon._platform import for_cpu, inlines_loops, on_one_cpu
from jaxcon._problem.flat import FlatProblem

# A chunk is sized to stay in the cache. But a band's loops need many members to be worth starting.
_DENSE_ENTRIES, _BAND_ENTRIES, _SPARSE_ENTRIES = 2**17, 2**16, 2**20
_LEAST_LANES, _MOST_LANES, _MOST_MEMBERS = 64, 128, 256
# Where XLA compiles loops whole, they cost nothing to start, and one register's worth is best.
_VECTOR_BYTES = 32
# The host keeps a factor for each member of a chunk, and shares them among its cores.
_MOST_SPARSE_MEMBERS = 16


def suits_lanes_last(problem: FlatProblem) -> bool:
    """Whether a Newton step needs neither LAPACK nor autodiff, which want the batch first."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes or mesh.manual_axes:  # Only JAX's own rules keep such arrays' types.
        return False
    if not for_cpu():  # There a batch of LAPACK's calls is one kernel, and XLA picks the layouts.
        return False
    if problem.is_adapted or any(function.program.jaxpr.effects for function in problem.functions):
        return False
    if problem.storage in ("banded", "sparse"):
        return problem.element_data is not None
    return problem.storage == "dense" and problem.size <= UNROLLED_IN_BATCH


def most_whole(problem: FlatProblem) -> int:
    """A batch this small is not cut, since a direct call interprets it, and pays for each chunk."""
    return 0 if problem.ordering is None else _LEAST_LANES


def automatic_chunk_size(problem: FlatProblem) -> int | None:
    """Gathering chunks would serialise a sharded batch, and starve an accelerator."""
    if not on_one_cpu():
        return None
    if problem.storage == "sparse" and problem.sparsity is not None:
        members = _SPARSE_ENTRIES // (problem.sparsity.num_entries + problem.size)
        return int(np.clip(members, 2, _MOST_SPARSE_MEMBERS))
    if problem.ordering is not None and suits_lanes_last(problem) and inlines_loops():
        return _VECTOR_BYTES // problem.start.dtype.itemsize
    if problem.ordering is not None:
        entries = problem.size * (problem.ordering.bandwidth + problem.ordering.border + 1)
        return int(np.clip(_BAND_ENTRIES // entries, _LEAST_LANES, _MOST_LANES))
    entries = problem.size * (problem.size + problem.num_rows)
    return int(np.clip(_DENSE_ENTRIES // entries, 1, _MOST_MEMBERS))
