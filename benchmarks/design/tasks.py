"""Designs through a simulator: many bounded variables, few constraints, and a costly gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solveh_banded


class Design(NamedTuple):
    objective: Callable[..., Any]
    x0: Any
    bounds: Any = None
    inequality: Callable[..., Any] | None = None


def _stars(side: int, random: np.random.Generator) -> tuple[Any, Callable[[Any], Any]]:
    k = np.fft.fftfreq(side)
    kernel = np.exp(-2 * (np.pi * 1.5) ** 2 * (k[:, None] ** 2 + k[: side // 2 + 1] ** 2))
    truth = random.exponential(1, (side, side)) * (random.random((side, side)) < 0.05)
    truth[side // 4 : side // 2, side // 4 : side // 2] += 0.5
    return truth, lambda x: jnp.fft.irfft2(jnp.fft.rfft2(x) * kernel)


def deblur(side: int) -> Design:
    truth, blur = _stars(side, random := np.random.default_rng(0))
    y = blur(truth) + 0.01 * random.normal(size=truth.shape)
    loss = lambda x: jnp.sum((blur(x) - y) ** 2) + 1e-3 * jnp.sum(x**2)  # noqa: E731
    return Design(loss, np.full(y.shape, 0.1), (0, None))


def poisson(side: int) -> Design:
    truth, blur = _stars(side, random := np.random.default_rng(0))
    y = random.poisson(1000 * np.maximum(blur(truth), 0) + 1)

    def loss(x: Any) -> Any:
        mean = blur(x) + 1
        return jnp.sum(mean - y - y * jnp.log(mean / np.maximum(y, 1))) + 1e-6 * jnp.sum(x**2)

    return Design(loss, np.full(y.shape, y.mean()), (0, None))


def nmf(rows: int, rank: int = 10) -> Design:
    random = np.random.default_rng(0)
    left, right = random.random((2, rows, rank)) * (random.random((2, rows, rank)) < 0.5)
    y, start = left @ right.T + 0.05 * random.random((rows, rows)), random.random((2, rows, rank))
    return Design(lambda x: jnp.sum((x[0] @ x[1].T - y) ** 2), start / 2, (0, None))


def focusing(side: int = 40, steps: int = 600) -> Design:
    """Permittivities that focus a wave, with a limit on the material."""
    source, target = (side // 8, side // 2), (3 * side // 4, side // 2)

    def focus(x: Any) -> Any:
        def step(fields: Any, t: Any) -> Any:
            now, before = fields
            bend = sum(jnp.roll(now, k, axis) for k in (1, -1) for axis in (0, 1)) - 4 * now
            after = 1.98 * now - 0.98 * before + 0.25 * bend / (1 + x)
            after = after.at[source].add(jnp.sin(0.3 * t))
            return (after, now), after[target] ** 2

        return -jax.lax.scan(step, (0 * x, 0 * x), jnp.arange(steps))[1].mean()

    return Design(focus, np.full((side, side), 0.4), (0, 1), lambda x: x.mean() - 0.4)


def _element_stiffness(poisson_ratio: float = 0.3) -> np.ndarray:
    """Of a square in plane stress, by Gauss's rule."""
    material = np.diag([1, 1, (1 - poisson_ratio) / 2])
    material[0, 1] = material[1, 0] = poisson_ratio
    corners, total = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), np.zeros((8, 8))
    for point in corners / np.sqrt(3):
        dx, dy = (corners * (1 + corners * point)[:, ::-1] / 2).T
        strain = np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2], strain[2, ::2], strain[2, 1::2] = dx, dy, dy, dx
        total += strain.T @ material @ strain / 4
    return total / (1 - poisson_ratio**2)


