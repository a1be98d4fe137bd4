"""The gradients of the loss and of single rows, which say how strongly each multiplier acts.

A step has one backward pass. Now and then it is spent on one term alone, and trains nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import ratio
from jaxcon._linalg.matrix import product
from jaxcon.optim._core.terms import Probe
from jaxcon.optim._minibatch.estimates import Estimates

# A term is probed again when the run is this many times as long, plus a few steps; and a row as
# soon as its value has changed by the factor, beyond this many standard deviations.
_SPACING, _LEAST_WAIT, _CHANGE, _SIGNIFICANT = 2.0, 5, 4.0, 6.0
# A row that is flat where it holds starts with a gradient near zero, by which any multiplier would
# be huge. So a row acts only once a second probe finds its gradient less than this many times as
# long. The wait for that probe is this share of the run so far, and at first at most these steps.
_STEADY, _EARLY_SHARE, _FIRST_WAIT = 2.5, 0.4, 6
# However many rows there are, a run has this many probes, and one more for so many steps.
_FIRST_PROBES, _STEPS_FOR_A_PROBE = 10, 50
_FEW_ROWS = 4  # Those probes give two to each of so many rows. More rows borrow from each other.
_MOST_COUPLED = 16  # How rows interact is tracked for this many, as each needs its own probes.
# A loss with no gradient may only start at its minimum, so its stand-in starts this small. It
# reaches 1, as suits a loss that is absent, in about ten steps.
_LEAST_LENGTH, _GROWTH = 1e-5, 3.0
# The loss's gradient vanishes near its own minimum, and so would the units. So its measurements are
# averaged, at this rate while every step gives one. None counts as over so many times as long.
_LOSS_RATE, _WILD = 0.03, 10.0
_ROUNDING = 1e-4  # Of a mean of ones.


class Probes(NamedTuple):
    """The first four have an entry for the loss, and then one for each row."""

    squares: Array  # The gradient's squared length in each leaf. Zero until one is found.
    due: Array  # The step from which it may be probed.
    value: Array  # Its recent mean when it was last probed.
    steady: Array  # 1 once its gradient has stopped growing.
    directions: Array | None  # Each row's gradient at the sampled entries, for a few rows.
    spent: Array


class Response(NamedTuple):
    """How the multipliers act, with zeros for a row of which that is not known yet."""

    units: Array  # The multiplier at which the row's gradient is as long as the loss's.
    own: Array  # The diagonal of B = J P Jᵀ: how far one more of λ lowers the row in a step.
    cosines: Array | None  # B with its diagonal scaled to 1, if there are `directions`.


def start(zeros: Array, sample_shape: tuple[int, ...]) -> Probes:
    rows, dtype = len(zeros), zeros.dtype
    directions = jnp.zeros((rows, *sample_shape), dtype) if 1 < rows <= _MOST_COUPLED else None
    squares = jnp.zeros((rows + 1, sample_shape[0]), dtype)
    due, value, steady = (jnp.zeros(rows + 1, dtype) for _ in range(3))
    return Probes(squares, due, value, steady, directions, jnp.zeros((), dtype))


def choose(probes: Probes, estimates: Estimates, steps: Array, wanted: Array) -> Array:
    """The `wanted` term that is longest overdue, with the loss as term 0; or one past the last."""
    allowed = (probes.spent - _FIRST_PROBES) * _STEPS_FOR_A_PROBE < steps
    then, now = abs(probes.value[1:]), abs(estimates.recent)
    small = jnp.minimum(then, now) + _SIGNIFICANT * jnp.sqrt(estimates.noise)
    changed = jnp.pad(jnp.maximum(then, now) > _CHANGE * small, (1, 0)) & (probes.steady > 0)
    due = jnp.where(changed, jnp.minimum(probes.due, steps), probes.due)
    due = jnp.where(wanted & allowed, due, jnp.inf)
    return jnp.argmin(jnp.append(due, steps.astype(due.dtype)))


def record(
    old: Probes, probe: Probe, estimates: Estimates, steps: Array, waits: np.ndarray
) -> Probes:
    """Only a row that `waits` needs a steady gradient. An `indexed` one's varies by batch."""
    chosen = probe.chosen > 1 - _ROUNDING  # A mean of different probes measures nothing.
    before, length, now = old.squares.sum(axis=1), probe.squares.sum(), steps.astype(old.due.dtype)
    found, grown = chosen & (length > 0), length > _STEADY**2 * before
    waits = np.append(True, waits) & (len(waits) <= _FEW_ROWS)
    steady = (old.steady > 0) | (found & ~(grown & waits))
    # Two measurements of a row that agree are averaged. Otherwise the older one is out of date.
    share = jnp.where(grown | (before > _STEADY**2 * length), 1, 0.5)
    of_loss = jnp.where(probe.trains > 0, jnp.maximum(_LOSS_RATE, 1 / (now + 1)), 0.5)
    of_loss *= jnp.where(before[0] > 0, jnp.minimum(1, _WILD**2 * before[0] / length), 1)
    share = jnp.where(found, share.at[0].set(of_loss), 0).astype(length.dtype)
    wait = jnp.minimum(_EARLY_SHARE * now, jnp.where(before > 0, jnp.inf, _FIRST_WAIT)) + 2
    due = jnp.where(steady, _SPACING * now + _LEAST_WAIT, now + wait)
    directions = old.directions
    if directions is not None and probe.entries is not None:
        stretch = jnp.sqrt(ratio(probe.squares, jnp.sum(probe.entries**2, axis=1)))
        directions += share[1:, None, None] * (stretch[:, None] * probe.entries - directions)
    return Probes(
        squares=old.squares + share[:, None] * (probe.squares - old.squares),
        due=jnp.where(chosen, due, old.due),
        value=jnp.where(chosen, jnp.pad(estimates.recent, (1, 0)), old.value),
        steady=steady.astype(old.steady.dtype),
        directions=directions,
        spent=old.spent + (1 - probe.trains),
    )


