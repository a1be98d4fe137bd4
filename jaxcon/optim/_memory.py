"""What an optimizer remembers of its minibatch constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._problem.layout import Layout
from jaxcon.optim import _controller, _estimates, _examples, _probes
from jaxcon.optim._constraints import TrainingProblem
from jaxcon.optim._controller import Controller
from jaxcon.optim._estimates import Estimates
from jaxcon.optim._examples import Examples
from jaxcon.optim._probes import Probes
from jaxcon.optim._terms import indexed_rows


class Statistics(NamedTuple):
    """Arrays have an entry for each minibatch row. Checkpoints hold all fields in their order."""

    multipliers: Array  # For the next batch.
    units: Array
    gathered: tuple[Array, Array]  # The values' sum and count since `MultiSteps` last moved.
    estimates: Estimates
    controller: Controller
    probes: Probes


class Sampled(NamedTuple):
    """Checkpoints hold these fields by name. They are None if every row turns out to be exact."""

    positions: Array  # Of the minibatch rows, among all.
    packed: Array  # The `Statistics` as one vector, since each leaf of a state slows a small step.
    examples: tuple[Examples, ...]  # For each `indexed` constraint.
    force: PyTree  # The last Jᵀλ, if the optimizer keeps it for batches that lack their rows.

    def unpacked(self) -> Statistics:
        rows = len(self.positions)
        leaves = len(self.packed) - _layout(rows, 0).size
        return _layout(rows, leaves).unflatten(self.packed)

    def holding(self, statistics: Statistics) -> "Sampled":
        return self._replace(packed=_pack(statistics))


def _pack(statistics: Statistics) -> Array:
    return Layout.of(statistics).flatten(statistics, statistics.units.dtype)


def _blank(zeros: Array, leaves: int) -> Statistics:
    parts = _estimates.start(zeros), _controller.start(zeros), _probes.start(zeros, leaves)
    return Statistics(zeros, zeros, (zeros, zeros), *parts)


def _layout(rows: int, leaves: int) -> Layout:
    return Layout.of(jax.eval_shape(lambda: _blank(jnp.zeros(rows, jnp.float32), leaves)))


def start(problem: TrainingProblem) -> Sampled:
    positions = np.flatnonzero(~problem.exact_rows)
    if not len(positions):
        return Sampled._make([None] * len(Sampled._fields))
    statistics = _blank(problem.zeros(len(positions)), len(jax.tree.leaves(problem.x)))
    examples = [_examples.start(rows, problem.zeros()) for rows, *_ in indexed_rows(problem.terms)]
    return Sampled(jnp.asarray(positions, jnp.int32), _pack(statistics), tuple(examples), None)