# From the grid of nodes to the degrees of freedom that are fixed, and the nodes that bear a load.
LOAD_CASES: dict[str, Callable[[np.ndarray], Any]] = {
    "mbb": lambda n: (np.r_[2 * n[0], 2 * n[-1, 0] + 1], n[0, -1:]),
    "cantilever": lambda n: (np.r_[2 * n[0], 2 * n[0] + 1], n[-1, n.shape[1] // 2, None]),
    "corner": lambda n: (np.r_[2 * n[0], 2 * n[0] + 1], n[-1, :1]),
    "bridge": lambda n: (np.r_[2 * n[0, 0], 2 * n[[0, -1], 0] + 1], n[len(n) // 3, :1]),
    "roof": lambda n: (np.r_[2 * n[[0, -1], 0], 2 * n[[0, -1], 0] + 1], n[:, -1]),
    "two_loads": lambda n: (np.r_[2 * n[0], 2 * n[0] + 1], n[[len(n) // 2, -1], [0, -1]]),
}


def topology(case: str, nx: int, ny: int, log: list[Any], volume: float = 0.5) -> Design:
    """SIMP compliance. The simulator is a callback with an adjoint, and logs its every call."""
    node, stiffness = np.arange((nx + 1) * (ny + 1)).reshape(nx + 1, ny + 1), _element_stiffness()
    quad = np.stack([node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]], -1)
    dofs, size = (2 * quad.reshape(-1, 4, 1) + [0, 1]).reshape(-1, 8), 2 * node.size
    (fixed, loaded), load = LOAD_CASES[case](node), np.zeros(size)
    load[2 * loaded + 1] = -1 / len(loaded)
    row, column = np.repeat(dofs, 8, 1).ravel(), np.tile(dofs, 8).ravel()
    keep = (row >= column) & ~np.isin(row, fixed) & ~np.isin(column, fixed)
    slot, width = ((row - column) * size + column)[keep], (row - column).max() + 1
    reach = int(np.ceil(radius := max(nx / 25, 1.5)))
    cone = np.maximum(0, radius - np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]))
    weight = np.asarray(jax.scipy.signal.convolve2d(jnp.ones((nx, ny)), cone, mode="same"))

    def density(x: Any) -> Any:
        return jax.scipy.signal.convolve2d(x, cone, mode="same") / weight

    def simulate(rho: Any) -> Any:
        rho = np.asarray(rho).ravel()
        entries = np.outer(1e-9 + rho**3, stiffness).ravel()[keep]
        band = np.bincount(slot, entries, width * size).reshape(width, size)
        band[0, fixed] = 1
        u = solveh_banded(band, load, lower=True)
        log.append((load @ u, rho.mean() - volume))
        return load @ u, (-3 * rho**2 * ((u[dofs] @ stiffness) * u[dofs]).sum(1)).reshape(nx, ny)

    def call(rho: Any) -> Any:
        return jax.pure_callback(simulate, (rho[0, 0], rho), rho, vmap_method="sequential")

    compliance = jax.custom_vjp(lambda rho: call(rho)[0])
    compliance.defvjp(call, lambda slope, bar: (bar * slope,))
    start, used = np.full((nx, ny), volume), lambda x: density(x).mean() - volume
    return Design(lambda x: compliance(density(x)), start, (0, 1), used)


def coils(count: int = 6, order: int = 8, points: int = 40) -> Design:
    """Coils of one of two field periods, whose field must run along a rotating ellipse.

    Each has limits on its length, on its mean squared curvature and on its distance to the next.
    """
    t, k = np.linspace(0, 2 * np.pi, points, endpoint=False)[:, None], np.arange(1, order + 1)
    bases = [
        np.c_[np.full(points, d == 0), *(k**d * f(k * t + d * np.pi / 2) for f in (np.cos, np.sin))]
        for d in range(3)
    ]

    def surface(angles: Any) -> Any:
        theta, phi = angles
        major = 1 + 0.2 * jnp.cos(theta) + 0.06 * jnp.cos(theta - 2 * phi)
        height = 0.2 * jnp.sin(theta) - 0.06 * jnp.sin(theta - 2 * phi)
        return jnp.array([major * jnp.cos(phi), major * jnp.sin(phi), height])

    grid = np.mgrid[:12, :16].reshape(2, -1).T * [np.pi / 6, np.pi / 16]
    where, tangents = jax.vmap(surface)(grid), jax.vmap(jax.jacfwd(surface))(grid)
    normals = jnp.cross(tangents[..., 0], tangents[..., 1])
    normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)

    def curves(x: Any) -> list[Any]:
        return [basis @ jnp.concatenate([x, x * np.array([-1, -1, 1])]) for basis in bases]

    def leak(x: Any) -> Any:
        place, speed, _ = (part.reshape(-1, 3) for part in curves(x))
        weights = sum((where[:, i, None] - place[:, i]) ** 2 for i in range(3)) ** -1.5
        field = jnp.cross(weights @ speed, where) - weights @ jnp.cross(speed, place)
        return 1e3 * jnp.mean(jnp.sum(field * normals, 1) ** 2 / jnp.sum(field**2, 1))

    def limits(x: Any) -> Any:
        place, speed, turn = curves(x)
        pace = jnp.linalg.norm(speed[:count], axis=-1)
        bend = jnp.sum(jnp.cross(speed, turn)[:count] ** 2, -1) / pace**5
        gaps = jnp.sum((place[:count, None] - place[1 : count + 1, :, None]) ** 2, -1)
        nearness = jnp.sum((0.12**2 / gaps) ** 6, (1, 2)) ** (1 / 12)
        return jnp.r_[2 * np.pi * pace.mean(1) / 3.4, bend.sum(1) / pace.sum(1) / 6, nearness] - 1

    phi, start = np.pi * (np.arange(count) + 0.5) / count, np.zeros((count, 2 * order + 1, 3))
    start[:, 0, :2] = np.c_[np.cos(phi), np.sin(phi)]
    start[:, 1], start[:, order + 1, 2] = 0.45 * start[:, 0], 0.45
    return Design(leak, start, None, limits)
