"""Whole programs, with their loops and branches. Each loop is compiled once that pays.

A loop that is compiled goes on from the pass that it has reached, and comes back to Python now and
then, so that Ctrl-C stops it.
"""

import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxcon._platform import outermost_jit
from jaxcon._programs.interpreter import sequence
from jaxcon._programs.interpreter.sequence import DISPATCH, Account, Step, Steps, step_for
from jaxcon._programs.operations import Body, Opened, Operation, read, scan_operands, values_only
from jaxcon._programs.values import Value

# NumPy stores every intermediate array, and XLA need not. One of more entries is left to XLA.
_MOST_ENTRIES = 2**25
# Seconds between the returns of a compiled loop. Where they fall changes no result.
# Each return copies the loop's arrays to fresh memory, so a slice lasts longer for each byte.
_SLICE, _FOR_A_BYTE = 0.1, 2e-8
_MOST_PASSES = 2**30
Routine = Callable[..., Sequence[Any]]


def interpreted(jaxpr: Any, may_compile: bool = True) -> Routine:
    """The program as a function from NumPy arrays to NumPy arrays."""
    routine = _Routine(jaxpr, [], Account([], None, may_compile), outermost=True)
    return np.errstate(all="ignore")(routine.__call__)


class _Routine:
    """A program, which is read when it first runs. Its first inputs are the values in `shared`.

    What is `outermost` has no loop around it that could be compiled, so it is cut into blocks that
    can. Its loops and its callbacks lie between them, where Python stays in charge.
    """

    def __init__(
        self, jaxpr: Any, shared: Sequence[Value], account: Account, outermost: bool = False
    ) -> None:
        self.jaxpr, self.shared, self.account, self.outermost = jaxpr, shared, account, outermost

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        return self.steps(*arrays)

    @functools.cached_property
    def steps(self) -> Steps:
        inputs = list(map(Value.typed, self.jaxpr.in_avals))
        for value, outer in zip(inputs, self.shared, strict=False):
            value.known, value.knowable = outer.known, outer.known is not None
        body = sequence.without_unused(read(self.jaxpr, inputs, _opens))
        values = [value for operation in body.operations for value in operation.outputs]
        too_large = self.account.may_compile and any(v.size > _MOST_ENTRIES for v in values)
        if (too_large and not self.outermost) or any(value.dtype is None for value in values):
            steps = [Step(_compiled(body), body.inputs, made := _made_by(body), True, DISPATCH)]
            return Steps(inputs, steps, made, self.account)
        if not self.outermost:
            return _in_turn(body, self.account)
        return Steps(inputs, _in_blocks(body, self.account), body.outputs, self.account)


def _opens(operation: Operation) -> Opened:
    return None if sequence.is_best_left_whole(operation) else values_only(operation)


def _made_by(body: Body) -> list[Value]:
    return [Value(value.shape, value.dtype) for value in body.outputs]


def _compiled(body: Body) -> Routine:
    run = outermost_jit(lambda *arrays: body.run(arrays))
    return lambda *arrays: sequence.to_numpy(run(*arrays), body.outputs)


def _in_turn(body: Body, account: Account) -> Steps:
    steps = (_step(operation, account) for operation in body.operations)
    return Steps(body.inputs, list(filter(None, steps)), body.outputs, account)


def _step(operation: Operation, account: Account, outermost: bool = False) -> Step | None:
    values = operation.inputs + operation.outputs
    function: Routine
    if operation.name == "while":
        function = _Loop(operation, account.inside([operation]), outermost)
    elif operation.name == "scan" and all(value.is_native for value in values):
        function = _Scan(operation, account.inside([operation]))
    elif operation.name == "cond":
        function = _switch(operation, account)
    else:
        return step_for(operation)
    return Step(function, operation.inputs, operation.outputs)


def _in_blocks(body: Body, account: Account) -> list[Step]:
    def stands_alone(operation: Operation) -> bool:
        return operation.name == "while" or not operation.is_pure

    last_use: dict[Value, Operation | None] = {v: op for op in body.operations for v in op.inputs}
    last_use |= dict.fromkeys(body.outputs)
    steps: list[Step] = []
    earlier = set(body.inputs)
    for alone, group in itertools.groupby(body.operations, stands_alone):
        operations = list(group)
        if alone:
            steps += filter(None, (_step(operation, account, True) for operation in operations))
        else:
            own = set(operations)
            inputs = list(dict.fromkeys(v for op in operations for v in op.inputs if v in earlier))
            outputs = [v for op in operations for v in op.outputs if last_use.get(v, op) not in own]
            block = _Block(Body(inputs, operations, outputs), account.inside(operations))
            steps.append(Step(block, inputs, outputs))
        earlier.update(value for operation in operations for value in operation.outputs)
    return steps


