"""Running an algebra's rows on many lanes at once, from a table.

Written out as JAX operations, a stage's second derivatives take XLA tens of seconds to compile, and
its fusions then recompute every shared term. A table of multiply-adds is one small loop instead,
whatever the function, and computes each term once.
"""

import functools
import heapq
from collections import defaultdict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import take
from jaxcon._linalg.lanes import in_tiles, repeat
from jaxcon._programs.identity import digest
from jaxcon._programs.structure.algebra import RECIPROCAL, Algebra, Function, Row

# Each step computes up to `width` rows of this many terms, or calls one function on a few rows.
_TERMS = 2
_WIDTHS = (4, 8, 16, 32)
_CALL_WIDTH = 4
_STEP_COST = 4  # That of taking a step at all, in rows.


class Tape:
    """From the rows `inputs` to the rows `outputs`."""

    def __init__(self, algebra: Algebra, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        rows = _with_short_sums(algebra.merged(outputs), len(algebra.rows))
        self.used = [position for position, number in enumerate(inputs) if number in rows]
        computed = {number: row for number, row in rows.items() if row.reads}
        schedules = {width: _schedule(computed, width) for width in _WIDTHS}
        width = self.width = min(_WIDTHS, key=lambda w: len(schedules[w]) * (w + _STEP_COST))
        # Each run of sums follows a call, so that there is one loop; the first call is of nothing.
        steps = schedules[width]
        steps.insert(0, (RECIPROCAL, []))
        self.functions = list(dict.fromkeys(f for f, _ in steps if f is not None))
        self.call_width = max(1, *(len(own) for f, own in steps if f is not None))
        place = {0: 0} | {inputs[position]: 1 + i for i, position in enumerate(self.used)}
        self.targets, self.height = _allocate(steps, computed, outputs, place, width)

        # The steps that call functions; each is followed by a run of steps that only sum.
        calls = [step for step, (function, _) in enumerate(steps) if function is not None]
        self.calls = np.array([*calls, len(steps)], np.uint32)
        self.kinds = np.array(
            [self.functions.index(f) for f, _ in steps if f is not None], np.int32
        )
        self.sources = np.zeros((len(steps), 2 * _TERMS, width), np.uint32)
        self.factors = np.zeros((len(steps), _TERMS, width))
        for step, (_, numbers) in enumerate(steps):
            for column, number in enumerate(numbers):
                row = computed[number]
                self.sources[step, : len(row.reads), column] = [place[a] for a in row.reads]
                self.factors[step, : len(row.terms), column] = [term[0] for term in row.terms]
        self.outputs = np.array([place[number] for number in outputs], int)

    @property
    def cost(self) -> int:
        """For one lane, in multiply-adds."""
        return len(self.targets) * self.width * _TERMS

    @property
    def key(self) -> tuple[object, ...]:
        tables = self.calls, self.kinds, self.sources, self.factors, self.targets
        return *self.functions, digest(*tables, self.outputs, self.used)

    def __call__(self, inputs: Array) -> Array:
        """From the inputs that are `used` to the outputs, each with the lanes last."""
        return in_tiles(self._run, inputs, self.height)

    def _run(self, inputs: Array) -> Array:
        tables = self.calls, self.kinds, self.sources, self.targets
        calls, kinds, sources, targets = map(jnp.asarray, tables)
        factors = jnp.asarray(self.factors.astype(inputs.dtype))

        # The derivative of `where` shuts a branch out, even one whose slope is infinite. Here it is
        # a factor of zero, so that must absorb whatever it meets.
        shuts_out = any(function.chooses and function.derivative for function in self.functions)

        def product(a: Array, b: Array) -> Array:
            return jnp.where((a == 0) | (b == 0), 0, a * b) if shuts_out else a * b

        def written(rows: Array, step: Array, new: Array) -> Array:
            return lax.dynamic_update_slice(rows, new, (targets[step], np.uint32(0)))

        def sums(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Each step's rows are written in the next. XLA then fuses the gathers with the sums.
            rows, at, weights = written(carry[0], step - 1, carry[1]), sources[step], factors[step]
            terms = [
                product(weights[k][:, None] * take(rows, at[2 * k]), take(rows, at[2 * k + 1]))
                for k in range(_TERMS)
            ]
            return rows, sum(terms[1:], terms[0])

        def call(function: Function, operands: Array) -> Array:
            return function(*operands[: len(function.booleans)])

        branches = [functools.partial(call, function) for function in self.functions]
        arity = max(len(function.booleans) for function in self.functions)

        def call_then_sums(index: Array, rows: Array) -> Array:
            step, end = calls[index], calls[index + 1]
            operands = take(rows, sources[step, :arity, : self.call_width])
            new = lax.switch(kinds[index], branches, operands)
            new = jnp.pad(new, ((0, self.width - self.call_width), (0, 0)))
            rows, new = repeat(step + 1, end, sums, (rows, new))
            return written(rows, end - 1, new)

        rows = jnp.pad(inputs, ((1, self.height - 1 - len(inputs)), (0, 0)), constant_values=1)
        return take(repeat(0, len(kinds), call_then_sums, rows), self.outputs)


def _with_short_sums(rows: dict[int, Row], next_number: int) -> dict[int, Row]:
    """Each long sum as a chain, which takes its terms as they become ready."""
    result = {}
    for number, row in rows.items():
        terms = sorted(row.terms, key=lambda term: -term[1] if term[2] else 1)
        terms.reverse()
        while len(terms) > _TERMS:
            result[next_number] = Row(tuple(terms[:_TERMS]))
            terms = [*terms[_TERMS:], (1.0, next_number, 0)]
            next_number += 1
        result[number] = row._replace(terms=tuple(terms))
    return result


def _heights(rows: dict[int, Row]) -> dict[int, int]:
    """For each row, the length of the longest chain of rows that waits for it."""
    heights: dict[int, int] = defaultdict(int)
    for number in reversed(rows):
        for read in rows[number].reads:
            heights[read] = max(heights[read], heights[number] + 1)
    return heights


def _schedule(rows: dict[int, Row], width: int) -> list[tuple[Function | None, list[int]]]:
    """List scheduling: each step is of the kind of the ready row with the longest way to go."""
    heights, readers, waits = _heights(rows), defaultdict(list), {}
    ready: dict[Function | None, list[tuple[int, int]]] = defaultdict(list)
    for number, row in rows.items():
        reads = rows.keys() & row.reads
        waits[number] = len(reads)
        for read in reads:
            readers[read].append(number)
        if not reads:
            heapq.heappush(ready[row.function], (-heights[number], number))
    steps = []
    while kinds := [kind for kind in ready if ready[kind]]:
        kind = min(kinds, key=lambda kind: ready[kind][0])
        count = min(len(ready[kind]), width if kind is None else _CALL_WIDTH)
        numbers = [heapq.heappop(ready[kind])[1] for _ in range(count)]
        steps.append((kind, numbers))
        for reader in (reader for number in numbers for reader in readers[number]):
            waits[reader] -= 1
            if not waits[reader]:
                heapq.heappush(ready[rows[reader].function], (-heights[reader], reader))
    return steps


def _allocate(
    steps: list[tuple[Function | None, list[int]]],
    rows: dict[int, Row],
    outputs: Sequence[int],
    place: dict[int, int],
    width: int,
) -> tuple[np.ndarray, int]:
    """Where each step writes, and the height in all; `place` is filled in for each row.

    A step's block is used again once its rows are dead, so that the table stays in the cache.
    """
    last_use = {read: i for i, (_, own) in enumerate(steps) for n in own for read in rows[n].reads}
    last_use |= dict.fromkeys(outputs, len(steps))
    height, targets = len(place), []
    free: list[int] = []
    released: dict[int, list[int]] = defaultdict(list)
    for index, (_, numbers) in enumerate(steps):
        free += released.pop(index, [])
        if not free:
            free, height = [height], height + width
        targets.append(free.pop())
        place |= {number: targets[-1] + column for column, number in enumerate(numbers)}
        released[max((last_use[number] for number in numbers), default=1)].append(targets[-1])
    return np.array(targets, np.uint32), height
