"""Optimizer state.

Checkpoints hold these fields by name and order, so every later release must open them. No field
is named `count`, `value` or `grad`, which `optax.tree_utils.tree_get` would confuse with optax's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree

# Skipped updates are counted in rounds of this many. A whole round with no update taken is a stall.
_ROUND = 10
_MOST_LOGGED, _MOST_PRINTED = 32, 10  # The rows of one array that are logged or printed singly.


class RowMultipliers(NamedTuple):
    equality: PyTree
    inequality: PyTree


class Diagnostics(NamedTuple):
    """How the constraints stood at the parameters of the last update.

    Attributes:
        violation: The largest violation. For minibatch constraints, that of the running means,
            and NaN while some row has no estimate. Infinite only while `stalled`: an infinite row
            gives the largest float.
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

    def __str__(self) -> str:
        """The scalars, and a line for each row. A large array shows only its worst row."""
        if not all(map(_is_concrete, jax.tree.leaves(self))) or self.steps.ndim:
            return repr(self)
        columns = {name: jax.tree.leaves(tree) for name, tree in self._rows().items()}
        ranks = columns.get("value", columns["multiplier"])
        lines = [["row", *columns]]
        for leaf, (path, own) in enumerate(jax.tree.leaves_with_path(self.multipliers)):
            name = jax.tree_util.keystr(path, simple=True, separator="/")
            shown = list(np.ndindex(own.shape))
            if own.size > _MOST_PRINTED:
                rank = np.nan_to_num(ranks[leaf], nan=np.inf)
                rank = abs(rank) if name.startswith("equality") else rank
                name, shown = f"worst of {own.size}: {name}", [shown[rank.argmax()]]
            for index in shown:
                cells = [_shown(column[leaf][index]) for column in columns.values()]
                if cells[1:4] == ["nan", "nan", "False"]:  # A row that has no estimates.
                    cells[1:] = ["exact: see violation"] + [""] * len(cells[2:])
                lines.append(["/".join([name, *map(str, index)]), *cells])
        scalars = ", ".join(f"{name} {_shown(value)}" for name, value in self._scalars().items())
        return scalars + ", stalled" * bool(self.stalled) + "\n" + table(lines)

    def _scalars(self) -> dict[str, Array]:
        return {"violation": self.violation, "steps": self.steps, "skipped": self.skipped}

    def _rows(self) -> dict[str, RowMultipliers]:
        return {"multiplier": self.multipliers}


def _is_concrete(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | Array) and not isinstance(leaf, jax.core.Tracer)


def _shown(value: Array) -> str:
    return f"{value:.3g}" if jnp.issubdtype(value.dtype, jnp.floating) else str(value)


class ConstrainedState(NamedTuple):
    diagnostics: Diagnostics
    inner_state: PyTree
    memory: PyTree  # A NamedTuple of the method's own.


def _bits(violation: Array) -> Array:
    return lax.bitcast_convert_type(lax.stop_gradient(violation), f"int{8 * violation.itemsize}")


def stored(violation: Array) -> Array:
    """A measured violation as the state keeps it: never infinite, and with its last bit clear."""
    finite = jnp.minimum(jnp.abs(violation), jnp.finfo(violation.dtype).max)
    cleared = lax.bitcast_convert_type(_bits(finite) & ~1, violation.dtype)
    return jnp.where(jnp.isfinite(finite), finite + lax.stop_gradient(cleared - finite), cleared)


def after_skip(old: Diagnostics) -> Diagnostics:
    """With one more update skipped.

    The state has no room for a count of consecutive skips. So the end of a round sets the last bit
    of the stored violation, which the next update that is taken overwrites.
    """
    skipped, bits = old.skipped + 1, _bits(old.violation)
    marked = lax.bitcast_convert_type(bits | 1, old.violation.dtype)
    marked = jnp.where((bits & 1 == 1) | old.stalled, jnp.inf, marked)
    return old._replace(
        violation=jnp.where(skipped % _ROUND == 0, marked, old.violation), skipped=skipped
    )


def table(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