class _Block:
    def __init__(self, body: Body, account: Account) -> None:
        self.account, self.steps, self.body = account, _in_turn(body, account), body
        sizes = (value.size for operation in body.operations for value in operation.outputs)
        self.too_large = account.may_compile and max(sizes, default=0) > _MOST_ENTRIES

    @functools.cached_property
    def compiled(self) -> Routine:
        return _compiled(self.body)

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        pays = self.too_large or self.account.pays_to_compile(self.steps.work)
        return (self.compiled if pays else self.steps)(*arrays)


def _switch(operation: Operation, account: Account) -> Routine:
    branches = [_Routine(b, operation.inputs[1:], account) for b in operation.params["branches"]]
    return lambda index, *arrays: branches[min(max(int(index), 0), len(branches) - 1)](*arrays)


class _Scan:
    def __init__(self, operation: Operation, account: Account) -> None:
        self.operation, self.account = operation, account
        self.shared, self.carried = scan_operands(operation)
        self.body = _Routine(operation.params["jaxpr"], operation.inputs[: self.shared], account)

    @functools.cached_property
    def compiled(self) -> Routine:
        return outermost_jit(self.operation.bind)

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        params, outputs = self.operation.params, self.operation.outputs
        body, end = self.body.steps, self.shared + self.carried
        if self.account.pays_to_compile(params["length"] * body.work):
            self.account.charge(DISPATCH)
            return sequence.to_numpy(self.compiled(*arrays), outputs)
        shared, carry, given = arrays[: self.shared], arrays[self.shared : end], arrays[end:]
        stacked = [np.empty(value.shape, value.dtype) for value in outputs[self.carried :]]
        for index in range(params["length"])[:: -1 if params["reverse"] else 1]:
            results = body(*shared, *carry, *[array[index] for array in given])
            carry = tuple(results[: self.carried])
            for array, entry in zip(stacked, results[self.carried :], strict=True):
                array[index] = entry
        return [*carry, *stacked]


class _Loop:
    """A `while`. Under JAX's own `vmap`, its condition has an entry for each member."""

    def __init__(self, operation: Operation, account: Account, outermost: bool) -> None:
        self.operation, self.account, params = operation, account, operation.params
        self.middle = params["cond_nconsts"]
        self.end = self.middle + params["body_nconsts"]
        # So a progress bar is drawn with no callback from compiled code.
        self.stays = outermost and not operation.is_pure
        shared = operation.inputs[: self.middle], operation.inputs[self.middle : self.end]
        self.goes_on = _Routine(params["cond_jaxpr"], shared[0], account)
        self.body = _Routine(params["body_jaxpr"], shared[1], account, self.stays)
        self.passes = 1

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        tested, shared = arrays[: self.middle], arrays[self.middle : self.end]
        carry: Sequence[Any] = arrays[self.end :]
        while (live := self.goes_on(*tested, *carry)[0]).any():
            if not self.stays and self.account.pays_to_compile():
                return self._in_slices(tested, shared, carry)
            results = self.body(*shared, *carry)
            carry = (
                list(map(functools.partial(_kept, live), results, carry)) if live.ndim else results
            )
        return carry

    def _in_slices(self, tested: Any, shared: Any, carry: Any) -> Sequence[Any]:
        self.account.charge(DISPATCH)
        seconds = _SLICE + _FOR_A_BYTE * sum(array.nbytes for array in carry)
        while True:
            passes, started = self.passes, time.perf_counter()
            left, carry = self._slice(np.int32(passes), tested, shared, list(carry))
            if left:
                return sequence.to_numpy(carry, self.operation.outputs)
            share = seconds / max(time.perf_counter() - started, seconds / 16)
            self.passes = min(max(int(passes * share), 1), _MOST_PASSES)

    @functools.cached_property
    def _slice(self) -> Routine:
        params = self.operation.params
        goes_on, body = (core.jaxpr_as_fun(params[name]) for name in ("cond_jaxpr", "body_jaxpr"))

        def run(passes: Any, tested: Any, shared: Any, carry: list[Any]) -> Any:
            def step(state: Any) -> Any:
                left, live, carry = state
                results = body(*shared, *carry)
                if live.ndim:
                    results = list(map(functools.partial(_kept, live), results, carry))
                return left - 1, goes_on(*tested, *results)[0], results

            start = passes, goes_on(*tested, *carry)[0], carry
            left, _, carry = lax.while_loop(lambda s: (s[0] > 0) & s[1].any(), step, start)
            return left, carry

        return outermost_jit(run)


def _kept(live: Any, new: Any, old: Any) -> Any:
    """Members that have ended keep their values."""
    module = np if isinstance(live, np.ndarray) and isinstance(new, np.ndarray) else jnp
    return module.where(live.reshape(live.shape + (1,) * (new.ndim - live.ndim)), new, old)
