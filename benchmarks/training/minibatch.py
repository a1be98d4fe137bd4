"""Minibatch constraints at equal CPU time: jaxcon's defaults, against tuned multipliers by hand.

Dual ascent is tried at 8 rates, and a PI controller at 8 pairs of gains, on a seed of their own.
The two best feasible settings of each run on the reported seeds, and the better counts. A method
gets as many steps as fit the time, at the pace that it kept in turns with the others.
"""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcon
from benchmarks import harness
from benchmarks.harness import Row
from benchmarks.training.minibatch_tasks import TASKS, Task, warm_cosine
from benchmarks.training.stepping import Gains, Stepper, paces

_TUNING_SEED = 99


class Runner(Stepper):
    """A method compiled once: "adam", "dual ascent", "PI", "one pass" or "two passes"."""

    def __init__(self, task: Task, method: str) -> None:
        self.task, self.method = task, method
        self.example = (*task.start(0), task.draw(np.random.default_rng(0)))
        self.shapes = jax.eval_shape(task.terms, *self.example)
        super().__init__(self._start, self._step, task.draw)

    def _optimizer(self, share: Any) -> Any:
        inner = self.task.inner(warm_cosine(self.task.rate, share))
        if self.method == "one pass":
            return jaxcon.optim.constrain(inner, terms=self.shapes)
        if self.method == "two passes":

            def rows(*inputs: Any) -> jax.Array:
                return self.task.terms(*inputs).inequality

            return jaxcon.optim.constrain(inner, None, rows, args=self.example[1:], stochastic=True)
        return inner

    def _start(self, seed: int) -> Any:
        (params, rest), zeros = self.task.start(seed), jnp.zeros(self.shapes.inequality.shape)
        duals = {"dual ascent": (zeros,), "PI": (zeros, zeros)}.get(self.method, ())
        return params, rest, self._optimizer(0.0).init(params), duals

    def _step(self, carry: Any, batch: Any, share: jax.Array, gains: jax.Array) -> Any:
        (params, rest, state, duals), extra = carry, {}
        multipliers = duals[0] if duals else None
        if self.method == "PI":
            multipliers = jnp.maximum(duals[0] + gains[1] * duals[1], 0)

        def objective(params: Any) -> Any:
            found = self.task.terms(params, rest, batch)
            pull = jnp.sum(multipliers * jnp.nan_to_num(found.inequality)) if duals else 0
            return found.loss + pull, found

        if self.method == "one pass":
            found, grads = jaxcon.optim.value_and_grad(self.task.terms)(params, state, rest, batch)
            extra = {"terms": found}
        else:
            grads, found = jax.grad(objective, has_aux=True)(params)
            extra = {"constraint_args": (rest, batch)} if self.method == "two passes" else {}
        if duals:
            error = jnp.nan_to_num(found.inequality)
            smoothed = [0.9 * mean + 0.1 * error for mean in duals[1:]]
            duals = (jnp.maximum(duals[0] + gains[0] * error, 0), *smoothed)
        updates, state = self._optimizer(share).update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), found.aux, state, duals


def grids(middle: float) -> dict[str, list[Gains]]:
    """Rates half a decade apart; and a decade apart, each with two proportional gains."""
    return {
        "dual ascent": [(middle * 10 ** (k / 2), 0) for k in range(-3, 5)],
        "PI": [(middle * 10**k, middle * 10**k * lag) for k in range(-1, 3) for lag in (10, 100)],
    }


def race(name: str, options: argparse.Namespace) -> None:
    task, title = TASKS[name](), f"minibatch_{name}"
    methods = ("adam", "dual ascent", "PI", "one pass", "two passes")
    runners, score = {method: Runner(task, method) for method in methods}, jax.jit(task.score)

    pace = harness.remembered(title, "pace", lambda: paces(runners))

    def run(method: str, share: float, seed: int, gains: Gains = (0, 0)) -> Row:
        steps = round(share * task.seconds / pace[method])

        def measure() -> Row:
            carry = runners[method].run(seed, steps, gains)[0]
            return jax.tree.map(float, score(*carry[:2])) | {"steps": steps}

        return harness.remembered(title, f"{method} {share} {seed} {gains}", measure)

    for share in options.shares:
        tolerance = task.tolerance * (1 if share >= 1 else 5)
        rank = functools.partial(_rank, tolerance)
        print(f"\n{name}, {share * task.seconds:g} s, feasible to {tolerance:g}")
        for method in methods[1:]:
            settings = grids(task.dual_rate).get(method, [(0, 0)])
            if len(settings) > 1:
                trials = {gains: [run(method, share, _TUNING_SEED, gains)] for gains in settings}
                settings = sorted(settings, key=lambda gains: rank(trials[gains]))[:2]
            finals = {g: [run(method, share, seed, g) for seed in options.seeds] for g in settings}
            gains = min(finals, key=lambda gains: rank(finals[gains]))
            rows = finals[gains]
            print(
                f"{method:12}loss {np.mean([row['loss'] for row in rows]):.4f}, worst excess "
                f"{max(row['excess'] for row in rows):+.4f}, {rows[0]['steps']} steps of "
                f"{pace[method] / pace['adam']:.2f} times Adam's, compiled in "
                f"{runners[method].compile_time / runners['adam'].compile_time:.2f} times"
                + (f", gains {gains[0]:.2g} and {gains[1]:.2g}" if any(gains) else "")
            )


def _rank(tolerance: float, rows: list[Row]) -> tuple[float, float]:
    excess = np.nan_to_num([row["excess"] for row in rows], nan=np.inf)
    return max(excess.max(), tolerance), np.mean([row["loss"] for row in rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+", choices=TASKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--shares", nargs="+", type=float, default=[1.0, 0.25], help="of the time")
    chosen = parser.parse_args()
    jax.config.update("jax_default_prng_impl", "unsafe_rbg")  # Far quicker to compile on a CPU.
    for task_name in chosen.tasks:
        race(task_name, chosen)
