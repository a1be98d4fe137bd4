"""Handing some of the rows to one method, while another holds the rest."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import concatenate
from jaxcon.optim._transformation import Context, Result

_MOST_RUNS = 16  # Rows that alternate more often are gathered, not sliced.


def on_rows(context: Context, kept: np.ndarray, advance: Callable[[Context], Result]) -> Result:
    """A step that sees only the flagged rows. Its values and multipliers are theirs alone."""
    memory, at = context.memory, np.flatnonzero(kept)
    result = advance(
        context._replace(
            problem=context.problem.only(kept),
            multipliers=context.multipliers[at],
            memory=memory._replace(step_multipliers=memory.step_multipliers[at], averages=None),
        )
    )
    stopped = memory.step_multipliers
    if len(at):
        stopped = stopped.at[at].set(result.memory.step_multipliers)
    return result._replace(
        memory=result.memory._replace(step_multipliers=stopped, averages=memory.averages)
    )


def merged(kept: np.ndarray, of_kept: Array, of_others: Array) -> Array:
    """One vector with an entry for each row."""
    both = concatenate([of_kept, of_others])
    places = np.argsort(np.argsort(~kept, stable=True))
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    if len(runs) > _MOST_RUNS:
        return both[places]
    return jnp.concatenate([both[run[0] : run[-1] + 1] for run in runs])
