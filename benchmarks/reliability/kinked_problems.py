"""Problems with kinks at their solutions, written as their users would write them.

Each optimum is known in closed form, or from HiGHS on the problem as a linear program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

Function = Callable[[Array], Array]


class Kinked(NamedTuple):
    optimum: float
    objective: Function
    x0: np.ndarray
    equality: Function | None = None
    inequality: Function | None = None
    bounds: tuple[Any, Any] | None = None

    def keywords(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name != "optimum"}


def _linear_program(cost: Any, rows: list[list[Any]], limits: Any, **others: Any) -> float:
    result = scipy.optimize.linprog(
        cost, np.block(rows), limits, **{"bounds": (None, None)} | others
    )
    assert result.success, result.message
    return result.fun


def _least_l1(matrix: np.ndarray, target: np.ndarray) -> float:
    m, n = matrix.shape
    rows = [[matrix, -np.eye(m)], [-matrix, -np.eye(m)]]
    return _linear_program(np.r_[np.zeros(n), np.ones(m)], rows, np.r_[target, -target])


def l1_fit(random: np.random.Generator) -> Kinked:
    matrix = random.normal(size=(200, 10))
    target = matrix @ random.normal(size=10) + random.standard_t(2, 200)
    return Kinked(
        _least_l1(matrix, target), lambda x: jnp.abs(matrix @ x - target).sum(), np.zeros(10)
    )


def minimax_fit(random: np.random.Generator) -> Kinked:
    times, ones = np.linspace(-1, 1, 101), np.ones((101, 1))
    matrix, target = np.vander(times, 6), np.exp(random.uniform(1, 3) * times)
    rows = [[matrix, -ones], [-matrix, -ones]]
    optimum = _linear_program(np.eye(7)[6], rows, np.r_[target, -target])
    return Kinked(optimum, lambda x: jnp.max(jnp.abs(matrix @ x - target)), np.zeros(6))


def _returns(random: np.random.Generator, scenarios: int, assets: int) -> np.ndarray:
    risk = np.linspace(0.01, 0.08, assets)
    shocks = random.normal(size=(scenarios, assets)) + random.normal(size=(scenarios, 1)) / 2
    return 0.2 * risk + risk * shocks


def cvar_limit(random: np.random.Generator) -> Kinked:
    """The most return with the mean of the worst tenth of losses capped; x ends with their edge."""
    returns, n, m, cap = _returns(random, 200, 20), 20, 200, 0.03
    mean, lower = returns.mean(axis=0), np.r_[np.zeros(n), -np.inf]
    optimum = _linear_program(
        np.r_[-mean, np.zeros(m + 1)],
        [[-returns, -np.ones((m, 1)), -np.eye(m)], [np.zeros(n), 1, np.full(m, 10 / m)]],
        np.r_[np.zeros(m), cap],
        A_eq=[np.r_[np.ones(n), np.zeros(m + 1)]],
        b_eq=[1],
        bounds=[(low, None) for low in np.r_[lower, np.zeros(m)]],
    )
    return Kinked(
        optimum,
        lambda x: -mean @ x[:n],
        np.r_[np.full(n, 1 / n), 0],
        lambda x: x[:n].sum() - 1,
        lambda x: x[n] + 10 * jnp.maximum(-returns @ x[:n] - x[n], 0).mean() - cap,
        (lower, None),
    )


def turnover_limit(random: np.random.Generator) -> Kinked:
    n, eye = 20, np.eye(20)
    mean, held = _returns(random, 200, n).mean(axis=0), random.dirichlet(np.ones(n))
    optimum = _linear_program(
        np.r_[-mean, np.zeros(n)],
        [[eye, -eye], [-eye, -eye], [np.zeros(n), np.ones(n)]],
        np.r_[held, -held, 0.3],
        A_eq=[np.r_[np.ones(n), np.zeros(n)]],
        b_eq=[1],
        bounds=(0, 1),
    )
    return Kinked(
        optimum,
        lambda x: -mean @ x,
        held,
        lambda x: x.sum() - 1,
        lambda x: jnp.abs(x - held).sum() - 0.3,
        (0, 1),
    )


def hinge_loss(random: np.random.Generator) -> Kinked:
    """A support vector machine. Its optimum is that of its dual, a quadratic over a box."""
    points = random.normal(size=(100, 8))
    signed = points * np.sign(points @ random.normal(size=8) + random.normal(size=100))[:, None]
    dual = scipy.optimize.minimize(
        lambda a: (np.sum((a @ signed) ** 2) / 2 - a.sum(), signed @ (a @ signed) - 1),
        np.zeros(100),
        jac=True,
        bounds=[(0, 1)] * 100,
        options={"ftol": 0, "gtol": 1e-12},
    )
    return Kinked(-dual.fun, lambda w: w @ w / 2 + jax.nn.relu(1 - signed @ w).sum(), np.zeros(8))


def weber_point(random: np.random.Generator) -> Kinked:
    """The first site outweighs the others, so it is the answer."""
    sites, weights = random.normal(size=(12, 2)), random.uniform(1, 2, 12)
    offsets = sites[1:] - sites[0]
    lengths = np.linalg.norm(offsets, axis=1)
    weights[0] = 1.2 * np.linalg.norm(weights[1:] / lengths @ offsets)
    return Kinked(
        weights[1:] @ lengths,
        lambda x: weights @ jnp.linalg.norm(x - sites, axis=1),
        sites.mean(axis=0),
    )


def friction_cones(random: np.random.Generator) -> Kinked:
    """The nearest forces within four cones. Two feet are asked to pull, and end at the apex."""
    wanted, friction = random.normal(size=(4, 3)), 0.6
    sideways = np.linalg.norm(wanted[:, :2], axis=1)
    wanted[:, 2] = sideways * [-1, -2, 1, 3]
    beyond = (sideways[2] - friction * wanted[2, 2]) ** 2 / (1 + friction**2)
    return Kinked(
        np.sum(wanted[:2] ** 2) + beyond,
        lambda x: jnp.sum((x - wanted.ravel()) ** 2),
        np.zeros(12),
        inequality=lambda x: jnp.linalg.norm(x.reshape(4, 3)[:, :2], axis=1) - friction * x[2::3],
    )


def total_variation(random: np.random.Generator) -> Kinked:
    """Denoising steps. Its dual is least squares over a box."""
    signal = np.repeat(random.normal(size=5), 20) + 0.2 * random.normal(size=100)
    difference = np.diff(np.eye(100), axis=0)
    dual = scipy.optimize.lsq_linear(difference.T, signal, (-1, 1), "bvls", tol=1e-14)
    return Kinked(
        signal @ signal / 2 - dual.cost,
        lambda x: jnp.sum((x - signal) ** 2) / 2 + jnp.abs(jnp.diff(x)).sum(),
        signal,
    )


def basis_pursuit(random: np.random.Generator) -> Kinked:
    matrix, eye = random.normal(size=(10, 22)), np.eye(22)
    target = matrix[:, :3] @ random.normal(size=3)
    optimum = _linear_program(
        np.r_[np.zeros(22), np.ones(22)],
        [[eye, -eye], [-eye, -eye]],
        np.zeros(44),
        A_eq=np.c_[matrix, 0 * matrix],
        b_eq=target,
    )
    return Kinked(
        optimum, lambda x: jnp.linalg.norm(x, 1), np.zeros(22), lambda x: matrix @ x - target
    )


def l1_ball(random: np.random.Generator) -> Kinked:
    point = random.normal(size=15)
    cut = scipy.optimize.brentq(lambda t: np.maximum(abs(point) - t, 0).sum() - 1, 0, 9, xtol=1e-15)
    return Kinked(
        np.sum(np.minimum(abs(point), cut) ** 2),
        lambda x: jnp.sum((x - point) ** 2),
        np.zeros(15),
        inequality=lambda x: jnp.abs(x).sum() - 1,
    )


def least_entry(random: np.random.Generator) -> Kinked:
    costs = random.uniform(1, 2, 5)
    return Kinked(
        -20 * costs.sum(), lambda x: costs @ x, np.zeros(5), inequality=lambda x: -20 - x.min()
    )


def saturated_control(random: np.random.Generator) -> Kinked:
    """The least fuel to reach a goal through an actuator that saturates, simulated by a scan."""
    goal, gains = random.uniform(2, 4), 0.9 ** np.arange(11, -1, -1)

    def position(controls: Array) -> Array:
        return jax.lax.scan(lambda p, u: (0.9 * p + jnp.clip(u, -1, 1), p), 0.0, controls)[0]

    optimum = _linear_program(np.ones(12), [[-gains]], [-goal], bounds=(0, 1))
    return Kinked(optimum, lambda u: jnp.abs(u).sum(), np.zeros(12), lambda u: position(u) - goal)


def kinked_rosenbrock(random: np.random.Generator) -> Kinked:
    """The valley's floor is a curved kink."""
    return Kinked(
        0.0,
        lambda x: 8 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
        np.array([-1.2, 1.0]) + random.normal(size=2) / 10,
    )


def spectral_norm(random: np.random.Generator) -> Kinked:
    """The nearest matrix with no singular value above 1. Several end at 1."""
    matrix = random.normal(size=(4, 4))
    return Kinked(
        np.sum(np.maximum(np.linalg.svd(matrix)[1] - 1, 0) ** 2),
        lambda x: jnp.sum((x - matrix.ravel()) ** 2),
        random.normal(size=16) / 10,
        inequality=lambda x: jnp.linalg.norm(x.reshape(4, 4), 2) - 1,
    )


PROBLEMS = {
    make.__name__: make
    for make in (
        *(l1_fit, minimax_fit, cvar_limit, turnover_limit, hinge_loss, weber_point),
        *(friction_cones, total_variation, basis_pursuit, l1_ball, least_entry),
        *(saturated_control, kinked_rosenbrock, spectral_norm),
    )
}
