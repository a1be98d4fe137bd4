"""One small problem, and each optimizer set up for it."""

import jax
import jax.numpy as jnp
import optax

import jaxcon
from jaxcon import optim
from tests.problems import scan

CENTRE = {"a": jnp.array([2.0, 1.0], jnp.float32), "b": jnp.float32(2.0)}
SOLUTION = {"a": [2 / 3, 1 / 3], "b": 2 / 3}


def start(dtype=jnp.float32):
    return {"a": jnp.array([0.3, 0.9], dtype), "b": jnp.asarray(0.1, dtype)}


def loss(params):
    return sum(jnp.sum((params[name] - CENTRE[name]) ** 2) for name in CENTRE)


def errors(params, *_):
    return jax.tree.map(jnp.subtract, params, CENTRE)


def sphere(params, radius=1.0):
    return {"norm": optim.norm_excess(params, radius)}


def adam():
    return optax.adam(optax.cosine_decay_schedule(5e-2, 600))


OPTIMIZERS = {
    "constrain": lambda: optim.constrain(adam(), equality=sphere),
    "constrain_matrix_free": lambda: optim.constrain(
        adam(), inequality=sphere, linear_solver="matrix_free"
    ),
    "constrain_stochastic": lambda: optim.constrain(adam(), inequality=sphere, stochastic=True),
    "constrain_proximal": lambda: optim.constrain(
        adam(), inequality=sphere, bounds=(0, 5), regularizer=jaxcon.L1(1e-6)
    ),
    "adswitch": lambda: optim.adswitch(equality=sphere),
    "adic": lambda: optim.adic(inequality=sphere, bounds=(0, 5)),
    "lagrangian": lambda: optim.lagrangian(adam(), equality=sphere, dual_rate=0.5, penalty=5.0),
    "gauss_newton": lambda: optim.gauss_newton(errors, equality=sphere),
}


def train(tx, params, state=None, steps=600, loss=loss):
    def step(carry, _):
        params, state = carry
        updates, state = tx.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return scan(step, (params, tx.init(params) if state is None else state), length=steps)[0]


def mixed(params, batch):
    return {"data": params["a"] @ batch - 0.5, "norm": optim.norm_excess(params)}


# Those whose states the second release stored, after five steps on the example batch.
_BATCH = {"args": (jnp.ones(2, jnp.float32),), "stochastic": True}
SECOND_RELEASE = {
    "constrain_mixed": lambda: optim.constrain(adam(), None, mixed, (0, 5), **_BATCH),
    "lagrangian_stochastic": lambda: optim.lagrangian(adam(), None, mixed, **_BATCH),
    "adic_stochastic": lambda: optim.adic(None, mixed, componentwise=True, **_BATCH),
    "adswitch_stochastic": lambda: optim.adswitch(sphere, stochastic=True),
    "adic_componentwise": lambda: optim.adic(None, sphere, (0, 5), componentwise=True),
    "adswitch_proximal": lambda: optim.adswitch(sphere, regularizer=jaxcon.L1(1e-3)),
    "constrain_orthogonal": lambda: optim.constrain(
        adam(), lambda params: optim.orthogonality(params["a"][:, None])
    ),
}


def capped(params, shift):
    rows = {"sum": params["a"].sum() + shift - 1, "slack": params["b"] - 9}
    return optim.Terms(loss(params), inequality=rows)


def each_capped(params, shift):
    rows = optim.indexed(params["a"] - 0.2, jnp.array([3, 1]), 4)
    return optim.Terms(loss(params), equality=params["b"] + shift, inequality=rows)


def train_on_terms(tx, terms, params, state=None, steps=600):
    def step(carry, shift):
        params, state = carry
        found, grads = optim.value_and_grad(terms)(params, state, shift)
        updates, state = tx.update(grads, state, params, terms=found)
        return (optax.apply_updates(params, updates), state), None

    shifts = 0.05 * jnp.sin(2.0 * jnp.arange(steps, dtype=jnp.float32))
    return scan(step, (params, tx.init(params) if state is None else state), shifts)[0]


# The third release stored both of the lists above, and these, after 40 steps.
THIRD_RELEASE = {
    "constrain_terms": (capped, lambda **given: optim.constrain(adam(), **given)),
    "constrain_beside_exact": (
        capped,
        lambda **given: optim.constrain(adam(), sphere, bounds=(0, 5), **given),
    ),
    "constrain_indexed": (each_capped, lambda **given: optim.constrain(adam(), **given)),
    "adic_terms": (capped, lambda **given: optim.adic(componentwise=True, **given)),
}


def with_terms(name):
    terms, make = THIRD_RELEASE[name]
    return make(terms=terms(start(), 0.0)), terms
