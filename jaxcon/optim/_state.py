"""Optimizer state.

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
_MOST_LOGGED = 32  # The rows of one array that a logger is given singly.


class RowMultipliers(NamedTuple):
    equality: PyTree
    inequality: PyTree


class Diagnostics(NamedTuple):
    """How the constraints stood at the parameters of the last update.

    Attributes:
        violation: The largest violation. For minibatch constraints, that of the running means,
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

    def as_dict(self) -> dict[str, Array]:
        """Scalars for a logger, under names such as "violation" and "multiplier/inequality/kl".

        An array of more than 32 rows gives only its largest entry, under ".../max".
        """
        found = self._scalars()
        for name, tree in self._rows().items():
            for path, leaf in jax.tree.leaves_with_path(tree):
                key = f"{name}/{jax.tree_util.keystr(path, simple=True, separator='/')}"
                if leaf.size > _MOST_LOGGED:
                    found[f"{key}/max"] = leaf.max()
                    continue
                for index in np.ndindex(leaf.shape):
                    found["/".join([key, *map(str, index)])] = leaf[index]
        return found

    def _scalars(self) -> dict[str, Array]:
        return {"violation": self.violation, "steps": self.steps, "skipped": self.skipped}

    def _rows(self) -> dict[str, RowMultipliers]:
        return {"multiplier": self.multipliers}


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
