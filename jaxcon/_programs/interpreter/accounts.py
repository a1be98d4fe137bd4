"""When compiling pays: once interpreting has cost as much as compiling would.

No rule that cannot see ahead does better than twice the cost of the better choice, and this one
reaches that. Work is counted in nominal nanoseconds and never timed, so a script makes the same
choices, and rounds in the same way, each time that it is run.
"""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxcon._programs.operations import Operation, outline
from jaxcon._programs.table import RULES, Form, Slope

# XLA takes this long for any program, and for each operation in it.
_PROGRAM, _COMPILED_OPERATION = 40e6, 1e6
# NumPy takes this long to start an operation that is one of its own, and any other. JAX takes the
# third to hand one to XLA.
_UFUNC, _COMPOSED, DISPATCH = 800, 3_000, 100_000
# What fusing would save on each entry: of most operations, and of gathers, scatters and sines.
_ENTRY, _DEAR_ENTRY = 1, 5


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
