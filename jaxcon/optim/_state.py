"""Optimizer state, and reading it.

Checkpoints hold these fields by name and order, so every later release must open them. No field
is named `count`, `value` or `grad`, which `optax.tree_utils.tree_get` would confuse with optax's.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxcon._arrays import PyTree


class RowMultipliers(NamedTuple):
    equality: PyTree
    inequality: PyTree


class Diagnostics(NamedTuple):
    """How the constraints stood at the parameters of the last update.

    Attributes:
        violation: The largest violation. With `stochastic=True`, that of the running means,
            and NaN until every row has been finite on some batch.
        multipliers: `.equality` and `.inequality`, shaped like the constraints' outputs.
        steps: The updates taken.
        skipped: The updates skipped for a NaN or an infinity in the gradient or a constraint.
    """

    violation: Array
    multipliers: RowMultipliers
    steps: Array
    skipped: Array


class ConstrainedState(NamedTuple):
    diagnostics: Diagnostics
    inner_state: PyTree
    memory: PyTree  # A NamedTuple of the method's own.


def diagnostics(state: PyTree) -> Diagnostics:
    """The `Diagnostics` of the jaxcon optimizer in an optax state, however it is wrapped."""

    def ours(node: object) -> bool:
        return isinstance(node, Diagnostics)

    found = [node for node in jax.tree.leaves(state, is_leaf=ours) if ours(node)]
    if len(found) != 1:
        raise ValueError(
            f"`state` holds {len(found)} jaxcon optimizers, and `diagnostics` needs exactly one. "
            "Pass the optax state (`optimizer.opt_state` in Flax), or the part that holds one."
        )
    # Flax NNX wraps each array in a variable.
    return jax.tree.map(
        lambda node: node[...], found[0], is_leaf=lambda node: hasattr(node, "get_metadata")
    )
