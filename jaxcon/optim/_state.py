"""Optimizer state, and reading it.

Checkpoints hold these fields by name and order, so every later release must open them. No field
is named `count`, `value` or `grad`, which `optax.tree_utils.tree_get` would confuse with optax's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree

# Skipped updates are counted in rounds of this many. A whole round with no update taken is a stall.
_ROUND = 10


class RowMultipliers(NamedTuple):
    equality: PyTree
    inequality: PyTree


class Diagnostics(NamedTuple):
    """How the constraints stood at the parameters of the last update.

    Attributes:
        violation: The largest violation. With `stochastic=True`, that of the running means,
            and NaN until every row has been finite on some batch. Infinite while `stalled`.
        multipliers: `.equality` and `.inequality`, shaped like the constraints' outputs.
        steps: The updates taken.
        skipped: The updates skipped for a NaN or an infinity in the gradient or a constraint,
            or because an iterative linear solver did not converge.
        stalled: Whether updates keep being skipped.
    """

    violation: Array
    multipliers: RowMultipliers
    steps: Array
    skipped: Array

    @property
    def stalled(self) -> Array:
        """Whether updates keep being skipped: never for 10 in a row or fewer, always for 20."""
        return jnp.isposinf(self.violation)


class ConstrainedState(NamedTuple):
    diagnostics: Diagnostics
    inner_state: PyTree
    memory: PyTree  # A NamedTuple of the method's own.


def after_skip(old: Diagnostics) -> Diagnostics:
    """With one more update skipped.

    The state has no room for a count of consecutive skips. So the end of a round sets the sign bit
    of the stored violation, which the next update that is taken overwrites.
    """
    skipped = old.skipped + 1
    marked = jnp.where(jnp.signbit(old.violation) | old.stalled, jnp.inf, -old.violation)
    return old._replace(
        violation=jnp.where(skipped % _ROUND == 0, marked, old.violation), skipped=skipped
    )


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
    report = jax.tree.map(
        lambda node: node[...], found[0], is_leaf=lambda node: hasattr(node, "get_metadata")
    )
    is_array = isinstance(report.violation, jax.Array | np.ndarray)
    return report._replace(violation=abs(report.violation)) if is_array else report
