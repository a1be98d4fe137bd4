"""Ordering a KKT matrix into a band, with a border for what touches every stage."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array, lax

from jaxcon._arrays import take
from jaxcon._linalg.matrix import Pattern

_MOST_BORDER = 32
_LONGEST_ROW = 128  # A longer one fills a square of the condensed matrix that no band could hold.
_CUTS = 3  # How many of the fullest kinds of row, and of variable, are tried in the border.
_SWEEPS = 20


@dataclass(frozen=True)
class Ordering:
    """The variables of the band, in order; and the rows and variables of the border.

    All other rows are eliminated, which adds JᵀJ over their regularisation to the Hessian.
    """

    hessian: Pattern
    jacobian: Pattern
    band: np.ndarray = field(compare=False)
    border_rows: np.ndarray = field(compare=False)
    border_variables: np.ndarray = field(compare=False)
    bandwidth: int = field(compare=False)  # The number of diagonals below the main one.
    by_blocks: bool = False  # Whether it is for cyclic reduction, and not a column at a time.

    @property
    def border(self) -> int:
        return len(self.border_rows) + len(self.border_variables)

    @property
    def cost(self) -> int:
        """That of a factorisation, in multiply-adds."""
        return len(self.band) * (self.bandwidth + self.border + 1) ** 2

    @property
    def block_width(self) -> int:
        return max(self.bandwidth, 1)

    @property
    def num_levels(self) -> int:
        """Those of cyclic reduction."""
        return (-(-len(self.band) // self.block_width)).bit_length()

    @cached_property
    def variable_places(self) -> np.ndarray:
        """Of each, among those of the band and then those of the border."""
        return np.argsort(np.r_[self.band, self.border_variables])

    @cached_property
    def _places(self) -> np.ndarray:
        """Of each variable, then each row, in the order: band, border rows, border variables."""
        height, size = self.jacobian.shape
        order = np.r_[self.band, size + self.border_rows, self.border_variables]
        places = np.full(size + height, -1)
        places[order] = np.arange(len(order))
        return places

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of the Jacobian's entries whose products fall in the lower triangle."""
        columns, rows = self.jacobian.columns, np.arange(self.jacobian.shape[0])
        first, second = self.jacobian.pairs(~np.isin(rows, self.border_rows))
        order = np.lexsort(np.sort(self._places[columns[np.stack([first, second])]], 0)[::-1])
        return first[order], second[order]

    def terms(
        self, hessian: Array, jacobian: Array, dual: Array
    ) -> list[tuple[Array, np.ndarray, np.ndarray]]:
        """What is summed in the lower triangle, with the place of each term's column and row."""
        (first, second), curvature, rows = self._pairs, self.hessian, self.jacobian
        lower = np.flatnonzero(curvature.rows >= curvature.columns)
        kept = np.flatnonzero(np.isin(rows.rows, self.border_rows))
        duals = rows.shape[1] + self.border_rows
        weighted = jacobian * take(lax.rsqrt(dual), rows.rows)
        products = take(weighted, first) * take(weighted, second)
        parts = [
            (products, rows.columns[first], rows.columns[second]),
            (take(hessian, lower), curvature.rows[lower], curvature.columns[lower]),
            (take(jacobian, kept), rows.shape[1] + rows.rows[kept], rows.columns[kept]),
            (-take(dual, self.border_rows), duals, duals),
        ]
        places = [(terms, self._places[a], self._places[b]) for terms, a, b in parts]
        return [(terms, np.minimum(a, b), np.maximum(a, b)) for terms, a, b in places]


def find_ordering(hessian: Pattern, jacobian: Pattern) -> Ordering | None:
    """The cheapest of a few choices of border, by reverse Cuthill-McKee; None if none fits."""
    from scipy.sparse import csgraph, eye_array  # Slow to import, and seldom needed.

    size, rows, curvature = hessian.shape[0], jacobian.marks(), hessian.marks()
    counts, best = np.diff(rows.indptr), None
    for border_rows in _fullest(counts):
        rest = rows[np.setdiff1d(np.arange(len(counts)), border_rows)]
        if np.diff(rest.indptr).max(initial=0) > _LONGEST_ROW:
            continue
        graph = (curvature + rest.T @ rest).tocsr()
        # A variable that only the border's rows hold would have no pivot before theirs.
        loose = np.intersect1d(np.flatnonzero(~graph.diagonal()), rows[border_rows].indices)
        graph = (graph + eye_array(size, dtype=bool)).tocsr()
        for hubs in _fullest(np.diff(graph.indptr)):
            variables = np.union1d(hubs, loose if len(loose) <= _MOST_BORDER else hubs)
            band = np.setdiff1d(np.arange(size), variables)
            if not len(band):
                continue
            inner = graph[band][:, band]
            order = csgraph.reverse_cuthill_mckee(inner, symmetric_mode=True)
            width = _reach(inner, order)[0]
            cost = len(band) * (width + len(border_rows) + len(variables) + 1) ** 2
            if best is None or cost < best[0]:
                best = cost, inner, order, band, border_rows, variables
    if best is None:
        return None
    _, inner, order, band, border_rows, variables = best
    width, order = _narrowed(inner, order)
    return Ordering(hessian, jacobian, band[order], border_rows, variables, width)


def _fullest(counts: np.ndarray) -> list[np.ndarray]:
    """Small borders to try: none, and all above each of the few largest drops in the counts."""
    ranked = np.append(np.sort(counts)[::-1], 0)[: _MOST_BORDER + 1]
    drops = (ranked[:-1] + 1) / (ranked[1:] + 1)
    cuts = [cut for cut in np.argsort(-drops, kind="stable")[:_CUTS] if drops[cut] > 1]
    return [np.zeros(0, int), *(np.flatnonzero(counts >= ranked[cut]) for cut in cuts)]


def _reach(graph: Any, order: np.ndarray) -> tuple[int, np.ndarray]:
    """The bandwidth in this order, and the middle of the span of each variable's neighbours."""
    places = np.argsort(order)
    neighbours, starts = places[graph.indices], graph.indptr[:-1]
    low, high = np.minimum.reduceat(neighbours, starts), np.maximum.reduceat(neighbours, starts)
    return int((places - low).max()), (low + high + places / 2) / 2.5


def _narrowed(graph: Any, order: np.ndarray) -> tuple[int, np.ndarray]:
    """Cuthill-McKee finds the stages; moving variables amid their neighbours orders each."""
    tried = []
    for _ in range(_SWEEPS):
        width, middles = _reach(graph, order)
        tried.append((width, order))
        order = np.argsort(middles, kind="stable")
    return min(tried, key=lambda pair: pair[0])
