"""Minibatch constraints at equal CPU time: jaxcon's defaults, against tuned multipliers by hand.

Dual ascent is tried at 8 rates, and a PI controller at 8 pairs of gains, on a seed of their own.
The two best feasible settings of each run on the reported seeds, and the better counts. A method
gets as many steps as fit the time, at the pace that it kept in turns with the others.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import Row, sized
from benchmarks.training.adult_tasks import adult, hard_parity, most_recall, score_gaps
from benchmarks.training.minibatch_methods import Runner, Task
from benchmarks.training.nnx_tasks import class_caps, kl_limit, vae
from benchmarks.training.stepping import Gains, paces

_TUNING_SEED = 99


TASKS: dict[str, Callable[[], Task]] = {
    "class_caps": class_caps,
    "kl_limit": kl_limit,
    "vae": vae,
    "parity": lambda: adult(functools.partial(score_gaps, False), 3e-3, 0.03),
    "odds": lambda: adult(functools.partial(score_gaps, True), 3e-3, 0.03),
    "recall": lambda: adult(most_recall, 5e-3, 0.03),
    "hard_parity": lambda: adult(hard_parity, 2e-3, 0.03),
}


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
    parser = harness.plain_parser(__doc__)
    parser.add_argument("tasks", nargs="+", choices=TASKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument(
        "--shares", nargs="+", type=float, default=sized([1.0, 0.25], [0.002]), help="of the time"
    )
    chosen = parser.parse_args()
    jax.config.update("jax_default_prng_impl", "unsafe_rbg")  # Far quicker to compile on a CPU.
    for task_name in chosen.tasks:
        race(task_name, chosen)
