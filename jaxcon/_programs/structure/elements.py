"""Functions as sums of small elements that repeat, such as the stages of a control problem.

This is Griewank and Toint's partial separability, found from the graph. Terms of one form are laid
side by side in lanes, and the expression of one lane is differentiated symbolically. So the work
is that of one stage, whatever the horizon.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import add_at, concatenate, take
from jaxcon._linalg.lanes import over_lanes
from jaxcon._linalg.matrix import Pattern, Sparse
from jaxcon._programs.identity import digest
from jaxcon._programs.moves import NOWHERE
from jaxcon._programs.operations import Body, Unreadable, needed_for
from jaxcon._programs.program import Program, stage
from jaxcon._programs.structure.algebra import ONE, Algebra, Expression
from jaxcon._programs.structure.graph import Graph, Kind
from jaxcon._programs.structure.tape import Tape
from jaxcon._programs.unrolling import unrolled
from jaxcon._programs.values import Value

_MOST_TERMS = 4_000_000
_MOST_LANE_NODES = 20_000
_LANE_OVERHEAD = 8  # A row of the tape costs as much as this many more lanes.
_MOST_WEIGHT = 300  # A tree's size overstates the work, since its branches share.

Entries = list[tuple[Any, np.ndarray, np.ndarray]]  # Expressions, with each lane's row and column.


class _Pass(NamedTuple):
    """A tape, with where its inputs come from and where its outputs are added."""

    tape: Tape
    inputs: np.ndarray
    sources: np.ndarray
    factors: np.ndarray
    targets: np.ndarray
    size: int

    def run(self, inputs: Array) -> Array:
        """From (x, data, weights) to the sums, with the members of a batch last."""
        # Each reshape only merges axes or only splits one, as a sharded batch needs.
        lanes = lax.collapse(take(inputs, self.inputs), 1)
        outputs = take(self.tape(lanes).ravel().reshape(-1, inputs.shape[-1]), self.sources)
        return add_at(self.size, self.targets, self.factors.astype(inputs.dtype)[:, None] * outputs)


class Elements:
    """The objective and the rows as one vector of functions, with their derivatives."""

    def __init__(
        self, programs: Sequence[tuple[Program, list[Value]]], size: int, dtype: Any, most: int
    ) -> None:
        graph, x = Graph(size, dtype), Value((size,), dtype, varies=True)
        outputs = [unrolled(p.jaxpr, [*data, x], solves=True)[0] for p, data in programs]
        roots = np.concatenate([graph.add(output, x).ravel() for output in outputs])
        self.size, self.height = size, len(roots)
        self._data = _data_program(graph, programs)

        terms, rows = _lay_out(graph, *_split_sums(graph, roots))
        self.num_lanes = terms.shape[1]
        algebra = Algebra()
        expressions, slots = _to_algebra(graph, terms, algebra)
        variables = {row: at for row, at in slots.items() if (at < size).any()}
        weights = [algebra.input() for _ in terms]
        for weight, own in zip(weights, rows, strict=True):  # The last input is a zero.
            slots[algebra.row_of(weight)] = graph.num_inputs + own % (self.height + 1)
        results = list(map(algebra.row_of, expressions))
        gradients, hessian = algebra.derivatives(results, weights, variables)

        def index(at: np.ndarray) -> np.ndarray:
            return np.where(at < size, at, NOWHERE)

        # Each output, with the row and the column that it adds to in each lane.
        values: Entries = [(e, own, 0 * own) for e, own in zip(expressions, rows, strict=True) if e]
        first: Entries = [
            (entry, own, index(slots[variable]))
            for gradient, own in zip(gradients, rows, strict=True)
            for variable, entry in gradient.items()
        ]
        second: Entries = [(e, index(slots[a]), index(slots[b])) for (a, b), e in hessian.items()]
        second += [(e, j, i) for (e, i, j), (a, b) in zip(second, hessian, strict=True) if a != b]
        if len(second) * self.num_lanes > max(most, _MOST_TERMS):
            raise Unreadable("their second derivatives are too many")
        self.gradients = _pattern(first, (self.height, size))
        self.hessian = _pattern(second, (size, size))
        column = Pattern.of(np.arange(self.height), np.zeros(self.height, int), (self.height, 1))
        self._values = _make_pass(algebra, slots, [(values, column)], self.num_lanes)
        blocks = [(values, column), (first, self.gradients), (second, self.hessian)]
        self._derivatives = _make_pass(algebra, slots, blocks, self.num_lanes)
        self._key = (self._data.program, digest(*self._data.constants)) + tuple(
            (one.tape.key, digest(*one[1:])) for one in (self._values, self._derivatives)
        )
        self._run_values = over_lanes(self._values.run)
        self._run_derivatives = over_lanes(self._derivatives.run)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Elements) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def cost(self) -> int:
        """That of the derivatives, in multiply-adds."""
        return self._derivatives.tape.cost * self.num_lanes

    @property
    def jacobian(self) -> Pattern:
        """That of the rows, which follow the objective."""
        own = self.gradients.rows > 0
        shape = (self.height - 1, self.size)
        return Pattern(self.gradients.rows[own] - 1, self.gradients.columns[own], shape)

    def data(self, arrays: list[Array]) -> Array:
        """All that the functions compute from their data alone, as one vector."""
        staged = self._data
        return staged.program([*staged.constants, *(arrays[index] for index in staged.used)])

    def values(self, x: Array, data: Array) -> Array:
        return self._run_values(concatenate([x, data]))

    def derivatives(
        self, x: Array, data: Array, multipliers: Array
    ) -> tuple[Array, Array, Sparse, Sparse]:
        """The values, the objective's gradient, the Jacobian, and the Lagrangian's Hessian."""
        one = jnp.ones(1, x.dtype)
        sums = self._run_derivatives(concatenate([x, data, one, multipliers, 0 * one]))
        columns = self.gradients.columns[self.gradients.rows == 0]
        ends = np.cumsum([self.height, len(columns), len(self.gradients.rows) - len(columns)])
        values, gradient, jacobian, hessian = jnp.split(sums, ends)
        if len(columns) < self.size:
            gradient = add_at(self.size, columns, gradient)
        return values, gradient, Sparse(jacobian, self.jacobian), Sparse(hessian, self.hessian)


def _data_program(graph: Graph, programs: Sequence[tuple[Program, list[Value]]]) -> Any:
    inputs = [value for _, values in programs for value in values]

    def data(arrays: list[Array]) -> Array:
        parts = map(jnp.asarray, Body(inputs, needed_for(graph.data), graph.data).run(arrays))
        return concatenate(
            [jnp.zeros(0, graph.dtype), *(a.ravel().astype(graph.dtype) for a in parts)]
        )

    return stage(data, [v.aval for program, _ in programs for v in program.jaxpr.invars[:-1]])


def _split_sums(graph: Graph, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The terms of the long sums, with any factors multiplied in; and the function of each."""
    nodes, rows, factors = roots, np.arange(len(roots)), np.full(len(roots), NOWHERE)
    terms: list[np.ndarray] = []
    owners = []
    while len(nodes):
        if len(nodes) + sum(map(len, terms)) > _MOST_TERMS:
            raise Unreadable("the sums have too many terms")
        old = graph.nodes[nodes]
        plain, weighted = (~old["long"] & ((factors == NOWHERE) == flag) for flag in (True, False))
        terms += [nodes[plain], graph.apply(Kind.SCALE, nodes[weighted], factors[weighted])]
        owners += [rows[plain], rows[weighted]]
        added, scaled = (old["long"] & (old["kind"] == kind) for kind in (Kind.ADD, Kind.SCALE))
        outer, inner = factors[scaled], old["operands"][scaled, 1]
        if graph.nodes["long"][inner].any():
            raise Unreadable("a long sum is a factor")
        nested = outer != NOWHERE
        inner[nested] = graph.apply(Kind.SCALE, inner[nested], outer[nested])
        nodes = np.r_[old["operands"][added, :2].T.ravel(), old["operands"][scaled, 0]]
        rows = np.r_[rows[added], rows[added], rows[scaled]]
        factors = np.r_[factors[added], factors[added], inner]
    return np.concatenate(terms), np.concatenate(owners)


