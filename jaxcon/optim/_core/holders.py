"""Each row is held in one way. A step passes through the holders, each round those after it."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import concatenate
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.transformation import Context, Result

_MOST_RUNS = 16  # Rows that alternate more often are gathered, not sliced.

# The step under the rows that a holder leaves. Its values and multipliers are theirs alone.
Rest: TypeAlias = Callable[[Context], Result]


class Holder(Protocol):
    @property
    def rows(self) -> np.ndarray:
        """Flags of the rows that it holds, among those that earlier holders left."""

    @property
    def how(self) -> str: ...

    def step(self, context: Context, rest: Rest) -> Result: ...


def step_through(stages: list[tuple[Holder, TrainingProblem]], context: Context) -> Result:
    """The step of these holders. Each comes with the problem that those before it leave."""
    (holder, _), *later = stages

    def rest(context: Context) -> Result:
        memory, at = context.memory, np.flatnonzero(~holder.rows)
        theirs = memory._replace(step_multipliers=memory.step_multipliers[at])
        left = context._replace(
            problem=later[0][1], multipliers=context.multipliers[at], memory=theirs
        )
        result, stopped = step_through(later, left), memory.step_multipliers
        if len(at):
            stopped = stopped.at[at].set(result.memory.step_multipliers)
        return result._replace(memory=result.memory._replace(step_multipliers=stopped))

    return holder.step(context, rest)


def merged(kept: np.ndarray, of_kept: Array, of_others: Array) -> Array:
    """One vector with an entry for each row."""
    both = concatenate([of_kept, of_others])
    places = np.argsort(np.argsort(~kept, stable=True))
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    if len(runs) > _MOST_RUNS:
        return both[places]
    return jnp.concatenate([both[run[0] : run[-1] + 1] for run in runs])
