import equinox as eqx
import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import jaxcon
from jaxcon import optim
from tests.optim.optimizers import adam, loss, sphere, start, train
from tests.problems import close, distance, flax_nnx, scan

pytestmark = pytest.mark.usefixtures("float32")
INPUTS = np.linspace(-1, 1, 12, dtype=np.float32).reshape(4, 3)


def test_equinox():
    model = eqx.nn.MLP(3, 1, 4, 1, key=jax.random.key(0))
    tx = optim.constrain(adam(), equality=lambda model: model(INPUTS[0]) - 1)
    state = tx.init(model)

    @eqx.filter_jit
    def step(model, state):
        gradient = eqx.filter_grad(lambda model: jnp.sum(jax.vmap(model)(INPUTS) ** 2))(model)
        updates, state = tx.update(gradient, state, model)
        return eqx.apply_updates(model, updates), state

    for _ in range(300):
        model, state = step(model, state)
    close(model(INPUTS[0]), 1, atol=1e-2)


def test_flax_nnx():
    nnx = flax_nnx()
    model = nnx.Linear(3, 2, rngs=nnx.Rngs(0))
    tx = optim.constrain(adam(), equality=lambda params: optim.orthogonality(params["kernel"][...]))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda model: jnp.sum(model(INPUTS) ** 2))(model))

    for _ in range(600):
        step(model, optimizer)
    close(model.kernel[...].T @ model.kernel[...], np.eye(2), atol=1e-4)
    assert optim.diagnostics(optimizer.opt_state).violation < 1e-4


def test_linen_train_state():
    model = linen.Dense(2)
    params = model.init(jax.random.key(0), INPUTS)
    state = TrainState.create(
        apply_fn=model.apply, params=params, tx=optim.constrain(adam(), equality=sphere)
    )

    def step(state, _):
        return state.apply_gradients(
            grads=jax.grad(lambda p: model.apply(p, INPUTS).sum())(state.params)
        ), None

    state = scan(step, state, length=600)[0]
    assert abs(sphere(state.params)["norm"]) < 1e-5


def injected(learning_rate, radius):
    return optim.constrain(optax.sgd(learning_rate), equality=sphere, args=(radius,))


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda: optax.inject_hyperparams(injected)(optax.constant_schedule(0.05), 1.0),
        lambda: optax.MultiSteps(injected(0.05, 1.0), 3),
        lambda: optax.apply_if_finite(injected(0.05, 1.0), 3),
        lambda: optim.constrain(optax.adamw(optax.linear_schedule(0.05, 0, 600)), equality=sphere),
    ],
)
def test_wrappers(wrapped):
    params, state = train(wrapped(), start())
    close(params["b"], 2 / 3, atol=2e-3)
    assert optim.diagnostics(state).violation < 1e-4


@pytest.mark.parametrize("extra", [{}, {"regularizer": jaxcon.L1(0.1)}])
def test_frozen_leaves_stay_put(extra):
    inner = optax.partition({"on": adam(), "off": optax.set_to_zero()}, {"a": "on", "b": "off"})
    params, _ = train(optim.constrain(inner, equality=sphere, **extra), start())
    assert params["b"] == start()["b"] and abs(sphere(params)["norm"]) < 1e-5


def test_wrappers_that_cannot_work_say_what_to_do():
    with pytest.raises(TypeError, match="Put jaxcon outside"):
        tx = optim.constrain(adam(), equality=lambda p: p["b"] - 2)
        optax.masked(tx, {"a": True, "b": False}).init(start())
    with pytest.raises(TypeError, match="static_args"):
        optax.inject_hyperparams(optim.adswitch)(equality=lambda p: jnp.sum(p) * 1.0).init(start())
    with pytest.raises(ValueError, match="needs `params`"):
        tx = optim.constrain(adam(), equality=sphere)
        tx.update(start(), tx.init(start()))
    with pytest.raises(ValueError, match="optim.adic"):
        optim.adswitch(inequality=sphere)
    with pytest.raises(ValueError, match="holds 0"):
        optim.diagnostics(adam().init(start()))


