"""Operations in a row, each by the table's function in NumPy, or else by XLA."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcon._programs.interpreter.accounts import DISPATCH, Account, work_in_numpy
from jaxcon._programs.operations import Body, Operation
from jaxcon._programs.values import Value

_MOST_FOLDED = 2**20  # Entries of a constant that is worked out once, and kept.


class Step(NamedTuple):
    function: Callable[..., Any]
    inputs: Sequence[Value]
    outputs: Sequence[Value]
    gives_list: bool = True
    work: float = 0.0  # Of one call, apart from what the function charges itself.


def to_numpy(arrays: Sequence[Any], values: Sequence[Value]) -> list[Any]:
    """What NumPy has no type for, such as a random key, stays with JAX."""
    pairs = zip(arrays, values, strict=True)
    return [np.asarray(a, value.dtype)[()] if value.is_native else a for a, value in pairs]


def step_for(operation: Operation) -> Step | None:
    """None if it reads only constants. Its results are then `known`."""
    inputs, outputs = operation.inputs, operation.outputs
    if (function := operation.in_numpy()) is None:
        return Step(functools.partial(_by_xla, operation), inputs, outputs, True, DISPATCH)
    if any(v.known is None for v in inputs) or any(v.size > _MOST_FOLDED for v in outputs):
        return Step(function, inputs, outputs, operation.gives_list, work_in_numpy(operation))
    results = function(*to_numpy([value.known for value in inputs], inputs))
    for value, result in zip(outputs, results if operation.gives_list else [results], strict=True):
        value.known = result
    return None


def _by_xla(operation: Operation, *arrays: Any) -> list[Any]:
    """As in JAX without `jit`. Another library's operation may take only JAX's own arrays."""
    return to_numpy(operation.bind(*jax.device_put(arrays)), operation.outputs)


def without_unused(body: Body) -> Body:
    needed, kept = set(body.outputs), []
    for operation in reversed(body.operations):
        if not operation.is_pure or needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return body._replace(operations=kept[::-1])


class Steps:
    """A function that runs steps in turn. An array's slot is used again once nothing reads it."""

    def __init__(
        self,
        inputs: Sequence[Value],
        steps: Sequence[Step],
        outputs: Sequence[Value],
        account: Account,
    ) -> None:
        self.account, self.work = account, sum(step.work for step in steps)
        self._blank: list[Any] = [None] * len(inputs)
        self._slots = {value: slot for slot, value in enumerate(inputs)}
        last_use: dict[Value, Step | None] = {v: step for step in steps for v in step.inputs}
        last_use |= dict.fromkeys(outputs)
        self._code: list[tuple[Any, Any, int | slice]] = []
        made: set[Value] = set()
        free: list[int] = []
        for step in steps:
            read = self._reader(step.inputs)
            for value in step.inputs:
                if value in made and last_use[value] is step:
                    made.remove(value)
                    free.append(self._slots[value])
            first = free.pop() if free and not step.gives_list else len(self._blank)
            end = first + len(step.outputs)
            self._blank += [None] * (end - len(self._blank))
            self._slots.update(zip(step.outputs, range(first, end), strict=True))
            self._code.append(
                (step.function, read, slice(first, end) if step.gives_list else first)
            )
            made.update(step.outputs)
        self._results = self._reader(outputs)

    def _reader(self, values: Sequence[Value]) -> Callable[[list[Any]], Sequence[Any]]:
        for value in values:
            if value not in self._slots:
                self._slots[value] = len(self._blank)
                self._blank += to_numpy([value.known], [value])
        slots = [self._slots[value] for value in values]
        if len(slots) > 1:
            return operator.itemgetter(*slots)
        return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        self.account.charge(self.work)
        slots = [*arrays, *self._blank[len(arrays) :]]
        for function, read, write in self._code:
            slots[write] = function(*read(slots))
        return self._results(slots)
