"""The lengths of the loss's gradient and of each row's, whose ratio is a multiplier's unit.

A step has one backward pass. Now and then it is spent on one term alone, and trains nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import ratio

# A term is probed again when the run is this many times as long, plus a few steps. One whose
# gradient has always been zero waits only the few steps.
_SPACING, _LEAST_WAIT = 3, 5
# However many rows there are, a run has this many probes, and one more for so many steps.
_FIRST_PROBES, _STEPS_FOR_A_PROBE = 10, 50
# A loss with no gradient may only start at its minimum, so its stand-in starts this small. It
# reaches 1, as suits a loss that is absent, in about ten steps.
_LEAST_LENGTH, _GROWTH = 1e-5, 3.0
_ROUNDING = 1e-4  # Of a mean of ones.


class Probes(NamedTuple):
    lengths: Array  # For the loss, and then each row. Zero until one is found.
    due: Array  # Likewise, the step from which each may be probed.
    by_leaf: Array  # The loss's last squared length in each leaf of the parameters.
    stand_in: Array  # For the loss's length.
    spent: Array


class Probe(NamedTuple):
    """What one step measured. A mean of these over devices or microbatches is one too."""

    chosen: Array  # For the loss and each row, 1 if it was probed.
    squares: Array  # The gradient's squared length in each leaf.
    trains: Array  # 1 if the step has a gradient to train with.


def start(zeros: Array, leaves: int) -> Probes:
    terms, by_leaf = jnp.pad(zeros, (1, 0)), jnp.zeros(leaves, zeros.dtype)
    return Probes(terms, terms, by_leaf, terms[0] + _LEAST_LENGTH, terms[0])


def choose(probes: Probes, steps: Array, wanted: Array) -> Array:
    """The term that is longest overdue, of the loss and the `wanted` rows; or one past the last."""
    allowed = (probes.spent - _FIRST_PROBES) * _STEPS_FOR_A_PROBE < steps
    due = jnp.where(jnp.pad(wanted, (1, 0), constant_values=True) & allowed, probes.due, jnp.inf)
    return jnp.argmin(jnp.append(due, steps.astype(due.dtype)))


def record(old: Probes, probe: Probe, steps: Array) -> Probes:
    chosen = probe.chosen > 1 - _ROUNDING  # A mean of different probes measures nothing.
    by_leaf = jnp.where(chosen[0], probe.squares, old.by_leaf)
    length = _comparable_length(probe.squares, by_leaf)
    mean = jnp.where(old.lengths > 0, (old.lengths + length) / 2, length)
    lengths, now = jnp.where(chosen & (length > 0), mean, old.lengths), steps.astype(mean.dtype)
    due = jnp.where(chosen, jnp.where(lengths > 0, _SPACING * now, now) + _LEAST_WAIT, old.due)
    stand_in = jnp.minimum(_GROWTH * old.stand_in, 1)
    return Probes(lengths, due, by_leaf, stand_in, old.spent + probe.chosen.sum())


def _comparable_length(term: Array, loss: Array) -> Array:
    """A term's length, from its squares and the loss's, judged on the leaves where they compete.

    Adam scales each leaf by its own gradient, so a leaf that only one of them moves is no evidence.
    """
    overlap = jnp.sqrt(term) * jnp.sqrt(loss)
    logs = jnp.where(overlap > 0, overlap * (jnp.log(term) - jnp.log(loss)), 0)
    sums = jnp.stack([overlap, logs, loss, term]).sum(axis=1)
    return jnp.sqrt(jnp.where(sums[0] > 0, sums[2] * jnp.exp(sums[1] / sums[0]), sums[3]))


def units(probes: Probes, sizes: Array) -> Array:
    """For each row, the multiplier at which its gradient is as long as the loss's; 0 if unknown.

    A row that has had no probe is taken to be like the others, in units of its values' size.
    """
    loss, rows = probes.lengths[0], probes.lengths[1:]
    if len(rows) > 1:
        known = (rows > 0) & (sizes > 0)
        logs, count = jnp.stack([jnp.where(known, jnp.log(rows / sizes), 0), known]).sum(axis=1)
        rows = jnp.where(rows > 0, rows, jnp.where(count > 0, jnp.exp(logs / count), 0) * sizes)
    return ratio(jnp.where(loss > 0, loss, probes.stand_in), rows)
