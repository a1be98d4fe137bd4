"""What is measured of a certified fit, of a batch of fits, and of an interval."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import jaxcon
from benchmarks import harness
from benchmarks.fits import nist
from benchmarks.harness import Row, sized

timed = functools.partial(harness.timed, clock=time.process_time)
_BATCH, _LOOPED, _SIMULATED = sized((4096, 128, 1000), (2, 2, 2))
_TIMES = np.linspace(-3, 3, 64, dtype="float32")


def certified(name: str) -> Row:
    """SciPy gets exact Jacobians, and keeps its defaults. Each of our steps takes one Jacobian."""
    dataset, which = nist.load(name[:-2]), int(name[-1]) - 1
    start, functions = dataset.starts[which], (dataset.residual, jax.jacfwd(dataset.residual))
    residual, jacobian = (lambda b, f=f: np.array(f(b)) for f in map(jax.jit, functions))
    ours = jaxcon.least_squares(dataset.residual, start)
    theirs = scipy.optimize.least_squares(residual, start, jacobian)

    def digits(found: Any, true: np.ndarray) -> float:
        return -np.log10(np.abs(found / true - 1).max())

    return {
        "success": ours.success,
        "digits": digits(ours.x, dataset.certified),
        "deviations": digits(ours.standard_errors, dataset.deviations),
        "jacobians": ours.steps + 1,
        "scipy digits": digits(theirs.x, dataset.certified),
        "scipy jacobians": theirs.njev,
    }


def report_certified(rows: list[Row]) -> None:
    right = [row for row in rows if row["success"] and row["digits"] >= 4]
    print(
        f"four digits with success: {len(right)}; SciPy {sum(r['scipy digits'] >= 4 for r in rows)}"
    )
    print("other claims:", *(row["name"] for row in rows if row["success"] and row not in right))
    print(
        "deviations short of three:",
        {r["name"]: r["deviations"] for r in right if r["deviations"] < 3},
    )
    ratio = harness.geometric_mean(row["jacobians"] / row["scipy jacobians"] for row in rows)
    print(f"Jacobians over SciPy's, in the geometric mean: {ratio:.2f}")


class Family(NamedTuple):
    """Counts with Poisson noise, from parameters drawn between two limits."""

    model: Callable[..., Any]  # Of (array module, times, *parameters).
    truths: tuple[list[float], list[float]]
    guess: Callable[[Any], list[Any]]
    lower: list[float]

    def data(self, count: int) -> np.ndarray:
        random = np.random.default_rng(0)
        truths = random.uniform(*self.truths, (count, len(self.lower)))
        return np.float32([random.poisson(self.model(np, _TIMES, *truth)) for truth in truths])


FAMILIES = {
    "peak": Family(
        lambda m, t, a, at, w, *b: (
            a * m.exp(-((t - at) ** 2) / (2 * w**2)) + b[0] + b[1] * t + b[2] * t**2
        ),
        ([300, -0.5, 0.4, 20, -2, 0], [900, 0.5, 0.9, 60, 2, 1]),
        lambda y: [y.max() - y.min(), 0, 0.7, y.min(), 0, 0],
        [0, -3, 0.05, 0, -np.inf, -np.inf],
    ),
    "decay": Family(
        lambda m, t, a, rate, floor: a * m.exp(-rate * (t + 3)) + floor,
        ([200, 0.3, 10], [2000, 3, 50]),
        lambda y: [y.max(), 1, y.min() + 1],
        [0, 0, 0],
    ),
    "resonance": Family(
        lambda m, t, a, at, w, floor: a / (1 + ((t - at) / w) ** 2) + floor,
        ([200, -1, 0.2, 10], [900, 1, 0.8, 50]),
        lambda y: [y.max(), jnp.asarray(_TIMES)[y.argmax()], 0.5, y.min() + 1],
        [0, -3, 0.01, 0],
    ),
}


def batch(name: str) -> Row:
    """In float32, in µs a fit. Optimistix has no bounds. SciPy and NLSQ take one fit at a time."""
    import optimistix

    family, bounds = FAMILIES[name], (np.array(FAMILIES[name].lower), None)
    data = family.data(_BATCH)

    def residual(p: jax.Array, y: jax.Array) -> jax.Array:
        return family.model(jnp, _TIMES, *p) - y

    def start(y: jax.Array) -> jax.Array:
        return jnp.array(family.guess(y), "float32")

    def by_optimistix(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        method = optimistix.LevenbergMarquardt(1e-4, 1e-3)
        fit = optimistix.least_squares(residual, method, start(y), y, throw=False, max_steps=50)
        return fit.value, fit.result == optimistix.RESULTS.successful

    def by_least_squares(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        fit = jaxcon.least_squares(residual, start(y), y, bounds=bounds)
        return fit.x, fit.success

    def by_minimize(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        fit = jaxcon.minimize(lambda p: jnp.sum(residual(p, y) ** 2), start(y), bounds=bounds)
        return fit.x, fit.success

    fitters = {
        "optimistix": by_optimistix,
        "least_squares": by_least_squares,
        "minimize": by_minimize,
    }
    row, costs = {}, {}
    with jax.enable_x64(False):
        for fitter, fit in fitters.items():
            run, setup = timed(lambda fit=fit: jax.jit(jax.vmap(fit)).lower(data).compile())
            (x, success), seconds = timed(lambda run=run: run(data), 5)
            costs[fitter] = np.sum(jax.vmap(residual)(x, data) ** 2, axis=1)
            worse = np.sum(costs[fitter] > 1.5 * costs["optimistix"])
            row[fitter] = {
                "µs": seconds / _BATCH * 1e6,
                "setup": setup,
                "worse": worse,
                "success": success.mean(),
            }
        starts = np.float64(jax.vmap(start)(data[:_LOOPED]))
    loops = {"scipy": (scipy.optimize.curve_fit, np)}
    if not harness.leaves_out("NLSQ"):
        import nlsq

        loops["nlsq"] = nlsq.CurveFit().curve_fit, jnp
    for fitter, (fit, module) in loops.items():

        def model(t: Any, *p: Any, module: Any = module) -> Any:
            return family.model(module, t, *p)

        def loop(fit: Any = fit, model: Any = model) -> None:
            for y, p in zip(np.float64(data), starts, strict=False):
                fit(model, np.float64(_TIMES), y, p0=p, bounds=(family.lower, np.inf))

        row[fitter] = {"µs": timed(loop, 2)[1] / _LOOPED * 1e6}
    return row


def _decay(p: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * (_TIMES[::4] + 3)) + p[2]


_TRUTH = np.array([5.0, 0.8, 1.0])
INTERVALS = {
    "free": {},
    "an equality": {"equality": lambda p, _: p[0] * p[1] + p[2] - 5},
    "a bound at the truth": {"bounds": (np.array([-np.inf, -np.inf, 1.0]), None)},
    "soft_l1": {"loss": "soft_l1", "loss_scale": 0.05},
}


def coverage(name: str, count: int = _SIMULATED) -> Row:
    """How often Student's 95% interval holds each parameter of a decay, from 16 points."""
    clean = _decay(_TRUTH)
    data = clean + 0.05 * np.random.default_rng(0).normal(size=(count, len(clean)))
    options = INTERVALS[name]
    fits = jax.vmap(
        lambda y: jaxcon.least_squares(lambda p, y: _decay(p) - y, [1, 1, 2], y, **options)
    )(data)
    free = np.linalg.matrix_rank(fits.covariance, rtol=1e-12)
    reach = scipy.stats.t.ppf(0.975, len(clean) - free)[:, None] * fits.standard_errors
    reach += 1e-6 * _TRUTH  # The solver's accuracy, for a parameter that a bound leaves no error.
    return {
        "success": fits.success.mean(),
        "covered": np.mean(np.abs(fits.x - _TRUTH) <= reach, axis=0),
    }
