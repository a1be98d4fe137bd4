"""Seeded convex piecewise-linear problems, written in four ways, against HiGHS's optimum.

Units with a convex table of costs share a demand. Each is bounded by the ends of its table, and
outside those the function as written is not convex.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcon
from benchmarks import harness
from benchmarks.harness import Row, sized

_KNOTS = 5
_NEAR = 1e-5  # Of the costs' range.


def _slopes(knots: Any, costs: Any) -> Any:
    return jnp.diff(costs) / jnp.diff(knots)


def _by_abs(p: Any, knots: Any, costs: Any) -> Any:
    bends = jnp.diff(jnp.pad(_slopes(knots, costs), 1))
    return (costs[0] + costs[-1] + bends @ jnp.abs(p - knots)) / 2


def _by_maximum(p: Any, knots: Any, costs: Any) -> Any:
    return costs[0] + jnp.diff(jnp.pad(_slopes(knots, costs), 1)) @ jnp.maximum(p - knots, 0)


def _by_where(p: Any, knots: Any, costs: Any) -> Any:
    value = costs[-1]
    for k, slope in reversed(list(enumerate(_slopes(knots, costs)))):
        value = jnp.where(p < knots[k + 1], costs[k] + slope * (p - knots[k]), value)
    return value


FORMS: dict[str, Callable[..., Any]] = {
    "interp": jnp.interp,
    "abs": _by_abs,
    "maximum": _by_maximum,
    "where": _by_where,
}


def draw(random: np.random.Generator, size: int) -> tuple[Any, ...]:
    """The knots, the costs there, the demand and a start."""
    spans = random.uniform(10, 40, (size, _KNOTS - 1))
    slopes = np.cumsum(random.uniform(1, 6, spans.shape), 1) + random.uniform(-12, 10, (size, 1))
    knots = np.cumsum(np.c_[random.choice([0, 20], size), spans], axis=1)
    costs = np.cumsum(np.c_[random.uniform(0, 100, size), spans * slopes], axis=1)
    shares = random.uniform(0.05, 0.95, size + 1)
    points = knots[:, :1] + np.ptp(knots, axis=1, keepdims=True) * shares
    return knots, costs, points[:, -1].sum(), np.diag(points).copy()


def optimum(knots: np.ndarray, costs: np.ndarray, demand: float) -> float:
    spans = np.diff(knots).ravel()
    rows = {"A_eq": np.ones((1, len(spans))), "b_eq": [demand - knots[:, 0].sum()]}
    prices, bounds = np.diff(costs).ravel() / spans, np.c_[0 * spans, spans]
    return costs[:, 0].sum() + scipy.optimize.linprog(prices, bounds=bounds, **rows).fun


def measure(form: str, size: int, count: int, seed: int = 0) -> Row:
    def solve(knots: Any, costs: Any, demand: Any, start: Any) -> jaxcon.Solution:
        return jaxcon.minimize(
            lambda p: jax.vmap(FORMS[form])(p, knots, costs).sum(),
            start,
            equality=lambda p: p.sum() - demand,
            bounds=(knots[:, 0], knots[:, -1]),
        )

    random = np.random.default_rng([seed, size, list(FORMS).index(form)])
    cases = [draw(random, size) for _ in range(count)]
    found = jax.vmap(solve)(*map(np.array, zip(*cases, strict=True)))
    errors = [
        abs(objective - optimum(*case[:3])) / np.ptp(case[1], axis=1).sum()
        for objective, case in zip(np.asarray(found.objective), cases, strict=True)
    ]
    right, claimed = np.array(errors) <= _NEAR, np.asarray(found.success)
    return {"count": count, "solved": np.sum(right & claimed), "false": np.sum(claimed & ~right)}


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = harness.collect(
        f"piecewise_{options.seed}",
        [f"{form} {size}" for form in FORMS for size in (3, 8)],
        lambda name: measure(name.split()[0], int(name.split()[1]), sized(63, 1), options.seed),
        options,
    )
    print({key: sum(row[key] for row in rows) for key in ("count", "solved", "false")})
