"""One program for each solver, storage, derivative, front and optimizer, in float32."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcon
from benchmarks.batches.problems import hs71
from benchmarks.control.manoeuvres import flight
from benchmarks.control.vehicles import VEHICLES
from jaxcon import optim

Program = tuple[Any, ...]  # A function, and its arguments.
_BATCH, _WIDTH = 1024, 8
_POINTS = np.ones((_BATCH, _WIDTH), np.float32)


def control(name: str, stages: int, transform: Callable[[Any], Any] = lambda f: f) -> Program:
    vehicle = VEHICLES[name]
    solve = transform(functools.partial(vehicle.solve, stages))
    return jax.vmap(solve), vehicle.starts(_BATCH).astype(np.float32)


def backward(solve: Callable[..., Any]) -> Callable[..., Any]:
    return jax.grad(lambda p: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solve(p).x)))


def forward(solve: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jacfwd(lambda p: solve(p).x)


def sphere(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) - 1


def nearest(point: jax.Array, **options: Any) -> jaxcon.Solution:
    return jaxcon.minimize(lambda x: jnp.sum((x - point) ** 2), point, (), sphere, **options)


def kinked(point: jax.Array) -> jaxcon.Solution:
    return jaxcon.minimize(lambda x: jnp.abs(x - point).sum(), 0 * point, (), sphere)


def fit(data: jax.Array) -> jaxcon.Solution:
    times = jnp.arange(len(data))
    return jaxcon.least_squares(lambda x: x[0] * jnp.exp(-x[1] * times) - data, jnp.ones(2))


def simplex(point: jax.Array) -> jaxcon.Solution:
    return jaxcon.project(point, equality=lambda x: x.sum() - 1, bounds=(0, None))


def batch(solve: Callable[..., Any], **options: Any) -> Program:
    return jax.vmap(functools.partial(solve, **options)), _POINTS


def update(make: Callable[[], optax.GradientTransformation]) -> Program:
    tx, weights = make(), jnp.ones((_WIDTH, _WIDTH))
    return tx.update, weights, tx.init(weights), weights


def one_pass() -> Program:
    def terms(weights: jax.Array, inputs: jax.Array) -> optim.Terms:
        outputs = jnp.tanh(inputs @ weights)
        return optim.Terms(jnp.mean(outputs**2), inequality=0.1 - outputs.mean(axis=0))

    def step(weights: jax.Array, state: Any, inputs: jax.Array) -> Any:
        found, gradient = optim.value_and_grad(terms)(weights, state, inputs)
        return tx.update(gradient, state, weights, terms=found)

    weights = jnp.ones((_WIDTH, _WIDTH))
    tx = optim.constrain(optax.adam(1e-2), terms=terms(weights, _POINTS))
    return step, weights, tx.init(weights), _POINTS


_SOLVERS = {
    "BFGS": jaxcon.PrimalDual(hessian="bfgs"),
    "ProjectedLBFGS": jaxcon.ProjectedLBFGS(),
    "ADSwitch, matrix-free": jaxcon.ADSwitch(linear_solver="matrix_free"),
    "papers.SPDOPT": jaxcon.papers.SPDOPT(),
    "papers.ADSwitch": jaxcon.papers.ADSwitch(),
    "papers.ADIC": jaxcon.papers.ADIC(),
    "papers.ProximalGradient": jaxcon.papers.ProximalGradient(),
}
_OPTIMIZERS = {
    "constrain": lambda: optim.constrain(optax.adam(1e-2), sphere),
    "constrain, orthogonal": lambda: optim.constrain(optax.adam(1e-2), optim.orthogonality),
    "lagrangian": lambda: optim.lagrangian(optax.adam(1e-2), sphere),
    "adswitch": lambda: optim.adswitch(sphere),
    "adic": lambda: optim.adic(None, sphere),
    "gauss_newton": lambda: optim.gauss_newton(lambda w: w - 1, sphere),
}
# The products of a model, unlike those of a solve, keep the precision that its user chose.
WITH_MODELS = {"constrain, in one pass"}
PROGRAMS: dict[str, Callable[[], Program]] = {
    "quadrotor 20": lambda: control("quadrotor", 20),
    "quadrotor 160": lambda: control("quadrotor", 160),
    "cartpole 30": lambda: control("cartpole", 30),
    "cartpole 30, reverse mode": lambda: control("cartpole", 30, backward),
    "flight, with a border": lambda: (jax.vmap(flight().solve), flight().firsts.astype("f4")),
    "HS71": lambda: (jax.vmap(hs71(_BATCH).solve), hs71(_BATCH).parameters.astype("f4")),
    "dense, reverse mode": lambda: batch(backward(nearest)),
    "dense, forward mode": lambda: batch(forward(nearest)),
    "kinks": lambda: batch(kinked),
    "L1": lambda: batch(nearest, regularizer=jaxcon.L1(0.1)),
    **{name: functools.partial(batch, nearest, solver=s) for name, s in _SOLVERS.items()},
    "least_squares": lambda: batch(fit),
    "least_squares, 1000 points": lambda: (jax.vmap(fit), np.ones((_BATCH, 1000), np.float32)),
    "least_squares, 8000 points": lambda: (jax.vmap(fit), np.ones((_BATCH, 8000), np.float32)),
    "project": lambda: batch(simplex),
    "project, reverse mode": lambda: batch(backward(simplex)),
    "find_feasible": lambda: batch(jaxcon.find_feasible, equality=sphere),
    "constrain, in one pass": one_pass,
    **{name: functools.partial(update, make) for name, make in _OPTIMIZERS.items()},
}
