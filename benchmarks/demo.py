"""Solve a nonlinear program, then train two networks under constraints beside tuned rivals."""

import importlib.util
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.batches.problems import hs71
from benchmarks.harness import RESULTS, sized
from benchmarks.training import clock
from benchmarks.training.adult_tasks import adult, hard_parity
from benchmarks.training.minibatch_methods import Runner
from benchmarks.training.pinns import burgers
from benchmarks.training.stepping import paces

_SECONDS, _ADULT_SECONDS, _RECORDS = sized((10, 2, 40), (0.05, 0.1, 1))
# The rivals' settings are the best that `training.race` and `training.minibatch` found.
_ENTRANTS = {
    "gauss_newton, untuned": ("gauss_newton", (0, 0, 0)),
    "tuned Lagrangian": ("lagrangian", (3e-2, 1e-4, 1e-2)),
}
_ON_ADULT = {"jaxcon, untuned": ("one pass", (0, 0)), "tuned PI controller": ("PI", (3.0, 300.0))}

Curves = dict[str, list[tuple[float, float]]]


def solve_burgers() -> Curves:
    print(f"\nBurgers' equation by a network with 200 conditions, in {_SECONDS} s of CPU time each")
    print(f"{'':24}{'boundary violation':>20}{'solution error':>16}{'steps':>8}")
    curves = {}
    with jax.enable_x64(True):
        for label, (method, setting) in _ENTRANTS.items():
            run = clock.Runner(burgers(), method).run(0, _SECONDS, setting)
            print(f"{label:24}{run['violation']:20.1e}{run['error']:16.1e}{run['steps']:8}")
            curves[label] = run["curve"]
    return curves


def train_on_adult() -> Curves:
    print(
        "\nA classifier of 36,000 people in the Adult data, in batches of 256. The sexes' rates of "
        f"positive\ndecisions may differ by 0.02. Each method has {_ADULT_SECONDS} s of CPU time."
    )
    print(f"{'':24}{'gap on all of them':>20}{'training loss':>16}{'steps':>8}")
    task = adult(hard_parity, 2e-3)
    runners = {label: Runner(task, method) for label, (method, _) in _ON_ADULT.items()}
    score, curves = jax.jit(task.score), {label: [] for label in runners}
    for label, pace in paces(runners).items():
        steps = round(_ADULT_SECONDS / pace)

        def watch(step: int, carry: Any, label: str = label, steps: int = steps) -> None:
            if (steps - 1 - step) % (steps // _RECORDS) == 0:
                gap = 0.02 + float(score(*carry[:2])["excess"])
                curves[label].append((_ADULT_SECONDS * step / steps, gap))

        loss = score(*runners[label].run(0, steps, _ON_ADULT[label][1], watch)[0][:2])["loss"]
        print(f"{label:24}{curves[label][-1][1]:20.4f}{loss:16.4f}{steps:8}")
    return curves


def draw(errors: Curves, gaps: Curves) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for axes, curves in ((left, errors), (right, gaps)):
        for label, curve in curves.items():
            axes.plot(*zip(*curve, strict=True), label=label)
    left.set(xlabel="CPU seconds", ylabel="relative error", yscale="log", title="Burgers' equation")
    right.axhline(0.02, color="0.3", linestyle="--", label="limit")
    right.set(xlabel="CPU seconds", ylabel="gap in positive decisions", title="Parity on Adult")
    left.legend()
    right.legend()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "demo.png")
    print(f"\nBoth races are plotted in {RESULTS / 'demo.png'}")


def main() -> None:
    print("Hock-Schittkowski 71: four variables, an equality, an inequality and bounds")
    print(hs71(1).solve(jnp.array([40.0, 25.0])))
    curves = solve_burgers(), train_on_adult()
    if importlib.util.find_spec("matplotlib"):
        draw(*curves)
    else:
        print("\nInstall matplotlib for a plot of both races.")


if __name__ == "__main__":
    main()
