"""Train a task with `optim.constrain`, untuned, and with each tuned rival. Float32."""

import dataclasses
import functools

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import Row
from benchmarks.training import classifiers, pinns
from benchmarks.training.loop import trainer

TASKS = {
    "poisson": pinns.poisson,
    "burgers": pinns.burgers,
    "mnist": classifiers.mnist,
    "mnist_sparse": lambda: classifiers.mnist(sparse=True),
    "parity": lambda: classifiers.adult(equalised_odds=False),
    "odds": lambda: classifiers.adult(equalised_odds=True),
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-rivals", action="store_true")
    parser.add_argument(
        "--equal-time",
        action="store_true",
        help="rerun the rival of least error for as long as `constrain` takes",
    )
    options = parser.parse_args()
    task = TASKS[options.task]()
    score = jax.jit(task.score)

    @functools.cache
    def compiled(method: str, steps: int) -> tuple[jax.stages.Compiled, float]:
        train = trainer(dataclasses.replace(task, steps=steps), method)
        return harness.timed(lambda: train.lower(0, 0.0, 0.0).compile())

    def measure(name: str) -> Row:
        setup, _, longer = name.partition(" for ")
        (method, *setting), steps = setup.split(), int(longer or task.steps)
        train, compile_time = compiled(method, steps)
        rates = [float(rate) for rate in setting or (0, 0)]
        runs = [
            harness.timed(functools.partial(train, seed, *rates)) for seed in range(options.seeds)
        ]
        scores = jax.tree.map(
            lambda *seeds: np.array(seeds), *(score(params) for params, _ in runs)
        )
        return {
            "scores": scores,
            "step": min(t for _, t in runs) / steps,
            "compile": compile_time,
        }

    rivals = [f"lagrangian {rate} {penalty}" for rate, penalty in task.rivals]
    names = ["adam", "constrain"] + rivals * (not options.no_rivals)
    rows = harness.collect(f"training_{options.task}", names, measure, options)
    if options.equal_time:
        best = min(rows[2:], key=lambda row: np.mean(row["scores"]["error"]))
        longer = f"{best['name']} for {round(task.steps * rows[1]['step'] / best['step'])}"
        rows += harness.collect(f"training_{options.task}", [longer], measure, options)
    for row in rows:
        means = ", ".join(f"{key} {np.mean(values):.4g}" for key, values in row["scores"].items())
        worst, cost = np.max(row["scores"]["violation"]), row["step"] / rows[0]["step"]
        print(f"{row['name']:36}{means}, worst violation {worst:.2g}, step {cost:.2f} of Adam's")


if __name__ == "__main__":
    main()
