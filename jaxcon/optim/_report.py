"""Reading how the constraints stand from an optimizer's state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, nodes_of, unwrapped
from jaxcon._compat.migration import Sampled
from jaxcon._problem.layout import Layout
from jaxcon.optim._core.terms import GivenWeights
from jaxcon.optim._minibatch.controller import HUGE
from jaxcon.optim._minibatch.estimates import MEAN_RATE, slow_standard_error, standard_error
from jaxcon.optim._minibatch.examples import Examples
from jaxcon.optim._minibatch.memory import MinibatchMemory, blank
from jaxcon.optim._state import Diagnostics, RowMultipliers

# A row is unmet if its mean is this many standard errors outside, and this share of the size that
# its values have lately had, or of its gradient's length if that is less. Without the second, a row
# with no noise would be unmet by rounding.
_SIGNIFICANT, _NOTICEABLE = 3.0, 0.01
# The loss stands still if its recent mean is within this share of that of the last 500 steps.
_PROGRESS = 0.05
_EXTRAS = ("standard_error", "values", "standard_errors", "unmet", "examples", "runaway")


@jax.tree_util.register_pytree_with_keys_class
class MinibatchDiagnostics(Diagnostics):
    """The `Diagnostics` of minibatch constraints, which have these attributes as well.

    The arrays for rows are shaped like `multipliers`. A row that is held exactly has NaN or False
    there. An `indexed` constraint is one row, with its examples' mean violation and multiplier.

    Attributes:
        standard_error: That of `violation`, from the batches' noise and the model's movement.
        values: Each row's mean over about the last 50 steps.
        standard_errors: Those of `values`.
        unmet: Whether each row is clearly violated, now or over the last 500 steps with no sign of
            recovery; or was lately infinite; or has had no finite value for 500 steps. False does
            not prove that a row holds: see its standard error.
        runaway: Whether each row's multiplier has grown huge while the loss stands still. Its limit
            may be out of reach, or the row flat where it holds. Loosen the limit.
        examples: The `Examples` of each `indexed` constraint, in the order of the pytree.
    """

    standard_error: Array
    values: RowMultipliers
    standard_errors: RowMultipliers
    unmet: RowMultipliers
    examples: tuple[Examples, ...]
    runaway: RowMultipliers

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = self._fields + _EXTRAS
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name, None)) for name in names], None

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
        shown = ", ".join(f"{n}={getattr(self, n)!r}" for n in self._fields + _EXTRAS[:4])
        return f"{type(self).__name__}({shown})"

    def _scalars(self) -> dict[str, Array]:
        return super()._scalars() | {"standard_error": self.standard_error}

    def _rows(self) -> dict[str, RowMultipliers]:
        rows = {"value": self.values, "standard_error": self.standard_errors, "unmet": self.unmet}
        if getattr(self, "runaway", None) is not None:  # A pickle from the third release has none.
            rows["runaway"] = self.runaway
        return super()._rows() | rows


def find(state: PyTree, caller: str) -> tuple[Diagnostics, MinibatchMemory | GivenWeights | None]:
    """What the jaxcon optimizer in an optax state stores, however it is wrapped."""
    found = unwrapped(nodes_of(Diagnostics, state))
    if len(found) != 1:
        raise ValueError(
            f"`state` holds {len(found)} jaxcon optimizers, and `{caller}` needs exactly one. "
            "Pass the optax state (`optimizer.opt_state` in Flax), or the part that holds one."
        )
    memories = unwrapped(nodes_of(MinibatchMemory | GivenWeights | Sampled, state))
    memory = next((memory for memory in memories if memory[0] is not None), None)
    return found[0], _read(memory) if isinstance(memory, Sampled) else memory


def _read(old: Sampled) -> MinibatchMemory:
    """A pickle's memory in today's form, before `update` has seen the parameters' shapes."""
    if old.positions.ndim > 1:
        return jax.vmap(_read)(old)
    known = old.by_name()
    return blank(old.positions, known["multipliers"], jnp.zeros(())).resumed(known, old.examples)


def diagnostics(state: PyTree) -> Diagnostics:
    """The `Diagnostics` of the jaxcon optimizer in an optax state, however it is wrapped.

    `print` shows them as a table.
    """
    report, memory = find(state, "diagnostics")
    if not isinstance(report.violation, jax.Array | np.ndarray):
        return report
    report = report._replace(violation=abs(report.violation))  # Older states marked it by its sign.
    return _with_estimates(report, memory) if isinstance(memory, MinibatchMemory) else report


@jax.jit
def _with_estimates(report: Diagnostics, memory: MinibatchMemory) -> MinibatchDiagnostics:
    if report.violation.ndim:  # The states of several runs, stacked.
        return jax.vmap(_with_estimates)(report, memory)
    layout, statistics = Layout.of(report.multipliers), memory.unpacked()
    estimates, progress = statistics.estimates, statistics.progress
    free = memory.positions < Layout.of(report.multipliers.equality).size
    means = jnp.where(estimates.measured, estimates.mean, jnp.nan)
    means, errors = jnp.where(estimates.infinite > 0, jnp.inf, means), standard_error(estimates)
    outside = jnp.where(free, jnp.abs(means), means)
    lengths = jnp.sqrt(statistics.probes.squares[1:].sum(axis=1))
    noticeable = _NOTICEABLE * jnp.minimum(estimates.size, jnp.where(lengths > 0, lengths, jnp.inf))
    # Until its noise is known, a row is held only if it is inside.
    doubt = jnp.where(estimates.ready, _SIGNIFICANT * errors, 0)
    unmet = ~(outside <= jnp.maximum(doubt, noticeable))
    # Or it has long been outside, and the last steps show no recovery.
    side = jnp.where(free, jnp.sign(estimates.slow), 1)
    lasting = side * estimates.slow > _SIGNIFICANT * slow_standard_error(estimates)
    unmet |= lasting & (side * means > jnp.maximum(side * estimates.slow - 2 * errors, noticeable))
    # Or every batch of the mean was outside, however much the row has moved meanwhile.
    latest = jnp.where(free, abs(estimates.last), estimates.last)
    unmet |= (estimates.streak * MEAN_RATE >= 1) & (latest > noticeable)
    still = abs(progress.slow_loss - progress.loss) <= _PROGRESS * abs(progress.slow_loss)
    huge = abs(statistics.multipliers) > HUGE * statistics.least_units

    def named(entries: Array, other: Any) -> RowMultipliers:
        whole = jnp.full(layout.size, other, entries.dtype)
        return layout.unflatten(whole.at[memory.positions].set(entries))

    violation, most = report.violation, jnp.finfo(means.dtype).max
    for examples in memory.examples or ():
        violation = jnp.maximum(violation, jnp.minimum(examples.violation, most))
    # The worst row's, or more if another row may well be worse.
    rivals = errors + (outside - violation) / _SIGNIFICANT
    error = jnp.maximum(errors[jnp.argmax(outside)], jnp.max(rivals))
    extras = (
        jnp.where(jnp.isnan(error), jnp.inf, error),
        named(means, jnp.nan),
        named(errors, jnp.nan),
        named(unmet, False),
        memory.examples or (),
        named(huge & still & (statistics.least_units > 0), False),
    )
    return MinibatchDiagnostics.tree_unflatten(None, (violation, *report[1:], *extras))