def _lay_out(graph: Graph, terms: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The terms in a table with one form in each line, and their functions; NOWHERE for padding.

    Terms that share an anchor likely share much else, so they go in one lane of several lines.
    """
    own = graph.nodes[terms]
    nonzero = (own["kind"] != Kind.CONSTANT) | (own["payload"] != 0)
    terms, rows, own = terms[nonzero], rows[nonzero], own[nonzero]
    if not len(terms):
        raise Unreadable("the functions are zero")
    order = np.lexsort((terms, own["anchor"], own["form"]))
    terms, rows, own = terms[order], rows[order], own[order]
    starts = np.r_[True, (own["form"] != np.roll(own["form"], 1))[1:]]
    leads = starts | (own["anchor"] != np.roll(own["anchor"], 1))
    ranks = np.arange(len(terms)) - np.flatnonzero(leads)[np.cumsum(leads) - 1]
    order = np.lexsort((ranks, np.cumsum(starts)))
    forms = np.split(order, np.flatnonzero(starts)[1:])

    sizes = np.array(list(map(len, forms)))
    weights = np.minimum(own["weight"][starts], _MOST_WEIGHT)
    lanes = min(
        np.unique(sizes), key=lambda lanes: -(-sizes // lanes) @ weights * (lanes + _LANE_OVERHEAD)
    )
    padded = [np.pad(form, (0, -len(form) % int(lanes)), constant_values=NOWHERE) for form in forms]
    table = np.concatenate(padded).reshape(-1, lanes)
    # Lines in the order of the program, so that the result does not depend on the hashes.
    table = table[np.argsort(terms[table[:, 0]], kind="stable")]
    real = table != NOWHERE
    return terms[np.where(real, table, table[:, :1])], np.where(real, rows[table], NOWHERE)


def _to_algebra(
    graph: Graph, terms: np.ndarray, algebra: Algebra
) -> tuple[list[Expression], dict[int, np.ndarray]]:
    """An expression for each line of terms, and each input row's position in each lane."""
    done: dict[bytes, Expression] = {}
    slots, pending = {}, list(terms.astype(np.int32)[::-1])
    while pending:
        line = pending[-1]
        if line.tobytes() in done:
            pending.pop()
            continue
        own = graph.nodes[line]
        kind = int(own["kind"][0])
        if (own["kind"] != kind).any() or len(done) > _MOST_LANE_NODES:
            raise Unreadable("the elements are too many or too large")
        operands = [column for column in own["operands"].T if column[0] != NOWHERE]
        if missing := [column for column in operands if column.tobytes() not in done]:
            pending += missing[::-1]
            continue
        given = [done[column.tobytes()] for column in operands]
        if kind == Kind.INPUT:
            result = algebra.input()
            slots[algebra.row_of(result)] = own["payload"].astype(np.int64)
        elif kind == Kind.CONSTANT:
            result = (float(own["payload"][0]), 0) if own["payload"][0] else None
        elif kind == Kind.ADD:
            result = algebra.sum((operand, ONE) for operand in given)
        elif kind < Kind.CALL:
            result = algebra.product(*given)
        else:
            result = algebra.call(graph.functions[kind - Kind.CALL], given)
        done[line.tobytes()] = result
    return [done[line.tobytes()] for line in terms.astype(np.int32)], slots


def _places(entries: Entries) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of all lanes of all entries, and which of them are real."""
    rows, columns = (np.array([entry[k] for entry in entries], np.int64).ravel() for k in (1, 2))
    return rows, columns, (rows != NOWHERE) & (columns != NOWHERE)


def _pattern(entries: Entries, shape: tuple[int, int]) -> Pattern:
    rows, columns, real = _places(entries)
    return Pattern.of(rows[real], columns[real], shape)


def _make_pass(
    algebra: Algebra,
    slots: dict[int, np.ndarray],
    blocks: list[tuple[Entries, Pattern]],
    lanes: int,
) -> _Pass:
    expressions = [entry[0] for entries, _ in blocks for entry in entries]
    outputs, which = np.unique([row for _, row in expressions], return_inverse=True)
    tape = Tape(algebra, list(slots), outputs.astype(int).tolist())
    parts, size = [], 0
    for entries, pattern in blocks:
        rows, columns, real = _places(entries)
        parts.append(np.where(real, size + pattern.find(rows, columns), NOWHERE))
        size += len(pattern.rows)
    targets = np.concatenate(parts)
    order = np.argsort(targets, kind="stable")[np.count_nonzero(targets == NOWHERE) :]
    sources = (lanes * which[:, None] + np.arange(lanes)).ravel()
    factors = np.repeat([factor for factor, _ in expressions], lanes)
    inputs = np.array(list(slots.values()))[tape.used]
    return _Pass(tape, inputs, sources[order], factors[order], targets[order], size)
