"""A progress bar, fed from inside the compiled loop by a host callback."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon._solvers.driver import SolverState


class Progress:
    """Counts the steps of one solve, or the finished members of a batch."""

    def __init__(self, max_steps: int) -> None:
        self.max_steps = max_steps
        self.bar: Any = None

    def show_one(self, state: SolverState) -> None:
        figures = (state.steps, state.done, state.violation, state.stationarity)
        jax.debug.callback(lambda *now: self._draw(self.max_steps, "step", *now), *figures)

    def show_batch(self, states: SolverState) -> None:
        worst = jnp.nanmax(states.violation), jnp.nanmax(states.stationarity)
        figures = (states.done.sum(), states.done.all(), *worst)
        total = len(states.steps)
        jax.debug.callback(lambda *now: self._draw(total, "solve", *now), *figures)

    def _draw(
        self, total: int, unit: str, count: Any, done: Any, violation: Any, stationarity: Any
    ) -> None:
        from tqdm import tqdm

        if self.bar is None:
            self.bar = tqdm(total=total, unit=unit, desc="jaxcon")
        figures = np.asarray(violation), np.asarray(stationarity)
        text = "violation {:.1e}, stationarity {:.1e}".format(*figures)
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(int(count) - self.bar.n)
        if done:
            self.bar.close()
            self.bar = None
