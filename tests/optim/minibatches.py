"""Loops for minibatch constraints, and one small problem."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcon import optim
from tests.problems import distance, scan

CENTRE = np.float32([2, 1, -1])


def adam(steps, rate=3e-2):
    return optax.adam(optax.cosine_decay_schedule(rate, steps))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def one_pass(make, terms, params, batches, record=lambda params, state: None):
    """The parameters, state and records after training `make(terms=...)` on the batches."""
    tx = make(terms=jax.eval_shape(terms, params, jax.tree.map(lambda a: a[0], batches)))

    def step(carry, batch):
        params, state = carry
        found, grads = optim.value_and_grad(terms)(params, state, batch)
        updates, state = tx.update(grads, state, params, terms=found)
        return (optax.apply_updates(params, updates), state), record(params, state)

    (params, state), records = scan(step, (params, tx.init(params)), batches)
    return params, state, records


def two_passes(make, terms, params, batches):
    def rows(*inputs):
        return terms(*inputs).inequality

    tx = make(inequality=rows, args=(batches[0],), stochastic=True)

    def step(carry, batch):
        params, state = carry
        grads = jax.grad(lambda params: terms(params, batch).loss)(params)
        updates, state = tx.update(grads, state, params, constraint_args=(batch,))
        return (optax.apply_updates(params, updates), state), None

    return scan(step, (params, tx.init(params)), batches)[0]


def constrain(inner, **more):
    return lambda **given: optim.constrain(inner, **more, **given)


def in_ball(w, x):
    """On standard normal batches, ‖w‖² ≤ 1 and w₀ ≤ 0.6."""
    rows = jnp.stack([jnp.mean((x @ w) ** 2) - 1, jnp.mean(w[0] + 0.2 * x[:, 1]) - 0.6])
    return optim.Terms(distance(w, CENTRE), inequality=rows)


IN_BALL = [0.6, 0.4 * 2**0.5, -0.4 * 2**0.5]
