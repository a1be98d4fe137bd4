"""Reading how the constraints stand from an optimizer's state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._problem.layout import Layout
from jaxcon.optim import _estimates
from jaxcon.optim._examples import Examples
from jaxcon.optim._memory import Sampled
from jaxcon.optim._state import Diagnostics, RowMultipliers

# A row is unmet if its mean is this many standard errors outside, and this share of the size that
# its values have had. Without the second, a row with no noise would be unmet by rounding.
_SIGNIFICANT, _NOTICEABLE = 3.0, 0.01
_EXTRAS = ("standard_error", "values", "standard_errors", "unmet", "examples")


@jax.tree_util.register_pytree_with_keys_class
class MinibatchDiagnostics(Diagnostics):
    """The `Diagnostics` of minibatch constraints, which have these attributes as well.

    `values`, `standard_errors` and `unmet` are shaped like `multipliers`. A row that is held
    exactly has NaN, NaN and False there. An `indexed` constraint counts as one row, whose value is
    its examples' mean violation, and whose multiplier is their mean.

    Attributes:
        standard_error: That of `violation`, from the batches' noise and the model's movement.
        values: Each row's mean over about the last 50 steps.
        standard_errors: Those of `values`.
        unmet: Whether each row is clearly violated, now or over the last 500 steps with no sign of
            recovery. False does not prove that a row holds: see its standard error.
        examples: The `Examples` of each `indexed` constraint, in the order of the pytree.
    """

    standard_error: Array
    values: RowMultipliers
    standard_errors: RowMultipliers
    unmet: RowMultipliers
    examples: tuple[Examples, ...]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = self._fields + _EXTRAS
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "MinibatchDiagnostics":
        report = cls(*children[: len(cls._fields)])
        vars(report).update(zip(_EXTRAS, children[len(cls._fields) :], strict=True))
        return report

    def _replace(self, **changes: Any) -> "MinibatchDiagnostics":  # type: ignore[misc]
        report = super()._replace(**changes)
        vars(report).update(vars(self))
        return report

    def __repr__(self) -> str:
        shown = ", ".join(f"{n}={getattr(self, n)!r}" for n in self._fields + _EXTRAS[:-1])
        return f"{type(self).__name__}({shown})"

    def _scalars(self) -> dict[str, Array]:
        return super()._scalars() | {"standard_error": self.standard_error}

    def _rows(self) -> dict[str, RowMultipliers]:
        rows = {"value": self.values, "standard_error": self.standard_errors, "unmet": self.unmet}
        return super()._rows() | rows


def find(state: PyTree, caller: str) -> tuple[Diagnostics, Sampled | None]:
    """What the jaxcon optimizer in an optax state stores, however it is wrapped."""

    def ours(node: object) -> bool:
        return isinstance(node, Diagnostics | Sampled)

    # Flax NNX wraps each array in a variable.
    nodes = jax.tree.map(
        lambda node: node[...],
        list(filter(ours, jax.tree.leaves(state, is_leaf=ours))),
        is_leaf=lambda node: hasattr(node, "get_metadata"),
    )
    found = [node for node in nodes if isinstance(node, Diagnostics)]
    if len(found) != 1:
        raise ValueError(
            f"`state` holds {len(found)} jaxcon optimizers, and `{caller}` needs exactly one. "
            "Pass the optax state (`optimizer.opt_state` in Flax), or the part that holds one."
        )
    held = (node for node in nodes if isinstance(node, Sampled) and node.positions is not None)
    return found[0], next(held, None)


def diagnostics(state: PyTree) -> Diagnostics:
    """The `Diagnostics` of the jaxcon optimizer in an optax state, however it is wrapped."""
    report, memory = find(state, "diagnostics")
    if not isinstance(report.violation, jax.Array | np.ndarray):
        return report
    report = report._replace(violation=abs(report.violation))
    return report if memory is None else _with_estimates(report, memory)


@jax.jit
def _with_estimates(report: Diagnostics, memory: Sampled) -> MinibatchDiagnostics:
    if report.violation.ndim:  # The states of several runs, stacked.
        return jax.vmap(_with_estimates)(report, memory)
    layout, statistics = Layout.of(report.multipliers), memory.unpacked()
    estimates, controller = statistics.estimates, statistics.controller
    free = memory.positions < Layout.of(report.multipliers.equality).size
    means = jnp.where(estimates.seen > 0, estimates.mean, jnp.nan)
    errors = _estimates.standard_error(estimates)
    outside = jnp.where(free, jnp.abs(means), means)
    noticeable = _NOTICEABLE * jnp.sqrt(controller.run_square)
    unmet = outside > jnp.maximum(_SIGNIFICANT * errors, noticeable)
    # Or it has long been outside, and the last steps show no recovery.
    side = jnp.where(free, jnp.sign(estimates.slow), 1)
    lasting = side * estimates.slow > _SIGNIFICANT * _estimates.slow_standard_error(estimates)
    unmet |= lasting & (side * means > jnp.maximum(side * estimates.slow - 2 * errors, noticeable))

    def named(entries: Array, other: Any) -> RowMultipliers:
        whole = jnp.full(layout.size, other, entries.dtype)
        return layout.unflatten(whole.at[memory.positions].set(entries))

    violation = report.violation
    for examples in memory.examples:
        violation = jnp.maximum(violation, examples.violation)
    # The worst row's, or more if another row may well be worse.
    rivals = errors + (outside - violation) / _SIGNIFICANT
    error = jnp.maximum(errors[jnp.argmax(outside)], jnp.max(rivals))
    extras = (
        jnp.where(jnp.isnan(error), jnp.inf, error),
        named(means, jnp.nan),
        named(errors, jnp.nan),
        named(unmet, False),
        memory.examples,
    )
    return MinibatchDiagnostics.tree_unflatten(None, (violation, *report[1:], *extras))
