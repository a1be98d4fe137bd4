"""Optimal control by RK4 multiple shooting, written once for JAX and for CasADi."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon

GRAVITY = 9.81


class Vehicle(NamedTuple):
    rates: Callable[[Any, Any, Any], list[Any]]  # Of (array module, state, control).
    limit: np.ndarray  # |control| <= limit.
    spread: np.ndarray  # Of the first state.
    step: float = 0.05
    has_matrices: bool = False  # Whether CasADi should keep its products whole.

    def cost(self, x: Any, u: Any) -> Any:
        states = sum(x[i] ** 2 for i in range(len(self.spread)))
        return states + 0.1 * sum(u[i] ** 2 for i in range(len(self.limit)))

    def advance(self, module: Any, x: Any, u: Any, step: Any = None) -> Any:
        """The next state, by the classical Runge-Kutta method."""
        h, pack = self.step if step is None else step, jnp.stack if module is jnp else module.vcat
        a = pack(self.rates(module, x, u))
        b = pack(self.rates(module, x + h / 2 * a, u))
        c = pack(self.rates(module, x + h / 2 * b, u))
        d = pack(self.rates(module, x + h * c, u))
        return x + h / 6 * (a + 2 * b + 2 * c + d)

    def starts(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(-1, 1, (count, len(self.spread))) * self.spread

    def defects(self, first: jax.Array, z: dict[str, jax.Array], step: Any = None) -> jax.Array:
        earlier = jnp.vstack([first, z["x"][:-1]])
        return z["x"] - jax.vmap(lambda x, u: self.advance(jnp, x, u, step))(earlier, z["u"])

    def regulator(self, stages: int, first: jax.Array) -> dict[str, Any]:
        """Bring the vehicle to rest from `first`: the keywords of `minimize`."""
        shapes = {"x": (stages, len(self.spread)), "u": (stages, len(self.limit))}
        return {
            "objective": lambda z: jax.vmap(self.cost)(z["x"], z["u"]).sum(),
            "x0": {name: np.zeros(shape, first.dtype) for name, shape in shapes.items()},
            "equality": lambda z: self.defects(first, z),
            "bounds": ({"x": None, "u": -self.limit}, {"x": None, "u": self.limit}),
        }

    def solve(self, stages: int, first: jax.Array, **options: Any) -> jaxcon.Solution:
        return jaxcon.minimize(**self.regulator(stages, first), **options)


def _cartpole(m: Any, x: Any, u: Any) -> list[Any]:
    """Position, angle from upright, and their rates."""
    s, c = m.sin(x[1]), m.cos(x[1])
    a = (u[0] + 0.2 * s * (0.5 * x[3] ** 2 - GRAVITY * c)) / (1 + 0.2 * s**2)
    return [x[2], x[3], a, (GRAVITY * s - a * c) / 0.5]


def _quadrotor(m: Any, x: Any, u: Any) -> list[Any]:
    """Position, Euler angles, velocity, and body rates; thrust beyond hover, and three torques."""
    (sr, sp, sy), (cr, cp, cy) = ([f(x[i]) for i in (3, 4, 5)] for f in (m.sin, m.cos))
    lift, (p, q, r) = GRAVITY + u[0], (x[9], x[10], x[11])
    return [
        *(x[6], x[7], x[8]),
        *(p + (sr * q + cr * r) * sp / cp, cr * q - sr * r, (sr * q + cr * r) / cp),
        lift * (cr * sp * cy + sr * sy),
        lift * (cr * sp * sy - sr * cy),
        lift * cr * cp - GRAVITY,
        *(u[1] - 0.8 * q * r, u[2] + 0.8 * p * r, u[3]),
    ]


def _arm(m: Any, x: Any, u: Any) -> list[Any]:
    """Three unit links in a plane, with masses at their ends: angles from hanging, and rates."""
    links, carried = range(3), np.array([[3.0, 2, 1], [2, 2, 1], [1, 1, 1]])
    mass = [[carried[i, j] * m.cos(x[i] - x[j]) for j in links] for i in links]
    forces = [
        u[i]
        - GRAVITY * carried[i, i] * m.sin(x[i])
        - sum(carried[i, j] * m.sin(x[i] - x[j]) * x[3 + j] ** 2 for j in links if j != i)
        for i in links
    ]
    if m is jnp:
        found = jnp.linalg.solve(jnp.array(mass), jnp.array(forces))
    else:
        found = m.solve(m.blockcat(mass), m.vcat(forces))
    return [x[3], x[4], x[5], *(found[i] for i in links)]


_LAYERS = [
    np.random.default_rng(seed).normal(size=shape) / np.sqrt(shape[1])
    for seed, shape in enumerate([(32, 5), (32, 32), (2, 32)])
]


def _learned(m: Any, x: Any, u: Any) -> list[Any]:
    """The cart-pole, with a 32-32 network added to its accelerations."""
    stack, given = (jnp.stack, jnp.asarray) if m is jnp else (m.vcat, m.DM)
    hidden = stack([x[0], x[1], x[2], x[3], u[0] / 10])
    for weights in _LAYERS[:-1]:
        hidden = m.tanh(given(weights) @ hidden)
    added, known = given(_LAYERS[-1]) @ hidden, _cartpole(m, x, u)
    return [*known[:2], known[2] + added[0], known[3] + added[1]]


VEHICLES = {
    "arm": Vehicle(_arm, np.array([12.0, 8, 4]), np.r_[[0.6] * 3, [1.0] * 3]),
    "learned": Vehicle(_learned, np.array([10.0]), np.array([1, 0.4, 0.5, 0.5]), has_matrices=True),
    "cartpole": Vehicle(_cartpole, np.array([10.0]), np.array([1, 0.4, 0.5, 0.5])),
    "quadrotor": Vehicle(
        _quadrotor, np.array([5.0, 6, 6, 3]), np.r_[[2.0] * 3, [0.3] * 3, [1.0] * 6]
    ),
}
