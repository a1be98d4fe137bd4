"""Training set-ups that are easy to get wrong, with JAX's defaults and with x64."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon
from jaxcon import optim
from tests.optim.optimizers import OPTIMIZERS, sphere, start, train
from tests.problems import close, distance, scan


@pytest.fixture(params=[False, True], ids=["default", "x64"])
def _precisions(request):
    with jax.enable_x64(request.param):
        yield


both_precisions = pytest.mark.usefixtures("_precisions")


def shifted(w, b):
    return w[0] - b


@both_precisions
@pytest.mark.parametrize("optimizer", [optim.constrain, optim.lagrangian])
def test_accumulation_inside_counts_every_microbatch(optimizer):
    inner = optax.MultiSteps(optax.sgd(0.02), 2)
    tx = optimizer(inner, equality=shifted, args=(0.0,), stochastic=True)

    def step(carry, b):
        w, state = carry
        updates, state = tx.update(2 * (w - 1), state, w, constraint_args=(b,))
        return (w + updates, state), updates

    with warnings.catch_warnings(action="error"):
        carry = (jnp.ones(2) / 2, tx.init(jnp.ones(2) / 2))
        (w, _), updates = scan(step, carry, jnp.tile(jnp.array([-1.0, 1.0]), 1500))
    close(w, [0, 1], atol=2e-2)
    moved = updates.any(axis=1)
    assert not (moved[1:] & moved[:-1]).any()


@both_precisions
def test_accumulation_outside_warns():
    tx = optim.constrain(optax.sgd(0.1), equality=shifted, args=(0.0,), stochastic=True)
    tx, w = optax.MultiSteps(tx, 2), jnp.ones(2)
    with pytest.warns(UserWarning, match="only the last microbatch"):
        jax.eval_shape(tx.update, w, tx.init(w), w, constraint_args=(1.0,))


@both_precisions
def test_schedule_free_optimizers_warn():
    with pytest.warns(UserWarning, match="schedule_free_eval_params"):
        optim.constrain(optax.contrib.schedule_free_adamw(0.02), equality=sphere).init(start())
    with pytest.warns(UserWarning, match="schedule_free_eval_params"):
        optax.contrib.schedule_free(OPTIMIZERS["constrain"](), 0.02).init(start())


def ball(w):
    return jnp.linalg.norm(w) - 1


def rate():
    return optax.sgd(optax.cosine_decay_schedule(0.02, 5000))


SLACK_AT_A_KINK = {
    "alone": lambda: optim.constrain(rate(), inequality=ball),
    "stacked": lambda: optim.constrain(rate(), inequality=lambda w: jnp.stack([ball(w), -w[0]])),
    "beside an equality": lambda: optim.constrain(rate(), lambda w: 4 * w[0] - 3 * w[1], ball),
    "per example": lambda: optim.constrain(
        rate(), inequality=jaxcon.per_example(lambda w, k: ball(k * w), np.array([1, 0.5]))
    ),
    "matrix-free": lambda: optim.constrain(rate(), inequality=ball, linear_solver="matrix_free"),
    "stochastic": lambda: optim.constrain(rate(), inequality=ball, stochastic=True),
    "lagrangian": lambda: optim.lagrangian(rate(), inequality=ball, dual_rate=0.5, penalty=5.0),
    "adic": lambda: optim.adic(inequality=ball),
    "gauss_newton": lambda: optim.gauss_newton(lambda w: w - jnp.array([3, 4]), inequality=ball),
}


@pytest.mark.parametrize(
    ("name", "x64"), [("alone", True), *((name, False) for name in SLACK_AT_A_KINK)]
)
def test_a_slack_row_with_no_derivative_does_not_stop_training(name, x64):
    with jax.enable_x64(x64):
        tx = SLACK_AT_A_KINK[name]()
        w, state = train(tx, jnp.zeros(2), None, 5000, lambda w: distance(w, jnp.array([3, 4])))
    close(w, [0.6, 0.8], atol=2e-3)
    assert optim.diagnostics(state).skipped == 0


@both_precisions
def test_a_long_run_of_skips_is_a_stall_and_scattered_ones_are_not():
    tx, w = optim.constrain(optax.sgd(0.1), equality=ball), jnp.ones(2)

    def step(state, bad):
        state = tx.update(jnp.where(bad, jnp.nan, w), state, w)[1]
        return state, optim.diagnostics(state)

    bad = np.r_[np.tile([True] * 10 + [False], 3), True, False, [True] * 30, False]
    reports = scan(step, tx.init(w), bad)[1]
    assert not reports.stalled[:45].any() and reports.stalled[54:-1].all()
    assert not reports.stalled[-1] and reports.skipped[-1] == bad.sum()
    close(reports.violation, np.where(reports.stalled, np.inf, np.sqrt(2) - 1), rtol=1e-6)


@both_precisions
@pytest.mark.parametrize("bounds", [(-1, 1), (np.zeros(4096), None)])
def test_bounds_make_no_large_constants(bounds):
    tx = optim.constrain(optax.sgd(0.1), equality=optim.norm_excess, bounds=bounds)
    w = jax.ShapeDtypeStruct((4096, 4096), jnp.float32)
    lowered = jax.jit(tx.update).lower(w, jax.eval_shape(tx.init, w), w)
    traced = jax.make_jaxpr(tx.update)(w, jax.eval_shape(tx.init, w), w)
    assert sum(np.size(constant) for constant in traced.consts) < 10_000
    assert len(lowered.as_text()) < 1_000_000


@both_precisions
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_tree_map_params_finds_each_copy_of_the_parameters(name):
    tx = OPTIMIZERS[name]()
    state = jax.eval_shape(tx.init, start())
    marked = optax.tree_utils.tree_map_params(tx, lambda _, mark: mark, state, {"a": "a", "b": "b"})
    assert jax.tree.structure(marked) == jax.tree.structure(state)
    copies = {"constrain_proximal": 3, "adswitch": 0, "adic": 0, "gauss_newton": 1}.get(name, 2)
    assert [leaf for leaf in jax.tree.leaves(marked) if type(leaf) is str] == ["a", "b"] * copies


def test_a_costly_plain_constraint_points_to_per_example():
    points, weights = np.ones((200, 3)), [np.eye(3)] * 2

    def field(w, p):
        return jnp.tanh(jnp.tanh(p @ w[0]) @ w[1]).sum(-1)

    with pytest.warns(UserWarning, match="jaxcon.per_example"):
        jax.eval_shape(optim.constrain(rate(), lambda w: field(w, points)).init, weights)
    with warnings.catch_warnings(action="error"):
        for rows in (jaxcon.per_example(field, points), lambda w: points @ w[0][0]):
            jax.eval_shape(optim.constrain(rate(), rows).init, weights)
        jax.eval_shape(optim.constrain(rate(), optim.orthogonality).init, np.eye(100))
