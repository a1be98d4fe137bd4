"""The two families of problems that are solved in batches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxcon

STAGES, TIME_STEP, MOST_TORQUE = 20, 0.1, 2.0


@dataclass(frozen=True)
class Family:
    """Functions of (x, parameters, array module), so that CasADi can run them too."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    objective: Callable[..., Any]
    equality: Callable[..., list[Any]]
    inequality: Callable[..., list[Any]]
    parameters: np.ndarray

    def solve(self, parameters: Any, **options: Any) -> jaxcon.Solution:
        return jaxcon.minimize(
            self.objective,
            self.x0,
            (parameters, jnp),
            self.equality,
            self.inequality,
            (self.lower, self.upper),
            **options,
        )


def hs71(count: int) -> Family:
    """Hock and Schittkowski's problem 71, with each right-hand side moved by up to 10%."""
    moved = np.random.default_rng(0).uniform(0.9, 1.1, (count, 2))
    return Family(
        x0=np.array([1.0, 5.0, 5.0, 1.0]),
        lower=np.full(4, 1.0),
        upper=np.full(4, 5.0),
        objective=lambda x, p, m: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        equality=lambda x, p, m: [m.sum(x * x) - p[0]],
        inequality=lambda x, p, m: [p[1] - x[0] * x[1] * x[2] * x[3]],
        parameters=np.array([40.0, 25.0]) * moved,
    )


def pendulum(count: int) -> Family:
    """Bring a pendulum to rest from a random state, with bounded torque.

    x holds the angles, speeds and torques of the stages; the parameters are the first state.
    """

    def split(x: Any) -> tuple[Any, Any, Any]:
        return x[:STAGES], x[STAGES : 2 * STAGES], x[2 * STAGES :]

    def objective(x: Any, p: Any, m: Any) -> Any:
        angle, speed, torque = split(x)
        return m.sum(angle**2 + 0.1 * speed**2 + 0.01 * torque**2)

    def dynamics(x: Any, p: Any, m: Any) -> list[Any]:
        angle, speed, torque = split(x)
        last_angle = m.concatenate([p[:1], angle[:-1]])
        last_speed = m.concatenate([p[1:], speed[:-1]])
        return [
            angle - last_angle - TIME_STEP * last_speed,
            speed - last_speed - TIME_STEP * (torque - 9.81 * m.sin(last_angle)),
        ]

    limit = np.r_[np.full(2 * STAGES, np.inf), np.full(STAGES, MOST_TORQUE)]
    states = np.random.default_rng(0).uniform(-1, 1, (count, 2))
    return Family(np.zeros(3 * STAGES), -limit, limit, objective, dynamics, lambda *_: [], states)