@pytest.mark.parametrize("inner", [adam, lambda: optax.sgd(0.05, momentum=0.5)])
def test_zeros_and_bounds_are_exact_and_optimal(inner):
    centre = jnp.array([3.0, 0.2, -0.3, -1.5, 1.0])
    problem = dict(equality=lambda x: x.sum() - 0.6, bounds=(None, 1.1), regularizer=jaxcon.L1(1.0))
    x, _ = train(
        optim.constrain(inner(), **problem), jnp.full(5, 0.1), loss=lambda x: distance(x, centre)
    )
    assert x[0] == np.float32(1.1) and x[1] == x[2] == 0
    close(x, [1.1, 0, 0, -1, 0.5], atol=5e-3)


def test_minibatch_constraints_with_batches_that_lack_a_group():
    random = np.random.default_rng(0)
    group = random.random(2000) < 0.1
    features = np.float32(random.standard_normal((2000, 2)) + np.outer(group, [2, 0]))
    data = (jnp.asarray(features), jnp.asarray(group))

    def gap(w, features, group):
        return optim.group_gap(features @ w, group) - 0.5

    tx = optim.constrain(
        optax.adam(optax.cosine_decay_schedule(2e-2, 3000)),
        inequality=gap,
        args=data,
        stochastic=True,
    )

    def step(carry, rows):
        w, state = carry
        updates, state = tx.update(
            2 * (w - 1), state, w, constraint_args=(data[0][rows], data[1][rows])
        )
        return (w + updates, state), None

    batches = random.integers(2000, size=(3000, 16))
    assert not group[batches].any(axis=1).all()
    (w, state), _ = scan(step, (jnp.zeros(2), tx.init(jnp.zeros(2))), batches)
    assert abs(gap(w, *data)) < 0.1 and w[1] > 0.8 and optim.diagnostics(state).skipped == 0


def test_matrix_free_memory_is_linear():
    weights = jax.ShapeDtypeStruct((2000, 100), jnp.float32)
    tx = optim.constrain(optax.adam(1e-3), equality=optim.orthogonality)
    step = jax.jit(tx.update).lower(weights, jax.eval_shape(tx.init, weights), weights).compile()
    assert step.memory_analysis().temp_size_in_bytes < 10 * weights.size * 4


def test_the_optimizer_follows_the_solver():
    solution = jaxcon.minimize(
        loss, start(), equality=sphere, solver=jaxcon.ADSwitch.paper(), max_steps=9, history=True
    )
    params, _ = train(optim.adswitch(equality=sphere), start(), steps=9)
    close(loss(params), solution.history.objective[9], rtol=1e-4)


@pytest.mark.parametrize("optimizer", [optim.constrain, optim.lagrangian])
def test_a_row_that_was_never_finite_is_not_reported_as_met(optimizer):
    tx = optimizer(optax.sgd(0.1), lambda w, shift: w.sum() + shift, args=(0.0,), stochastic=True)
    params, update = jnp.ones(2), jax.jit(tx.update)
    state, reported = tx.init(params), []
    for shift in (jnp.nan, 1.0, jnp.nan):
        state = update(params, state, params, constraint_args=(shift,))[1]
        reported.append(optim.diagnostics(state).violation)
    assert np.isnan(reported).tolist() == [True, False, False]


def test_exact_rows_beside_minibatch_ones_are_not_averaged():
    def rows(w, batch):
        return {"norm": optim.norm_excess(w), "data": w @ batch - 5}

    tx = optim.constrain(optax.sgd(0.1), inequality=rows, args=jnp.ones(2), stochastic=True)
    update, state = jax.jit(tx.update), tx.init(jnp.zeros(2))
    for params in (jnp.zeros(2), jnp.array([0.0, 1.5])):
        state = update(params, state, params, constraint_args=jnp.ones(2))[1]
    close(optim.diagnostics(state).violation, 0.5)
    with pytest.warns(UserWarning, match="constraint_args"):
        jax.eval_shape(tx.update, params, state, params, args=jnp.ones(2))


def test_args_given_to_update_are_not_ignored_in_silence():
    params = jnp.zeros(2)
    tx = optim.constrain(optax.sgd(0.1), inequality=jnp.dot, args=(jnp.ones(2),))
    with pytest.warns(UserWarning, match="`update` got `args=`"):
        jax.eval_shape(tx.update, params, tx.init(params), params, args=(params,))


def test_adic_says_that_it_takes_no_inner_optimizer():
    with pytest.raises(TypeError, match="no inner one"):
        optim.adic(optax.adam(0.1), inequality=jnp.sum)
