"""Minibatch constraints in the loops of Flax and Equinox users."""

import warnings

import equinox as eqx
import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

from jaxcon import optim
from tests.optim.minibatches import IN_BALL, adam, constrain, in_ball, normal, one_pass, two_passes
from tests.problems import close, flax_nnx

pytestmark = pytest.mark.usefixtures("float32")
BATCHES = normal(600, 32, 3) + 2


def terms_of(outputs, aux=None):
    """The outputs want to be 3, and their mean may be at most 1."""
    outputs = outputs.astype(jnp.float32)
    return optim.Terms(jnp.mean((outputs - 3) ** 2), inequality=outputs.mean() - 1, aux=aux)


def network(nnx):
    class Net(nnx.Module):
        def __init__(self, rngs):
            self.norm = nnx.BatchNorm(3, momentum=0.9, rngs=rngs)
            self.drop, self.head = nnx.Dropout(0.1, rngs=rngs), nnx.Linear(3, 1, rngs=rngs)

        def __call__(self, x):
            return self.head(self.drop(self.norm(x)))

    return Net(nnx.Rngs(0))


def assert_held(outputs, state):
    report, excess = optim.diagnostics(state), outputs.astype(jnp.float32).mean() - 1
    assert abs(excess) < 0.04 and report.skipped == 0
    close(report.values.inequality, excess, atol=0.03)


def test_nnx_with_batch_norm_and_dropout():
    def terms(model, x):
        return terms_of(model(x))

    nnx = flax_nnx()
    model = network(nnx)
    tx = optim.constrain(adam(600), terms=nnx.eval_shape(terms, model, BATCHES[0]))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, x):
        found, grads = optim.value_and_grad(terms, grad=nnx.grad)(model, optimizer.opt_state, x)
        optimizer.update(model, grads, terms=found)

    for x in BATCHES:
        step(model, optimizer, x)
    model.eval()
    close(model.norm.mean[...], 2, atol=0.2)
    assert_held(model(BATCHES.reshape(-1, 3)), optimizer.opt_state)


def test_an_nnx_model_that_is_rebuilt_in_a_constraint():
    nnx = flax_nnx()
    graph, params, rest = nnx.split(network(nnx), nnx.Param, ...)

    def terms(params, rest, x):
        model = nnx.merge(graph, params, rest, copy=True)
        return terms_of(model(x), nnx.state(model, nnx.Not(nnx.Param)))

    def live(params, rest, x):  # With the running statistics, and no `copy`.
        model = nnx.merge(graph, params, rest)
        model.norm.use_running_average = True
        return terms_of(model(x)).inequality

    tx = optim.constrain(adam(600), None, live, args=(rest, BATCHES[0]), stochastic=True)

    def step(carry, x):
        params, rest, state = carry
        grads = jax.grad(lambda params: terms(params, rest, x).loss)(params)
        updates, state = tx.update(grads, state, params, constraint_args=(rest, x))
        return (optax.apply_updates(params, updates), terms(params, rest, x).aux, state), None

    with warnings.catch_warnings(action="error", category=UserWarning):
        trained, new_rest, state = jax.lax.scan(step, (params, rest, tx.init(params)), BATCHES)[0]
    assert_held(1 + live(trained, new_rest, BATCHES.reshape(-1, 3)), state)

    with pytest.raises(Exception, match="Pass the rest of its state in `args`"):
        optim.constrain(adam(1), lambda params: nnx.merge(graph, params)(BATCHES[0])).init(params)
    stale = optim.constrain(adam(1), lambda params: terms(params, rest, BATCHES[0]).inequality)
    with pytest.warns(UserWarning, match="not the live model's"):
        jax.eval_shape(stale.update, params, jax.eval_shape(stale.init, params), params)


def test_equinox():
    def terms(model, x):
        return terms_of(jax.vmap(model)(x))

    model = eqx.nn.MLP(3, 1, 8, 1, key=jax.random.key(0))
    tx = optim.constrain(adam(600), terms=eqx.filter_eval_shape(terms, model, BATCHES[0]))
    state = tx.init(model)

    @eqx.filter_jit
    def step(model, state, x):
        found, grads = optim.value_and_grad(terms)(model, state, x)
        updates, state = tx.update(grads, state, model, terms=found)
        return eqx.apply_updates(model, updates), state

    for x in BATCHES:
        model, state = step(model, state, x)
    assert_held(jax.vmap(model)(BATCHES.reshape(-1, 3)), state)


def test_linen_train_state():
    model = linen.Dense(1)

    def terms(params, x):
        return terms_of(model.apply(params, x))

    def step(train, x):
        found, grads = optim.value_and_grad(terms)(train.params, train, x)
        updates, state = train.tx.update(grads, train.opt_state, train.params, terms=found)
        params = optax.apply_updates(train.params, updates)
        return train.replace(step=train.step + 1, params=params, opt_state=state), None

    params = model.init(jax.random.key(0), BATCHES[0])
    tx = optim.constrain(adam(600), terms=terms(params, BATCHES[0]))
    train = TrainState.create(apply_fn=model.apply, params=params, tx=tx)
    train = jax.lax.scan(step, train, BATCHES)[0]
    assert_held(model.apply(train.params, BATCHES), train)


@pytest.mark.parametrize("passes", [1, 2])
def test_a_bfloat16_convolution_with_bfloat16_batches(passes):
    def outputs(kernel, x):
        return jax.lax.conv(x[:, :, None], kernel, (1,), "VALID")

    def terms(kernel, x):
        return terms_of(outputs(kernel, x))

    batches, train = jnp.asarray(BATCHES, jnp.bfloat16), (one_pass, two_passes)[passes - 1]
    kernel, state, *_ = train(
        constrain(adam(600)), terms, jnp.zeros((1, 3, 1), jnp.bfloat16), batches
    )
    assert kernel.dtype == jnp.bfloat16
    assert_held(outputs(kernel, batches.reshape(-1, 3)), state)


def test_accumulation_by_multisteps():
    make = constrain(optax.MultiSteps(adam(500), 8))
    w = one_pass(make, in_ball, jnp.zeros(3), normal(4000, 8, 3))[0]
    close(w, IN_BALL, atol=0.05)


def test_accumulation_by_a_mean_of_terms_and_gradients():
    batches = normal(1000, 4, 8, 3)
    tx = optim.constrain(adam(1000), terms=in_ball(jnp.zeros(3), batches[0, 0]))

    def step(carry, parts):
        w, state = carry
        each = jax.lax.map(lambda x: optim.value_and_grad(in_ball)(w, state, x), parts)
        found, grads = jax.tree.map(lambda a: a.mean(0), each)
        updates, state = tx.update(grads, state, w, terms=found)
        return (w + updates, state), None

    w = jax.lax.scan(step, (jnp.zeros(3), tx.init(jnp.zeros(3))), batches)[0][0]
    close(w, IN_BALL, atol=0.05)
    assert np.dot(w, w) < 1.02
