"""What an optimizer remembers of its minibatch constraints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._problem.layout import Layout
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.terms import indexed_rows
from jaxcon.optim._minibatch import examples, preconditioner, probes
from jaxcon.optim._minibatch.controller import Controller
from jaxcon.optim._minibatch.estimates import Estimates
from jaxcon.optim._minibatch.examples import Examples
from jaxcon.optim._minibatch.preconditioner import Preconditioner
from jaxcon.optim._minibatch.probes import Probes


class Progress(NamedTuple):
    """Running means for the whole problem."""

    gradient_length: Array
    loss: Array  # Over about 50 steps.
    slow_loss: Array  # Over about 500.


class Statistics(NamedTuple):
    """Arrays have an entry for each minibatch row. Checkpoints hold all fields in their order."""

    multipliers: Array  # For the next batch.
    units: Array
    least_units: Array  # The least that the units have been since a batch met the row.
    gathered: tuple[Array, Array]  # The values' sum and count since `MultiSteps` last moved.
    estimates: Estimates
    controller: Controller
    probes: Probes
    progress: Progress
    gain: Array  # The optimizer's, for `value_and_grad` to read.


class MinibatchMemory(NamedTuple):
    """Checkpoints hold these fields by name. They are None if every row turns out to be exact."""

    positions: Array  # Of the minibatch rows, among all.
    packed: Array  # The `Statistics` as one vector, since each leaf of a state slows a small step.
    preconditioner: Preconditioner
    examples: tuple[Examples, ...] | None  # For each `indexed` constraint; None with no `Terms`.

    def unpacked(self) -> Statistics:
        shape = self.preconditioner.means.shape[1:]
        blank = jax.eval_shape(lambda: _blank(jnp.zeros(len(self.positions)), shape))
        return Layout.of(blank).unflatten(self.packed)

    def holding(self, statistics: Statistics) -> "MinibatchMemory":
        packed = Layout.of(statistics).flatten(statistics, statistics.units.dtype)
        return self._replace(packed=packed)

    def resumed(self, known: dict[str, Array], groups: tuple[Examples, ...]) -> "MinibatchMemory":
        """With what an older state knew of each row, by the names of today's fields."""

        def carried(part: Any) -> Any:
            return part._replace(**{name: known[name] for name in part._fields if name in known})

        new = carried(self.unpacked())
        means = carried(new.estimates)
        size = jnp.sqrt(known.get("square", means.size))
        state = carried(new.controller)._replace(level=means.recent)
        new = new._replace(estimates=means._replace(size=size), controller=state)
        return self.holding(new)._replace(examples=tuple(groups) or self.examples)


def _blank(multipliers: Array, sample_shape: tuple[int, ...]) -> Statistics:
    zeros = jnp.zeros_like(multipliers)
    return Statistics(
        multipliers=multipliers,
        units=zeros,
        least_units=zeros,
        gathered=(zeros, zeros),
        estimates=Estimates._make(zeros for _ in Estimates._fields),
        controller=Controller(integral=multipliers, level=zeros, surplus=zeros),
        probes=probes.start(zeros, sample_shape),
        progress=Progress._make(zeros[0] for _ in Progress._fields),
        gain=zeros[0] + 1,
    )


def blank(positions: Array, first: Array, x: PyTree) -> MinibatchMemory:
    """For these rows, which start from the multipliers `first`."""
    watched = preconditioner.start(x, first.dtype)
    memory = MinibatchMemory(positions, first, watched, None)
    return memory.holding(_blank(first, watched.means.shape[1:]))


def start(problem: TrainingProblem) -> MinibatchMemory:
    positions = np.flatnonzero(~problem.exact_rows)
    if not len(positions):
        return MinibatchMemory._make([None] * len(MinibatchMemory._fields))
    first = problem.first_multipliers()[positions]
    groups = tuple(examples.start(rows, first[row]) for rows, row, _ in indexed_rows(problem.terms))
    memory = blank(jnp.asarray(positions, jnp.int32), first, problem.x)
    return memory._replace(examples=None if problem.terms is None else groups)
