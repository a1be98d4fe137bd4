"""The iterations of `project` and of `minimize` on DC3's problem, in float32 and in float64."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcon
from benchmarks import harness
from benchmarks.harness import sized
from benchmarks.projection.problems import DC3, dc3

_BATCH = sized(200, 2)


def by_project(family: DC3, point: Array, x: Array) -> jaxcon.Solution:
    return jaxcon.project(point, (x,), family.equality, family.inequality)


def by_minimize(family: DC3, point: Array, x: Array) -> jaxcon.Solution:
    """The same projection."""
    rows = family.equality, family.inequality
    return jaxcon.minimize(lambda y, x: jnp.sum((y - point) ** 2) / 2, point, (x,), *rows)


def nonconvex(family: DC3, point: Array, x: Array) -> jaxcon.Solution:
    """DC3's own objective, from zero."""
    return jaxcon.minimize(family.objective, 0 * point, (x,), family.equality, family.inequality)


SOLVES = {solve.__name__: solve for solve in (by_project, by_minimize, nonconvex)}


def solve_batch(solve: Callable[..., jaxcon.Solution], dtype: Any) -> jaxcon.Solution:
    family = dc3(dtype=dtype)
    points = np.random.default_rng(0).normal(size=(_BATCH, len(family.q))).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        return jax.vmap(lambda *given: solve(family, *given))(points, family.inputs[-_BATCH:])


if __name__ == "__main__":
    parser = harness.plain_parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(SOLVES))
    for name in parser.parse_args().names:
        for dtype in sized([np.float64, np.float32], [np.float32]):
            batch = jax.device_get(solve_batch(SOLVES[name], dtype))
            print(
                f"{name}, {dtype.__name__}: {batch.success.sum()} of {_BATCH} succeed in "
                f"{batch.steps.mean():.2f} steps; violation {batch.violation.max():.1e}"
            )
