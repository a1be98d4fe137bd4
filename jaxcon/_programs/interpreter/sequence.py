"""Operations in a row, each by NumPy or else by XLA, with an account of when compiling pays.

No rule that cannot see ahead does better than twice the cost of the better choice, and this one
reaches that. Work is counted in nominal nanoseconds and never timed, so a script makes the same
choices, and rounds in the same way, each time that it is run.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcon._programs.operations import Body, Operation, outline
from jaxcon._programs.table import RULES, Form, Slope
from jaxcon._programs.values import Value

# XLA takes this long for any program, and for each operation in it.
_PROGRAM, _COMPILED_OPERATION = 40e6, 1e6
# NumPy takes this long to start an operation that is one of its own, and any other. JAX takes the
# third to hand one to XLA.
_UFUNC, _COMPOSED, DISPATCH = 800, 3_000, 100_000
# What fusing would save on each entry: of most operations, and of gathers, scatters and sines.
_ENTRY, _DEAR_ENTRY = 1, 5
_MOST_FOLDED = 2**20  # Entries of a constant that is worked out once, and kept.


class Account:
    """The work that compiling some operations would have saved. It counts for those around them.

    Unless it `may_compile`, they are interpreted for ever.
    """

    def __init__(
        self, operations: Sequence[Operation], outer: "Account | None", may_compile: bool
    ) -> None:
        self.operations, self.outer, self.may_compile = operations, outer, may_compile
        self.spent = 0.0

    def inside(self, operations: Sequence[Operation]) -> "Account":
        return Account(operations, self, self.may_compile)

    def charge(self, work: float) -> None:
        account: Account | None = self
        while account is not None:
            account.spent += work
            account = account.outer

    def pays_to_compile(self, upcoming: float = 0.0) -> bool:
        total = self.spent + upcoming
        return total > _PROGRAM and total > self._price

    @functools.cached_property
    def _price(self) -> float:
        size = sum(1 + sum(_survey(p).size for p in own.inner) for own in self.operations)
        return _price(size) if self.may_compile else math.inf


def _price(size: int) -> float:
    return _PROGRAM + _COMPILED_OPERATION * size


class _Survey(NamedTuple):
    size: int  # Its operations, with each call written out.
    setup: float  # That of those which the table lacks, as XLA compiles each of them apart.


_surveys: weakref.WeakKeyDictionary[Any, _Survey] = weakref.WeakKeyDictionary()


def _survey(jaxpr: Any) -> _Survey:
    if jaxpr not in _surveys:
        size, setup = 0, 0.0
        for name, programs in outline(jaxpr):
            inner = list(map(_survey, programs))
            own = 1 + sum(part.size for part in inner)
            apart = sum(part.setup for part in inner) if name in RULES else _price(own)
            size, setup = size + own, setup + (min(apart, _price(own)) if name == "jit" else apart)
        _surveys[jaxpr] = _Survey(size, setup)
    return _surveys[jaxpr]


def is_best_left_whole(operation: Operation) -> bool:
    """Whether it is a `jit` so full of what the table lacks that one compilation is cheaper."""
    if operation.name != "jit":
        return False
    size, setup = _survey(*operation.inner)
    return setup > _price(size)


def work_in_numpy(operation: Operation) -> float:
    is_dear = operation.name == "gather" or operation.form is Form.SCATTER
    is_dear |= operation.rule.slope is Slope.SMOOTH and operation.name not in ("div", "integer_pow")
    # A slice costs no more than its result, and XLA multiplies matrices no quicker than BLAS.
    reads = operation.form in (Form.REDUCTION, Form.SCATTER)
    entries = max([value.size for value in operation.outputs + operation.inputs * reads], default=0)
    start = _UFUNC if operation.form is Form.ENTRYWISE else _COMPOSED
    return start + entries * (_DEAR_ENTRY if is_dear else _ENTRY)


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
        self, inputs: Sequence[Value], steps: list[Step], outputs: Sequence[Value], account: Account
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
