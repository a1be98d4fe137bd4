"""A projection and its gradient on a batch of polytopes, against Πnet and `minimize`.

Πnet runs for the fewest iterations that bring the whole batch to a violation of 1e-6: once with
its default step size, and once with the best of a grid, which must also find x to 1e-4. It needs
`pip install --no-deps pinet-hcnn beartype`.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcon
from benchmarks import harness
from benchmarks.harness import Row, sized
from benchmarks.projection.problems import dc3

_BATCH, _REPEATS, _VIOLATION, _ERROR = sized(200, 2), 4, 1e-6, 1e-4
_STEP_SIZES, _STRIDE, _MOST_ITERATIONS = (1.0, 0.3, 10.0, 3.0), 10, 2000


class Case(NamedTuple):
    """A y = input and G y ≤ h within the bounds, from normal points of this spread."""

    A: np.ndarray
    G: np.ndarray
    h: np.ndarray
    inputs: np.ndarray
    bounds: tuple[float, float] | None
    spread: float


def _dc3(bounds: tuple[float, float] | None, spread: float) -> Case:
    family = dc3()
    return Case(family.A, family.G, family.h, family.inputs[-_BATCH:], bounds, spread)


def _dispatch(size: int = 48) -> Case:
    """A schedule in [0, 1] with a given total, and a limit on each ramp."""
    ramps = np.diff(np.eye(size), axis=0)
    totals = np.random.default_rng(1).uniform(0.2, 0.8, (_BATCH, 1)) * size
    limits = np.full(2 * len(ramps), 0.2)
    return Case(np.ones((1, size)), np.r_[ramps, -ramps], limits, totals, (0.0, 1.0), 1.0)


CASES: dict[str, Callable[[], Case]] = {
    "dc3": lambda: _dc3(None, 1.0),
    "dc3, against minimize": lambda: _dc3(None, 1.0),
    "dc3 in a box": lambda: _dc3((-1.0, 1.0), 1.0),
    "dc3 in a box, far points": lambda: _dc3((-1.0, 1.0), 10.0),
    "dispatch": _dispatch,
}


def _ours(case: Case, solver: Any = None) -> Callable[[Array, Array], Array]:
    rows = lambda y, x: case.A @ y - x, lambda y, x: case.G @ y - case.h
    return jax.vmap(lambda y, x: jaxcon.project(y, (x,), *rows, case.bounds, solver=solver).x)


def _theirs(case: Case) -> Callable[..., tuple[Array, Any]]:
    import pinet

    size, limits = case.A.shape[1], jnp.asarray(case.h)[None, :, None]
    sides = [jnp.full((1, size, 1), side) for side in case.bounds or ()]
    layer = pinet.Project(
        pinet.EqualityConstraint(
            jnp.asarray(case.A)[None], jnp.asarray(case.inputs)[:1, :, None], var_b=True
        ),
        pinet.AffineInequalityConstraint(jnp.asarray(case.G)[None], limits - jnp.inf, limits),
        pinet.BoxConstraint(pinet.BoxConstraintSpecification(*sides)) if sides else None,
    )

    def call(points: Array, inputs: Array, **options: Any) -> tuple[Array, Any]:
        right = pinet.EqualityConstraintsSpecification(b=inputs[..., None])
        given = pinet.ProjectionInstance(x=points[..., None], eq=right)
        result, state = layer.call(y_raw=given, **options)
        return result.x[..., 0], state

    return call


def _violation(case: Case, y: np.ndarray) -> float:
    low, high = case.bounds or (-np.inf, np.inf)
    parts = np.abs(y @ case.A.T - case.inputs), y @ case.G.T - case.h, low - y, y - high
    return max(float(np.max(part)) for part in parts)


def _timed(case: Case, layer: Callable[..., Array], points: np.ndarray) -> tuple[Row, Array, Array]:
    """The figures of a layer, its outputs and its gradient."""

    def loss(points: Array, inputs: Array, weights: Array) -> tuple[Array, Array]:
        y = layer(points, inputs)
        return jnp.sum(weights * y), y

    given = points, case.inputs, np.random.default_rng(2).normal(size=points.shape)
    start = time.process_time()
    run = jax.jit(jax.grad(loss, has_aux=True)).lower(*given).compile()
    setup = time.process_time() - start
    (gradient, y), seconds = harness.timed(lambda: run(*given), _REPEATS, time.process_time)
    row = {"ms": 1e3 * seconds / _BATCH, "setup": setup, "violation": _violation(case, y)}
    return row, y, gradient


def measure(name: str) -> Row:
    case = CASES[name]()
    points = case.spread * np.random.default_rng(0).normal(size=(_BATCH, case.A.shape[1]))
    row: Row = {}
    row["project"], exact, exact_gradient = _timed(case, _ours(case), points)
    peers = {"minimize": (_ours(case, jaxcon.PrimalDual()), {})}
    for title, (layer, settings) in (
        peers if "minimize" in name else _pinets(case, points, exact)
    ).items():
        row[title], _, gradient = _timed(case, layer, points)
        row[title] |= settings | {"gradient differs by": np.abs(gradient - exact_gradient).max()}
    return row


def _pinets(case: Case, points: np.ndarray, exact: Array) -> dict[str, tuple[Any, Row]]:
    """Πnet's layer and its settings: by default, and tuned."""
    if harness.leaves_out("Πnet"):
        return {}
    theirs = _theirs(case)

    def iterations(sigma: float, most_error: float, most: int) -> int:
        state = None
        for count in range(_STRIDE, most, _STRIDE):
            y, state = theirs(points, case.inputs, s0=state, sigma=sigma, n_iter=_STRIDE)
            y = np.asarray(y)
            if _violation(case, y) <= _VIOLATION and np.abs(y - exact).max() <= most_error:
                return count
        return most

    tuned = _MOST_ITERATIONS, _STEP_SIZES[0]
    for sigma in reversed(_STEP_SIZES):
        tuned = min(tuned, (iterations(sigma, _ERROR, tuned[0] + _STRIDE), sigma))
    default = iterations(_STEP_SIZES[0], np.inf, _MOST_ITERATIONS), _STEP_SIZES[0]

    def layer(count: int, sigma: float) -> tuple[Any, Row]:
        settings = {"sigma": sigma, "n_iter": count}
        return lambda *given: theirs(*given, **settings)[0], settings

    return {"pinet": layer(*default), "pinet, tuned": layer(*tuned)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    options = parser.parse_args()
    for row in harness.collect("projection", options.names, measure, options):
        print(row.pop("name"))
        for title, figures in row.items():
            print(
                f"  {title:<14}", ", ".join(f"{key} {value:.3g}" for key, value in figures.items())
            )
