"""A parameter that the inner optimizer never moves is never moved."""

import jax.numpy as jnp
import optax
import pytest

from jaxcon import optim, per_example
from tests.optim.optimizers import adam, train
from tests.problems import close, distance

pytestmark = pytest.mark.usefixtures("float32")
B = {"a": False, "b": True}


def group(frozen):
    return optax.partition({False: adam(), True: frozen}, B)


FREEZES = {
    "before clipping": lambda: optax.chain(optax.freeze(B), optax.clip_by_global_norm(1), adam()),
    "a rate of zero": lambda: group(optax.sgd(0.0)),
    "an injected rate": lambda: group(optax.inject_hyperparams(optax.adam)(0.0)),
    "accumulated": lambda: optax.MultiSteps(group(optax.sgd(optax.constant_schedule(0.0))), 2),
}


def loss(params):
    return distance(params["a"], jnp.array([4, 0])) + params["b"] ** 2


def total(params, *_):
    return params["a"].sum() + params["b"] - 5


@pytest.mark.parametrize(
    ("name", "more"),
    [
        *((name, {"equality": total}) for name in FREEZES),
        ("before clipping", {"equality": per_example(total, jnp.zeros(1))}),
        ("a rate of zero", {"equality": total, "linear_solver": "matrix_free"}),
        ("a rate of zero", {"equality": total, "bounds": ({"a": None, "b": 4}, None)}),
    ],
)
def test_a_frozen_leaf(name, more):
    start = {"a": jnp.zeros(2), "b": jnp.float32(3)}
    params, _ = train(optim.constrain(FREEZES[name](), **more), start, None, 1200, loss)
    assert params["b"] == 3
    close(params["a"], [3, -1], atol=1e-2)


def test_frozen_entries_of_a_leaf():
    masked = optax.chain(adam(), optax.stateless(lambda step, _: step * jnp.array([1, 1, 0])))
    tx = optim.constrain(masked, lambda w: w.sum() - 5)
    w, _ = train(tx, jnp.array([0.0, 0, 3]), loss=lambda w: distance(w, jnp.array([4, 0, 0])))
    assert w[2] == 3
    close(w[:2], [3, -1], atol=1e-2)


def test_multipliers_are_still_found_once_the_rate_is_zero():
    tx = optim.constrain(adam(), jnp.sum)
    w, state = train(tx, jnp.zeros(2), None, 700, lambda w: distance(w, jnp.array([3, 1])))
    close([*w, optim.diagnostics(state).multipliers.equality], [1, -1, 4], atol=1e-3)
