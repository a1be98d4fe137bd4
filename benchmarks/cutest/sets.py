"""The test sets, and the variations on a problem."""

import csv
import dataclasses
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cutest.loader import CutestProblem, load

_REFERENCE = Path(__file__).parent / "reference"


def table(name: str) -> dict[str, dict[str, str]]:
    """A table in `reference/`, by problem name."""
    with (_REFERENCE / f"{name}.csv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


_TABLES = {
    "small": "small",
    "equality": "equality",
    "degenerate": "equality",
    "adswitch": "adswitch_table_a1",
    "table3": "primal_dual_table3",
    "large": "large",
    "large_degenerate": "large",
    "maros_meszaros": "maros_meszaros",
}
SETS = tuple(_TABLES)
TINY = ["HS6"]  # It has two variables, and is in every dense set.
SPARSE_SETS = ("large", "large_degenerate", "maros_meszaros")


def names(test_set: str) -> list[str]:
    rows = table(_TABLES[test_set])
    if test_set == "large_degenerate":
        return [name for name, row in rows.items() if row["kind"] == "equality"]
    return list(rows)


def build(test_set: str, name: str) -> CutestProblem:
    size = table(_TABLES[test_set])[name].get("size", "")
    problem = load(name, *map(int, size.split()))
    return degenerate(problem) if test_set.endswith("degenerate") else problem


def best_known(test_set: str, name: str) -> float:
    """The best objective that any peer found, or NaN."""
    if test_set not in ("small", "equality", "degenerate", "table3"):
        return np.nan
    return float(table("small")[name]["best_objective"] or "nan")


def degenerate(problem: CutestProblem) -> CutestProblem:
    """The problem with c₁ - c₁² = 0 added, which makes its Jacobian rank-deficient everywhere."""

    def equality(x: jax.Array) -> jax.Array:
        c = problem.equality(x)
        return jnp.append(c, c[0] - c[0] ** 2)

    return dataclasses.replace(
        problem, equality=equality, num_equalities=problem.num_equalities + 1
    )


def moved_start(problem: CutestProblem, seed: int) -> np.ndarray:
    """x0 plus Gaussian noise of 10% of max(1, |x0|), clipped to the bounds."""
    random = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
    noise = 0.1 * np.maximum(1, np.abs(problem.x0)) * random.standard_normal(len(problem.x0))
    return np.clip(problem.x0 + noise, problem.lower, problem.upper)


class Units(NamedTuple):
    """Factors that a problem's variables, objective and rows are multiplied by."""

    variables: np.ndarray
    objective: np.ndarray
    equality: np.ndarray
    inequality: np.ndarray


def random_units(problem: CutestProblem, seed: int | None) -> Units:
    """1e-3 to 1e3 for each variable and the objective, and 1 to 1e3 for each row; or ones."""
    random = np.random.default_rng([seed or 0, zlib.crc32(problem.name.encode())])
    shapes = (len(problem.x0), (), problem.num_equalities, problem.num_inequalities)
    exponents = (
        random.uniform(low, 3, size) for low, size in zip((-3, -3, 0, 0), shapes, strict=True)
    )
    return Units(*(np.asarray(10 ** (e * (seed is not None))) for e in exponents))


def in_units(problem: CutestProblem) -> Callable[[np.ndarray, Units], dict[str, Any]]:
    """From a start and units to the keywords of `minimize`. All units share one compilation."""
    plain = problem.keywords()

    def scaled(name: str) -> Callable[[jax.Array, Units], jax.Array] | None:
        function = plain[name]
        return function and (lambda x, units: getattr(units, name) * function(x / units.variables))

    functions = {name: scaled(name) for name in ("objective", "equality", "inequality")}

    def keywords(x0: np.ndarray, units: Units) -> dict[str, Any]:
        bounds = tuple(None if side is None else side * units.variables for side in plain["bounds"])
        return functions | {"x0": x0 * units.variables, "args": (units,), "bounds": bounds}

    return keywords
