"""Seeded fits of many models in random units, each judged by restarting SciPy from our answer.

The judge works in float64 and in plain units. So does the peer, SciPy's `least_squares` with its
defaults, which makes its task the easier.
"""

import argparse
import warnings
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcon
from benchmarks import harness
from benchmarks.fits.models import MODELS, Model
from benchmarks.harness import Row, sized

ROUTES = ("least_squares 64", "least_squares 32", "minimize 64", "minimize 32", "curve_fit 64")
# Decades of a unit on either side of 1. A curvature holds the squares of two of them.
_DECADES = {"64": 15, "32": 7}
_SPREAD, _ROUGHNESS = 0.15, 0.4  # Of the logarithms of the true parameters, and of their starts.
_SLACK = 30.0  # Bounds are this factor from the truth, or zero.
_LOWER = 1e-3  # The share by which a cost must fall to count as lower.


class Case(NamedTuple):
    """In plain units, with the units in which the user states it."""

    y: Any
    truth: Any
    start: Any
    lower: Any
    upper: Any
    x_unit: Any
    y_unit: Any
    units: Any


def draw(model: Model, random: np.random.Generator, decades: int) -> Case:
    size = len(model.typical)
    truth = model.typical * random.lognormal(0, _SPREAD, size)
    with np.errstate(all="ignore"):
        clean = model.function(np, model.x, *truth)
    y = clean + np.ptp(clean) * 10 ** random.uniform(-3, -1.3) * random.normal(size=len(clean))
    box = truth / _SLACK * random.integers(2, size=size), truth * _SLACK
    if random.random() < 0.5:
        box = np.full(size, -np.inf), np.full(size, np.inf)
    x_unit, y_unit, *units = 10 ** random.uniform(-decades, decades, size + 2)
    if random.random() < 0.5:  # As in practice: a height in the units of y, and the rest from x's.
        units = [y_unit, *random.choice([y_unit, 1, x_unit, 1 / x_unit], size - 1)]
    start = truth * random.lognormal(0, _ROUGHNESS, size)
    return Case(y, truth, start, *box, x_unit, y_unit, np.array(units))


def _stated(model: Model, case: Case) -> tuple[Any, Any, Any, Any, Any]:
    """What the user has: the function, x, y, the start and the bounds."""

    def function(x: Any, *p: Any) -> Any:
        plain = (value / unit for value, unit in zip(p, case.units, strict=True))
        return case.y_unit * model.function(jnp, x / case.x_unit, *plain)

    x, y = case.x_unit * model.x.astype(case.y.dtype), case.y_unit * case.y
    bounds = case.units * case.lower, case.units * case.upper
    return function, x, y, case.units * case.start, bounds


def solve(model: Model, route: str, cases: list[Case]) -> list[tuple[Any, Any, Any]]:
    """For each case: the parameters in plain units, whether success is claimed, and the steps."""
    front, bits = route.split()

    def one(case: Case) -> tuple[Any, Any, Any]:
        function, x, y, start, bounds = _stated(model, case)
        if front == "curve_fit":
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = jaxcon.scipy.curve_fit(
                        function, x, y, start, bounds=bounds, full_output=True
                    )
            except RuntimeError:
                return case.start, False, 0
            return found[0] / case.units, True, found[2]["nfev"]
        if front == "minimize":
            fit = jaxcon.minimize(
                lambda p: jnp.sum((function(x, *p) - y) ** 2), start, bounds=bounds
            )
        else:
            fit = jaxcon.least_squares(
                lambda p: function(x, *p) - y, start, bounds=bounds, covariance=False
            )
        return fit.x / case.units, fit.success, fit.steps

    with jax.enable_x64(bits == "64"):
        if front == "curve_fit":
            return list(map(one, cases))
        batch = jax.tree.map(lambda *leaves: np.array(leaves, f"float{bits}"), *cases)
        return list(zip(*map(np.asarray, jax.vmap(one)(batch)), strict=True))


def judge(model: Model, case: Case, answer: np.ndarray, claimed: bool) -> Row:
    def residual(p: np.ndarray) -> np.ndarray:
        return model.function(np, model.x, *p) - case.y

    def lowered(p: np.ndarray, **options: Any) -> float:
        bounds = case.lower, case.upper
        return scipy.optimize.least_squares(residual, p, bounds=bounds, **options).cost

    answer = np.clip(np.float64(answer), case.lower, case.upper)
    with np.errstate(all="ignore"):
        ours, theirs = np.sum(residual(answer) ** 2) / 2, lowered(case.start)
        restarted = lowered(answer) if np.isfinite(ours) else np.inf
        best = np.nanmin([ours, theirs, restarted, lowered(case.truth)])
    return {
        "claimed": bool(claimed),
        "false": bool(claimed and not restarted >= (1 - _LOWER) * ours),
        "best": bool((1 - _LOWER) * ours <= best),
        "scipy": bool((1 - _LOWER) * theirs <= best),
    }


def cases_of(name: str, route: str, seed: int, count: int) -> list[Case]:
    random = np.random.default_rng([seed, zlib.crc32(f"{name} {route}".encode())])
    return [draw(MODELS[name], random, _DECADES[route.split()[1]]) for _ in range(count)]


def measure(name: str, route: str, seed: int, count: int) -> Row:
    """For each verdict, the cases on which it holds."""
    model, cases = MODELS[name], cases_of(name, route, seed, count)
    ends = solve(model, route, cases)
    verdicts = [judge(model, case, *end[:2]) for case, end in zip(cases, ends, strict=True)]
    found = {key: [i for i, own in enumerate(verdicts) if own[key]] for key in verdicts[0]}
    return found | {"route": route, "count": count, "steps": [int(end[2]) for end in ends]}


def report(rows: list[Row]) -> None:
    print(f"{'':18}fits, claimed, falsely; reach the best cost, and SciPy does; median steps")
    for route in (*ROUTES, ""):
        if own := [row for row in rows if route in row["route"]]:
            counts = [sum(len(row[key]) for row in own) for key in ("claimed", "false", "best")]
            counts += [sum(len(row["scipy"]) for row in own)]
            steps = np.concatenate([row["steps"] for row in own])
            print(f"{route or 'all':18}", len(steps), *counts, np.median(steps), sep="\t")
    print("False:", {row["name"]: row["false"] for row in rows if row["false"]})


def main(options: argparse.Namespace) -> None:
    def row(label: str) -> Row:
        return measure(*label.split(" ", 1), options.seed, options.count)

    labels = [f"{name} {route}" for name in options.models for route in options.routes]
    report(harness.collect(f"fits_generated_{options.seed}", labels, row, options))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=sized(15, 2), help="for a model and a route")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--routes", nargs="+", choices=ROUTES, default=ROUTES)
    main(parser.parse_args())
