"""Every method for the same CPU time: jaxcon's with their defaults, and the rivals tuned.

A rival's settings are tried on seed 0 for the whole time, then the best of them at two more rates
of Adam, as `constrain` is. The two best of each run on every seed, in turns, and the better counts.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import Row, sized
from benchmarks.training import monotone, pinns
from benchmarks.training.clock import ADAM_RATE, Runner

Setting = tuple[float, ...]  # Adam's rate, the dual rate and the penalty.

TASKS = {
    "burgers": pinns.burgers,
    "poisson": pinns.poisson,
    "convection": pinns.convection,
    "wave": pinns.wave,
    "mileage": monotone.mileage,
}
_OTHER_RATES = (1e-2, 3e-2)
_WEIGHTS = (1, 100, 10_000)  # Of the constraints' squares, beside the residuals'.


def _means(rows: list[Row]) -> Row:
    return {
        "error": harness.geometric_mean(row["error"] for row in rows),
        "worst": max(row["error"] for row in rows),
        "violation": max(row["violation"] for row in rows),
        "steps": round(np.mean([row["steps"] for row in rows])),
        "compile": rows[0]["compile"],
    }


def finalists(
    rank: Callable[[Setting], tuple], pairs: list[tuple[float, float]], rates: Setting
) -> list[Setting]:
    """The two best settings; or the best, if there is no rate to vary."""
    settings = sorted(((ADAM_RATE, *pair) for pair in pairs), key=rank)
    settings += [(rate, *settings[0][1:]) for rate in rates]
    return sorted(settings, key=rank)[: 2 if rates else 1]


def race(options: argparse.Namespace) -> None:
    task, precision = TASKS[options.task](), "float64" if options.float64 else "float32"
    title = f"training_race_{options.task}_{precision}_{options.seconds:g}"
    runner = functools.cache(functools.partial(Runner, task))

    def run(method: str, setting: Setting, seed: int = 0, stage: str = "tuning") -> Row:
        name = f"{stage} {method} {setting} {seed}"

        def measure(_: str) -> Row:
            return runner(method).run(seed, options.seconds, setting)

        return harness.read(title).get(name) or harness.collect(title, [name], measure, options)[0]

    def rank(row: Row) -> tuple[float, ...]:
        scores = [max(row["violation"], options.feasible), row["error"]]
        return tuple(np.nan_to_num(scores, nan=np.inf))

    rivals = {
        "Lagrangian": ("lagrangian", [pair for pair in task.rivals if pair[0]], _OTHER_RATES),
        "penalty": ("lagrangian", [pair for pair in task.rivals if not pair[0]], _OTHER_RATES),
        "constrain": ("constrain", [(0, 0)], _OTHER_RATES),
    }
    if task.residual is not None:
        rivals["weighted"] = ("weighted", [(0, weight) for weight in _WEIGHTS], ())
    entrants = [
        (label, method, setting)
        for label, (method, pairs, rates) in rivals.items()
        if label not in options.without
        for setting in finalists(lambda s, method=method: rank(run(method, s)), pairs, rates)
    ]
    if task.residual is not None:
        entrants.append(("gauss_newton", "gauss_newton", (ADAM_RATE, 0, 0)))
    seeds = [[run(*e[1:], seed, "final") for e in entrants] for seed in range(options.seeds)]

    best: dict[str, Row] = {}
    for (label, _, setting), rows in zip(entrants, zip(*seeds, strict=True), strict=True):
        row = _means(list(rows)) | {"label": label, "setting": setting}
        best[label] = min(best.get(label, row), row, key=rank)
    for row in best.values():
        print(
            "{label:13}error {error:.3g} (worst {worst:.3g}), worst violation {violation:.1e}, "
            "{steps} steps, {compile:.0f} s to compile, setting {setting}".format(**row)
        )


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--seconds", type=float, default=sized(10, 0.002))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--without", nargs="+", default=(), help="methods to leave out")
    parser.add_argument(
        "--feasible", type=float, default=np.inf, help="prefer settings within this violation"
    )
    chosen = parser.parse_args()
    jax.config.update("jax_enable_x64", chosen.float64)
    race(chosen)
