"""Problems with no solution, in random units. They share one program, so it compiles once.

None has a local minimum either, so any success is false. `python -m tests.unsolvable 0 500`
runs 500 seeds from 0 on, in each precision and with three solvers.
"""

import collections
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon

INF = np.inf
TIMES = np.linspace(-1, 1, 8, dtype=np.float32)


class Kind(NamedTuple):
    """Functions of three variables and of eight sorted numbers between 1 and 3."""

    objective: Callable
    lower: Callable = lambda d: (-INF, -INF, -INF)
    rows: Callable = lambda a, b, c, d: jnp.full(2, -INF, d.dtype)


def bowl(*variables):
    return sum((v - 1) ** 2 for v in variables)


def normal(residuals, scale):
    return jnp.sum(jnp.log(scale) + (residuals / scale) ** 2 / 2)


def weibull(excess, scale, shape):
    return jnp.sum(
        jnp.log(scale) + (1 - shape) * jnp.log(excess / scale) + (excess / scale) ** shape
    )


def pareto(d, threshold, scale):
    """With a shape of -2, whose density has a pole at the end of its support."""
    return jnp.sum(jnp.log(scale) + jnp.log(1 - 2 * (d - threshold) / scale) / 2)


def positive(d):
    return 0, -INF, -INF


KINDS = {
    "-log": Kind(lambda a, b, c, d: -jnp.log(a) + bowl(b, c), positive),
    "-log, offset": Kind(lambda a, b, c, d: 1e3 - jnp.log(a + b**2) + bowl(c) + b**2, positive),
    "log": Kind(lambda a, b, c, d: jnp.log(a) + bowl(b, c), positive),
    "log, shifted": Kind(
        lambda a, b, c, d: jnp.log(a - d[0]) + a + bowl(b, c), lambda d: (d[0], -INF, -INF)
    ),
    "log of a row": Kind(
        lambda a, b, c, d: jnp.log(a + b - d[0]) + bowl(a - b, c),
        rows=lambda a, b, c, d: jnp.stack([d[0] - a - b, c - 9]),
    ),
    "log of a square": Kind(lambda a, b, c, d: jnp.log((a - d[0]) ** 2) + bowl(b, c)),
    "1/x": Kind(lambda a, b, c, d: 1 / a + bowl(b, c), positive),
    "1/x on a curve": Kind(
        lambda a, b, c, d: a + bowl(c),
        lambda d: (0, 0, -INF),
        lambda a, b, c, d: jnp.stack([d[0] - a * b, c - 9]),
    ),
    "1/x in a row": Kind(
        lambda a, b, c, d: b + bowl(c), positive, lambda a, b, c, d: jnp.stack([1 / a - b, c - 9])
    ),
    "log in a row": Kind(
        lambda a, b, c, d: b + bowl(c),
        positive,
        lambda a, b, c, d: jnp.stack([jnp.log(a) - b, c - 9]),
    ),
    "-1/x": Kind(lambda a, b, c, d: -1 / a + bowl(b, c), positive),
    "-1/x, shifted": Kind(
        lambda a, b, c, d: -1 / (a - d[0]) + bowl(b, c), lambda d: (d[0], -INF, -INF)
    ),
    "exp": Kind(lambda a, b, c, d: jnp.exp(-a) + bowl(b, c)),
    "separable classes": Kind(
        lambda a, b, c, d: (
            jnp.sum(jax.nn.softplus(-jnp.sign(TIMES) * (a * TIMES * d + b))) + bowl(c)
        )
    ),
    "equal samples": Kind(lambda a, b, c, d: normal(d[0] + 0 * d - b, a) + bowl(c), positive),
    "exact fit": Kind(lambda a, b, c, d: normal(d[0] + d[1] * TIMES - b - c * TIMES, a), positive),
    "exact fit, log scale": Kind(
        lambda a, b, c, d: normal(d[0] + d[1] * TIMES - b - c * TIMES, jnp.exp(a - 4))
    ),
    "Weibull threshold": Kind(
        lambda a, b, c, d: weibull(d + b - 3, a, 0.5) + bowl(c),
        lambda d: (0, 3 - d[0], -INF),
    ),
    "Weibull threshold, by a row": Kind(
        lambda a, b, c, d: weibull(d + b - 3, a, 0.5) + bowl(c),
        positive,
        lambda a, b, c, d: 3 - b - d[:2],
    ),
    "Pareto's end": Kind(
        lambda a, b, c, d: pareto(d, 1.5, a) + bowl(b, c),
        positive,
        lambda a, b, c, d: 2 * (d[-2:] - 1.5) / a - 1,
    ),
}


class Draw(NamedTuple):
    kind: np.ndarray
    data: np.ndarray
    variables: np.ndarray
    weight: np.ndarray
    rows: np.ndarray
    start: np.ndarray
    lower: np.ndarray


def draw(seed, dtype):
    """The kinds take turns. The units are powers of ten from -3 to 3, and 0 to 3 for rows."""
    random, kind = np.random.default_rng(seed), seed % len(KINDS)
    data = np.sort(random.uniform(1, 3, len(TIMES)))
    units = (
        10 ** random.uniform(-3, 3, 3),
        10 ** random.uniform(-3, 3),
        10 ** random.uniform(0, 3, 2),
    )
    rest = data, *units, random.uniform(3.1, 6, 3), list(KINDS.values())[kind].lower(data)
    return Draw(np.int32(kind), *(np.asarray(part, dtype) for part in rest))


def solve(drawn, solver=None, max_steps=None):
    def of_kind(part):
        branches = [getattr(kind, part) for kind in KINDS.values()]
        return lambda x: jax.lax.switch(drawn.kind, branches, *(x / drawn.variables), drawn.data)

    return jaxcon.minimize(
        lambda x: drawn.weight * of_kind("objective")(x),
        drawn.start * drawn.variables,
        inequality=lambda x: drawn.rows * of_kind("rows")(x),
        bounds=(drawn.lower * drawn.variables, None),
        solver=solver,
        max_steps=max_steps,
        compile=True,
    )


def outcomes(seeds, dtype, solver=None):
    """The seeds that claim success, and how many end in each status."""
    claims, statuses = [], []
    for seed in seeds:
        solution = solve(jax.device_put(draw(seed, dtype)), solver, 3000)
        claims += [seed] * bool(solution.success)
        statuses.append(jaxcon.Status(int(solution.status)).name)
    return claims, collections.Counter(statuses)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    first, count = map(int, sys.argv[1:])
    for solver in (jaxcon.PrimalDual(), jaxcon.PrimalDual(hessian="bfgs"), jaxcon.ProjectedLBFGS()):
        for dtype in (np.float64, np.float32):
            claims, statuses = outcomes(range(first, first + count), dtype, solver)
            name = type(solver).__name__, getattr(solver, "hessian", ""), dtype.__name__
            print(*name, f"successes: {claims}", dict(statuses), flush=True)
