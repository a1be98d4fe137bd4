"""The optimizers on several devices. That needs a fresh JAX, so this file runs itself."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcon
from jaxcon import optim

_RANDOM = np.random.default_rng(0)
WEIGHTS, INPUTS = (np.float32(_RANDOM.normal(size=shape) / 8) for shape in ((64, 80), (16, 64)))


def output(w, x):
    return jnp.tanh(x @ w).mean()


def constrain(inputs, mean=output, **more):
    return optim.constrain(
        optax.adam(1e-2), mean, lambda w, x: jnp.sum(w**2) - 80, args=(inputs,), **more
    )


def gauss_newton(inputs):
    rows = jaxcon.per_example(lambda w, x: output(w, x) - x[0])
    return optim.gauss_newton(rows, output, jaxcon.per_example(output), args=(inputs,))


def train(optimizer, weights, inputs, mean=jnp.mean):
    tx = optimizer(inputs)

    def step(carry, _):
        w, state = carry
        gradient = jax.grad(lambda w: mean((inputs @ w - 1) ** 2))(w)
        updates, state = tx.update(gradient, state, w, constraint_args=(inputs,))
        return (w + updates, state), None

    return jax.lax.scan(step, (weights, tx.init(weights)), length=3)[0][0]


def in_one_pass(weights, inputs, combine=lambda mean: mean):
    def terms(w, x):
        return optim.Terms(combine(jnp.mean((x @ w - 1) ** 2)), equality=combine(output(w, x)) + 1)

    tx = optim.constrain(optax.adam(1e-2), terms=optim.Terms(equality=0.0))

    def step(carry, _):
        w, state = carry
        found, gradient = optim.value_and_grad(terms)(w, state, inputs)
        updates, state = tx.update(gradient, state, w, terms=found)
        return (w + updates, state), None

    return jax.lax.scan(step, (weights, tx.init(weights)), length=5)[0][0]


run = jax.jit(train, static_argnums=0)


def same(found, expected):
    assert np.abs(expected - WEIGHTS).max() > 1e-3
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_named_vmap_axis():
    def mean(values):
        return jax.lax.pmean(jnp.mean(values), "shard")

    def shared(w, x):  # Averaging the weights makes the backward pass average the Jacobian.
        return mean(output(jax.lax.pmean(w, "shard"), x))

    def member(w, inputs):
        tx = constrain(inputs, shared)
        return tx.update(w, tx.init(w), w)[0]

    tx, batched = constrain(INPUTS), jax.vmap(member, axis_name="shard")
    expected = jax.jit(tx.update)(WEIGHTS, tx.init(WEIGHTS), WEIGHTS)[0]
    for found in jax.jit(batched)(np.stack([WEIGHTS] * 2), INPUTS.reshape(2, 8, 64)):
        same(WEIGHTS + found, WEIGHTS + expected)


def test_explicit_axes_and_shard_map():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


def _main():
    mesh = jax.make_mesh((2,), ("d",))

    def put(array, *spec):
        return jax.device_put(array, NamedSharding(mesh, P(*spec)))

    expected = {f: np.asarray(run(f, WEIGHTS, INPUTS)) for f in (constrain, gauss_newton)}
    for optimizer in expected:
        same(run(optimizer, put(WEIGHTS), put(INPUTS, "d")), expected[optimizer])
    with jax.set_mesh(mesh):
        found = run(constrain, put(WEIGHTS, None, "d"), put(INPUTS))
        same(found, expected[constrain])
        assert found.sharding.spec == P(None, "d")

    whole = np.asarray(jax.jit(in_one_pass)(WEIGHTS, INPUTS))
    same(jax.jit(in_one_pass)(put(WEIGHTS), put(INPUTS, "d")), whole)
    with jax.set_mesh(mesh):
        same(jax.jit(in_one_pass)(put(WEIGHTS, None, "d"), put(INPUTS)), whole)
    halves = functools.partial(in_one_pass, combine=lambda mean: jax.lax.pmean(mean, "d"))
    halves = jax.shard_map(halves, mesh=mesh, in_specs=(P(), P("d")), out_specs=P())
    same(jax.jit(halves)(put(WEIGHTS), put(INPUTS, "d")), whole)

    def over_devices(inputs):
        return constrain(inputs, lambda w, x: jax.lax.pmean(output(w, x), "d"))

    def data_parallel(w, inputs):
        return train(over_devices, w, inputs, lambda a: jax.lax.pmean(jnp.mean(a), "d"))

    mapped = jax.shard_map(data_parallel, mesh=mesh, in_specs=(P(), P("d")), out_specs=P())
    same(jax.jit(mapped)(put(WEIGHTS), put(INPUTS, "d")), expected[constrain])

    def members(optimizer):
        each = jax.vmap(lambda w, inputs: train(optimizer, w, inputs))
        return jax.jit(jax.shard_map(each, mesh=mesh, in_specs=P("d"), out_specs=P("d")))

    pairs = [put(np.stack([array] * 2), "d") for array in (WEIGHTS, INPUTS)]
    same(np.asarray(members(constrain)(*pairs))[1], expected[constrain])

    others = [
        gauss_newton,
        lambda inputs: constrain(inputs, jaxcon.per_example(output, np.tile(INPUTS, (9, 1)))),
        lambda inputs: constrain(inputs, stochastic=True, bounds=(-1, 1)),
        lambda inputs: constrain(inputs, linear_solver="matrix_free"),
        lambda inputs: optim.lagrangian(optax.adam(1e-2), output, args=(inputs,)),
        lambda inputs: optim.adswitch(output, args=(inputs,)),
        lambda inputs: optim.adic(output, jaxcon.per_example(output), (-1, 1), args=(inputs,)),
        lambda inputs: optim.adic(None, output, args=inputs, stochastic=True, componentwise=True),
    ]
    for optimizer in others:  # Types are checked in tracing, which is far quicker than compiling.
        members(optimizer).trace(*pairs)
        with jax.set_mesh(mesh):
            run.trace(optimizer, put(WEIGHTS, None, "d"), put(INPUTS))


if __name__ == "__main__":
    _main()
