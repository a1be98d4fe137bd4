"""States in the forms that releases stored. Pickles name these classes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._steps.adagrad import ScaleByAdaGradState
from jaxcon._steps.switching import SwitchedState


class Averages(NamedTuple):
    """The minibatch constraints of `constrain`, in formats 1 and 2."""

    seen: Array
    values: Array
    rows: PyTree  # A mean Jacobian.
    pull: Array
    gram: Array


class Tracked(NamedTuple):
    """Those of `adic` and `adswitch`, in format 2."""

    seen: Array
    values: Array
    rows: PyTree
    pull: Array
    gram: Array
    variance: Array
    last_step: PyTree


class Sampled(NamedTuple):
    """Minibatch constraints in format 3."""

    positions: Array
    # A stretch for each of `_BY_ROW`, two with one more entry, one for the leaves, and two scalars.
    packed: Array
    examples: tuple[PyTree, ...]
    force: PyTree

    @staticmethod
    def size(rows: int, leaves: int) -> int:
        return len(_BY_ROW) * rows + 2 * (rows + 1) + leaves + 2

    def by_name(self) -> dict[str, Array]:
        rows = self.positions.shape[-1]
        return {name: self.packed[..., k * rows :][..., :rows] for k, name in enumerate(_BY_ROW)}


_BY_ROW = (
    *("multipliers", "units", "sum", "count"),
    *("seen", "presence", "last", "recent", "mean", "slow", "noise", "drift"),
    *("integral", "square", "run_square"),
)


class AdaGradState(NamedTuple):
    accumulator: PyTree
    momentum: PyTree
    last_tangential: Array  # The number of updates up to the last that had a tangential step.


class AdaGradMemory(NamedTuple):
    adagrad: AdaGradState
    projection: PyTree


def in_released_layout(composed: Any) -> optax.GradientTransformationExtraArgs:
    """A `compose` of AdaGrad and a switch, with its state laid out as `adic`'s checkpoints are.

    Those have no count of their own, so AdaGrad counts all updates, not just the tangential ones.
    """

    def stored(state: Any) -> Any:
        (_, accumulator, momentum), waited = state.inner_state
        adagrad = AdaGradState(accumulator, momentum, state.diagnostics.steps - jnp.int32(waited))
        return state._replace(inner_state=(), memory=AdaGradMemory(adagrad, state.memory))

    def init(params: PyTree) -> Any:
        return stored(composed.init(params))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        ((accumulator, momentum, last), memory), steps = state.memory, state.diagnostics.steps
        inner = SwitchedState(ScaleByAdaGradState(steps, accumulator, momentum), last < steps)
        opened = state._replace(inner_state=inner, memory=memory)
        updates, new = composed.update(updates, opened, params, **extra)
        return updates, stored(new)

    vars(init).update(vars(composed.init))
    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
