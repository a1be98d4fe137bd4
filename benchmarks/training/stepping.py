"""Training steps that are called from Python, as users call them, and timed."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import sized

Gains = tuple[float, float]  # A rival's integral and proportional gains.
_PACING_ROUNDS, _PACING_STEPS = sized((25, 20), (3, 2))


class Stepper:
    """`step(carry, batch, share of the run that is done, gains)`, compiled once."""

    def __init__(
        self,
        start: Callable[[int], Any],
        step: Callable[..., Any],
        draw: Callable[[np.random.Generator], Any],
    ) -> None:
        self.start, self.draw = start, draw
        inputs = start(0), draw(np.random.default_rng(0)), np.float32(0), np.zeros(2, np.float32)
        self.step, self.compile_time = harness.timed(
            lambda: jax.jit(step).lower(*inputs).compile(), clock=time.process_time
        )

    def run(
        self, seed: int, steps: int, gains: Gains = (0, 0), watch: Callable | None = None
    ) -> tuple[Any, float]:
        """The final carry and the CPU time of the steps. `watch` gets each step and its carry."""
        carry, random, used = self.start(seed), np.random.default_rng(seed), 0.0
        setting = np.array(gains, np.float32)
        jax.block_until_ready(carry)
        for step in range(steps):
            batch, before = self.draw(random), time.process_time()
            carry = self.step(carry, batch, np.float32(step / steps), setting)
            jax.block_until_ready(jax.tree.leaves(carry[0])[0])
            used += time.process_time() - before
            if watch is not None:
                watch(step, carry)
        return carry, used


def paces(steppers: dict[str, Stepper], steps: int = _PACING_STEPS) -> dict[str, float]:
    """Each one's seconds for a step: the median of short runs, taken in turns."""
    rounds = [
        [stepper.run(0, steps)[1] / steps for stepper in steppers.values()]
        for _ in range(_PACING_ROUNDS)
    ]
    return dict(zip(steppers, np.median(rounds, axis=0).tolist(), strict=True))
