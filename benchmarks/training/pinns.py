"""Physics-informed networks whose boundary conditions are constraints.

Points are (x, t), in JAX's default precision.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import jaxcon
from benchmarks.harness import sized
from benchmarks.training.loop import Params, Task, network

_SIZES = sized((2, 32, 32, 32, 1), (2, 4, 1))
_LAGRANGIANS = (
    *((0.00003, 0.003), (0.0001, 0.01), (0.0003, 0.1), (0.001, 0.03)),
    *((0.003, 0.3), (0.01, 1), (0.1, 1), (0.1, 10)),
)
_PENALTIES = tuple((0, weight) for weight in (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100))


def field(params: Params, points: jax.Array) -> jax.Array:
    return network(params, points)[..., 0]


def _along(function: Callable, axis: int) -> Callable:
    """The derivative of a field along one coordinate."""
    return lambda p: jax.jvp(function, (p,), (jnp.zeros_like(p).at[..., axis].set(1),))[1]


def _task(
    equation: Callable,
    conditions: list[Callable],
    grid: np.ndarray,
    truth: np.ndarray,
    u: Callable = field,
) -> Task:
    residual = jaxcon.per_example(lambda params, point: equation(lambda p: u(params, p), point))

    def loss(params: Params, points: jax.Array) -> jax.Array:
        return jnp.mean(residual(params, points) ** 2)

    return Task(
        sizes=_SIZES,
        steps=4000,
        draw=lambda key: jax.random.uniform(key, (256, 2), float, grid.min(0), grid.max(0)),
        loss=loss,
        constraints={"equality": conditions},
        score=lambda params: {
            "violation": jnp.abs(jnp.hstack([rows(params) for rows in conditions])).max(),
            "loss": loss(params, jnp.asarray(grid)),
            "error": jnp.linalg.norm(u(params, jnp.asarray(grid)) - truth) / np.linalg.norm(truth),
        },
        rivals=_LAGRANGIANS + _PENALTIES,
        residual=residual,
    )


def _held(u: Callable, points: np.ndarray, values: np.ndarray) -> Callable:
    """The rows u(point) = value."""
    return jaxcon.per_example(
        lambda params, point, value: u(params, point) - value, *map(jnp.asarray, (points, values))
    )


def _grid(*axes: ArrayLike) -> np.ndarray:
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 2).astype(float)


def poisson() -> Task:
    """-Δu = 2π² sin πx sin πy on the unit square, with u = 0 at 32 points of its edge."""

    def equation(u: Callable, point: jax.Array) -> jax.Array:
        laplacian = sum(_along(_along(u, axis), axis)(point) for axis in (0, 1))
        return laplacian + 2 * jnp.pi**2 * jnp.prod(jnp.sin(jnp.pi * point))

    lattice, grid = (_grid(*[np.linspace(0, 1, count)] * 2) for count in (9, 41))
    edge = lattice[np.any(lattice % 1 == 0, axis=1)]
    truth = np.prod(np.sin(np.pi * grid), axis=1)
    return _task(equation, [_held(field, edge, np.zeros(len(edge)))], grid, truth)


def burgers(rows: int = 200) -> Task:
    """u_t + u u_x = (0.1 / π) u_xx from -sin πx. Half the rows are initial, and half boundary."""
    viscosity = 0.1 / np.pi

    def equation(u: Callable, point: jax.Array) -> jax.Array:
        slope = _along(u, 0)
        return _along(u, 1)(point) + u(point) * slope(point) - viscosity * _along(slope, 0)(point)

    grid = _grid(np.linspace(-1, 1, 65), np.linspace(0, 1, 21))
    # The Cole-Hopf solution, by Gauss-Hermite quadrature.
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    at = grid[:, :1] - np.sqrt(4 * viscosity * grid[:, 1:]) * nodes
    kernel = weights * np.exp(-np.cos(np.pi * at) / (2 * np.pi * viscosity))
    truth = -(np.sin(np.pi * at) * kernel).sum(1) / kernel.sum(1)
    edge = np.r_[
        _grid(np.linspace(-1, 1, rows // 2), np.zeros(1)),
        _grid(np.array([-1, 1]), np.linspace(0, 1, rows // 4 + 1)[1:]),
    ]
    values = np.where(edge[:, 1] == 0, -np.sin(np.pi * edge[:, 0]), 0)
    return _task(equation, [_held(field, edge, values)], grid, truth)


def _stretched(high: list[float], spans: list[float]) -> Callable:
    """The field of a network whose inputs are mapped from [0, high] to [-span, span].

    On the raw coordinates, a fresh network is too smooth to start on a solution of many periods.
    """
    return lambda params, p: field(params, jnp.array(spans) * (2 * p / jnp.array(high) - 1))


def convection() -> Task:
    """u_t + 40 u_x = 0 from sin x, held at 50 initial points, and periodic at 100 times."""
    u, period = _stretched([2 * np.pi, 1], [1, 4]), jnp.array([2 * np.pi, 0])
    start, side = _grid(np.linspace(0, 2 * np.pi, 50), [0]), _grid([0], np.linspace(0.01, 1, 100))
    periodic = jaxcon.per_example(lambda w, p: u(w, p) - u(w, p + period), jnp.asarray(side))
    grid = _grid(np.linspace(0, 2 * np.pi, 257), np.linspace(0, 1, 101))
    return _task(
        lambda u, point: _along(u, 1)(point) + 40 * _along(u, 0)(point),
        [_held(u, start, np.sin(start[:, 0])), periodic],
        grid,
        np.sin(grid[:, 0] - 40 * grid[:, 1]),
        u,
    )


def wave() -> Task:
    """u_tt = 4 u_xx from sin πx + ½ sin 5πx at rest. 50 points on each end, and 50 initial ones."""

    def exact(points: np.ndarray) -> np.ndarray:
        x, t = np.pi * points.T
        return np.sin(x) * np.cos(2 * t) + np.sin(5 * x) * np.cos(10 * t) / 2

    def equation(u: Callable, point: jax.Array) -> jax.Array:
        return _along(_along(u, 1), 1)(point) - 4 * _along(_along(u, 0), 0)(point)

    u, start = _stretched([1, 1], [3, 3]), _grid(np.linspace(0, 1, 50), [0])
    edge = np.r_[start, _grid([0, 1], np.linspace(0.02, 1, 50))]
    at_rest = jaxcon.per_example(lambda w, p: _along(lambda p: u(w, p), 1)(p), jnp.asarray(start))
    grid = _grid(np.linspace(0, 1, 257), np.linspace(0, 1, 101))
    return _task(equation, [_held(u, edge, exact(edge)), at_rest], grid, exact(grid), u)
