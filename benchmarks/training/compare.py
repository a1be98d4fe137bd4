"""Train with each of jaxcon's optimizers, untuned, and for as many steps with each rival."""

import dataclasses
import functools
import time

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import Row, sized
from benchmarks.training import classifiers, pinns
from benchmarks.training.loop import trainer

TASKS = {
    "poisson": pinns.poisson,
    "mnist": classifiers.mnist,
    "mnist_sparse": lambda: classifiers.mnist(sparse=True),
    "parity": lambda: classifiers.adult(equalised_odds=False),
    "odds": lambda: classifiers.adult(equalised_odds=True),
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--seeds", type=int, default=sized(3, 1))
    parser.add_argument("--no-rivals", action="store_true")
    options = parser.parse_args()
    task = TASKS[options.task]()
    task = dataclasses.replace(task, steps=sized(task.steps, 2))
    score = jax.jit(task.score)

    @functools.cache
    def compiled(method: str) -> tuple[jax.stages.Compiled, float]:
        train = trainer(task, method)
        return harness.timed(lambda: train.lower(0, 0.0, 0.0).compile())

    def measure(name: str) -> Row:
        method, *setting = name.split()
        train, compile_time = compiled(method)
        rates = [float(rate) for rate in setting or (0, 0)]
        runs = [
            harness.timed(functools.partial(train, seed, *rates), clock=time.process_time)
            for seed in range(options.seeds)
        ]
        scores = jax.tree.map(
            lambda *seeds: np.array(seeds), *(score(params) for params, _ in runs)
        )
        return {
            "scores": scores,
            "step": min(t for _, t in runs) / task.steps,
            "compile": compile_time,
        }

    rivals = [f"lagrangian {rate} {penalty}" for rate, penalty in task.rivals]
    papers = ["adic"] + ["adswitch"] * ("inequality" not in task.constraints)
    papers = [name + form for name in papers for form in ("", "_componentwise")]
    names = ["adam", "constrain", *papers] + rivals * (not options.no_rivals)
    rows = harness.collect(f"training_{options.task}", names, measure, options, names[:2])
    for row in rows:
        means = ", ".join(f"{key} {np.mean(values):.4g}" for key, values in row["scores"].items())
        worst, cost = np.max(row["scores"]["violation"]), row["step"] / rows[0]["step"]
        print(f"{row['name']:36}{means}, worst violation {worst:.2g}, step {cost:.2f} of Adam's")


if __name__ == "__main__":
    main()
