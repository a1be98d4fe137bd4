"""Sparse LDLᵀ factorisations on the host, by FERAL, for each member of a batch.

Every call is given the matrices, so it is a pure function, and the stored factors are only a cache.
A matrix is its lower triangle by columns: `starts`, `rows` and `entries`. `key` names that pattern.
Any axes before the last are those of a batch. A member that is not finite costs nothing.
"""

import contextlib
import functools
import queue
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxcon._linalg.foreign import host_call
from jaxcon._platform import usable_cores

_MOST_PATTERNS = 4
# Members keep a factor each until their matrices have this many entries together; then they share.
_MOST_ENTRIES = 2**23


@host_call
def inertia(
    key: np.ndarray, starts: np.ndarray, rows: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    """The counts of positive and of negative eigenvalues; -1 after a failure."""
    matrices = entries.reshape(-1, entries.shape[-1])
    counts = np.full((len(matrices), 2), -1, np.int32)

    def count(factor: _Factor, member: int) -> None:
        counts[member] = factor.inertia or -1

    _for_each(count, key, starts, rows, matrices, enumerate(range(len(matrices))))
    return counts.reshape(*entries.shape[:-1], 2)


@host_call
def solve(
    key: np.ndarray, starts: np.ndarray, rows: np.ndarray, entries: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The solutions; NaN after a failure."""
    matrices, owners = entries.reshape(-1, entries.shape[-1]), np.arange(entries[..., 0].size)
    if entries.shape[:-1] != right.shape[:-1]:
        owners, _ = np.broadcast_arrays(owners.reshape(entries.shape[:-1]), right[..., 0])
        right = np.broadcast_to(right, (*owners.shape, right.shape[-1]))
    vectors = right.reshape(-1, right.shape[-1]).astype(float)
    found = np.full(vectors.shape, np.nan, right.dtype)

    def substitute(factor: _Factor, member: int) -> None:
        if factor.inertia:
            found[member] = factor.solver.solve(vectors[member])

    members = (
        pair for pair in enumerate(owners.ravel().tolist()) if np.isfinite(vectors[pair[0]]).all()
    )
    _for_each(substitute, key, starts, rows, matrices, members)
    return found.reshape(right.shape)


class _Factor:
    """FERAL on one pattern, which it analyses once."""

    def __init__(self, starts: np.ndarray, rows: np.ndarray) -> None:
        import feral

        starts, rows = starts.ravel().astype(np.int64), rows.ravel().astype(np.int64)
        self.matrix = feral.CscMatrix(len(starts) - 1, starts, rows, np.ones(len(rows)))
        # Its own choice of scaling would depend on the matrices that it has seen before.
        self.solver = feral.Solver(parallel=False, scaling="inf_norm")
        self.error = feral.FeralError
        self.entries = np.zeros(0)
        self.inertia: tuple[int, int] | None = None

    def refresh(self, entries: np.ndarray) -> bool:
        """Whether it now holds this matrix. One that is not finite leaves it as it was."""
        if np.array_equal(entries, self.entries):
            return True
        if not np.isfinite(entries).all():
            return False
        self.entries, self.inertia = entries.astype(float), None
        self.matrix.set_values(self.entries)
        with contextlib.suppress(self.error):
            found = self.solver.factor(self.matrix)[1]
            self.inertia = None if found is None else (found.n_pos, found.n_neg)
        return True


class _Worker:
    """A thread with its factors. FERAL's solver must be made, used and freed on one thread."""

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="jaxcon-sparse", daemon=True).start()

    def _serve(self) -> None:
        factors: Any = functools.lru_cache(_MOST_PATTERNS)(lambda key: {})
        while True:
            key, work, done = self.jobs.get()
            try:
                done.put(work(factors(key)))
            except BaseException as error:  # A panic in FERAL is no Exception.
                done.put(error)


@functools.cache
def _workers() -> list[_Worker]:
    return [_Worker() for _ in range(usable_cores())]


def _for_each(
    task: Callable[[_Factor, int], None],
    key: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    matrices: np.ndarray,
    members: Iterable[tuple[int, int]],
) -> None:
    """Run the task for each (member, number of its matrix), on the thread with that factor."""
    workers, most = _workers(), max(_MOST_ENTRIES // matrices.shape[1], 1)
    shares: dict[_Worker, list[tuple[int, int]]] = {}
    for member, owner in members:
        shares.setdefault(workers[owner % len(workers)], []).append((member, owner))

    def work(share: list[tuple[int, int]], factors: dict[int, _Factor]) -> None:
        for member, owner in share:
            if owner % most not in factors:
                factors[owner % most] = _Factor(starts, rows)
            if factors[owner % most].refresh(matrices[owner]):
                task(factors[owner % most], member)

    done: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    for worker, share in shares.items():
        worker.jobs.put((key.tobytes(), functools.partial(work, share), done))
    # The arrays are XLA's, so not even an interrupt may end the call while a worker reads them.
    outcomes: list[BaseException | None] = []
    interrupts: list[BaseException | None] = []
    while len(outcomes) < len(shares):
        try:
            outcomes.append(done.get())
        except KeyboardInterrupt as interrupt:
            interrupts.append(interrupt)
    for error in filter(None, outcomes + interrupts):
        raise error