def response(probes: Probes, by_leaf: Array, noise: Array, steps: Array) -> Response:
    """`by_leaf` is the preconditioner, and `noise` the variance of each row's values."""
    loss, rows, steady = probes.squares[0], probes.squares[1:], probes.steady[1:] > 0
    # Adam scales each leaf by its own gradient, so a leaf that only one term moves is no evidence.
    overlap = jnp.sqrt(rows) * jnp.sqrt(loss)
    logs = jnp.where(overlap > 0, overlap * (jnp.log(loss) - jnp.log(rows)), 0)
    overlap, logs, squares, own = jnp.stack([overlap, logs, rows, rows * by_leaf]).sum(axis=2)
    stand_in = jnp.minimum(_LEAST_LENGTH * _GROWTH ** jnp.minimum(steps, 20).astype(own.dtype), 1)
    length = jnp.where(loss.sum() > 0, jnp.sqrt(loss.sum()), stand_in)
    units = jnp.where(overlap > 0, jnp.exp(logs / overlap / 2), ratio(length, jnp.sqrt(squares)))
    units, own = jnp.where(steady, units, 0), jnp.where(steady, own, 0)
    cosines = None
    if probes.directions is not None:
        weights = jnp.sqrt(ratio(by_leaf, own[:, None]))
        scaled = (probes.directions * weights[..., None]).reshape(len(own), -1)
        cosines = jnp.where(jnp.eye(len(own), dtype=bool), 1, product(scaled, scaled.T))
    if len(own) > _FEW_ROWS:  # A row with no probe is like the others, in units of its noise.
        deviation = jnp.sqrt(noise)
        units = _borrowed(units, ratio(1.0, deviation), squares == 0)
        own = _borrowed(own, noise, squares == 0)
    return Response(units, own, cosines)


def _borrowed(found: Array, scales: Array, lacking: Array) -> Array:
    known = (found > 0) & (scales > 0)
    logs, count = jnp.stack([jnp.where(known, jnp.log(found / scales), 0), known]).sum(axis=1)
    return jnp.where(lacking & (count > 0), jnp.exp(logs / count) * scales, found)
