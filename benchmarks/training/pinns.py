"""Physics-informed networks whose boundary conditions are constraints."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.training.loop import Params, Task, network

_SIZES = (2, 32, 32, 32, 1)
_LAGRANGIANS = (
    (0.00003, 0.003),
    (0.0001, 0.003),
    (0.0001, 0.01),
    (0.0003, 0.03),
    (0.001, 0.03),
    (0.0003, 0.1),
    (0.001, 0.1),
    (0.01, 0.1),
    (0.01, 1),
    (0.1, 1),
    (0.01, 10),
    (0.1, 10),
    (1, 10),
    (1, 100),
)
_PENALTIES = tuple((0, weight) for weight in (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100))


def field(params: Params, points: jax.Array) -> jax.Array:
    return network(params, points)[..., 0]


def _along(function: Callable, axis: int) -> Callable:
    """The derivative of a field along one coordinate."""
    return lambda p: jax.jvp(function, (p,), (jnp.zeros_like(p).at[:, axis].set(1),))[1]


def _task(
    residual: Callable,
    edge: np.ndarray,
    edge_values: np.ndarray,
    grid: np.ndarray,
    truth: np.ndarray,
    rivals: tuple,
) -> Task:
    low, high = grid.min(0), grid.max(0)

    def loss(params: Params, points: jax.Array) -> jax.Array:
        return jnp.mean(residual(lambda p: field(params, p), points) ** 2)

    def boundary(params: Params, _: jax.Array | None = None) -> jax.Array:
        return field(params, edge) - edge_values

    return Task(
        sizes=_SIZES,
        steps=4000,
        draw=lambda key: jax.random.uniform(key, (256, 2), jnp.float32, low, high),
        loss=loss,
        constraints={"equality": boundary},
        score=lambda params: {
            "violation": jnp.abs(boundary(params)).max(),
            "loss": loss(params, jnp.asarray(grid)),
            "error": jnp.linalg.norm(field(params, grid) - truth) / np.linalg.norm(truth),
        },
        rivals=rivals,
    )


def _grid(*axes: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 2).astype(np.float32)


def poisson() -> Task:
    """-Δu = 2π² sin πx sin πy on the unit square, with u = 0 at 32 points of its edge."""

    def exact(points: jax.Array) -> jax.Array:
        return jnp.prod(jnp.sin(jnp.pi * points), axis=-1)

    def residual(u: Callable, points: jax.Array) -> jax.Array:
        laplacian = sum(_along(_along(u, axis), axis)(points) for axis in (0, 1))
        return laplacian + 2 * jnp.pi**2 * exact(points)

    lattice, grid = (_grid(*[np.linspace(0, 1, count)] * 2) for count in (9, 41))
    edge = lattice[np.any(lattice % 1 == 0, axis=1)]
    return _task(
        residual, edge, np.zeros(len(edge), np.float32), grid, np.asarray(exact(grid)), _LAGRANGIANS
    )


def burgers() -> Task:
    """u_t + u u_x = (0.1 / π) u_xx from -sin πx, held at 100 initial and 100 boundary points."""
    viscosity = 0.1 / np.pi

    def residual(u: Callable, points: jax.Array) -> jax.Array:
        slope = _along(u, 0)
        return (
            _along(u, 1)(points) + u(points) * slope(points) - viscosity * _along(slope, 0)(points)
        )

    grid = _grid(np.linspace(-1, 1, 65), np.linspace(0, 1, 21))
    # The Cole-Hopf solution, by Gauss-Hermite quadrature.
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    at = grid[:, :1] - np.sqrt(4 * viscosity * grid[:, 1:]) * nodes
    kernel = weights * np.exp(-np.cos(np.pi * at) / (2 * np.pi * viscosity))
    truth = -(np.sin(np.pi * at) * kernel).sum(1) / kernel.sum(1)
    edge = np.r_[
        _grid(np.linspace(-1, 1, 100), np.zeros(1)),
        _grid(np.array([-1, 1]), np.linspace(0.02, 1, 50)),
    ]
    values = np.where(edge[:, 1] == 0, -np.sin(np.pi * edge[:, 0]), 0).astype(np.float32)
    return _task(residual, edge, values, grid, truth.astype(np.float32), _LAGRANGIANS + _PENALTIES)
