"""`adic` and `adswitch` with `componentwise`, minibatch constraints or a regulariser."""

import doctest

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon
from jaxcon import optim
from tests.optim.optimizers import sphere, start, train
from tests.problems import close, distance, lowers_for_cuda_without_callbacks

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(
    ("optimizer", "more", "expected"),
    [
        (optim.adic, {"componentwise": True, "bounds": (None, 1.1)}, [1.1, 0, 0, -1, 0.5]),
        (optim.adswitch, {}, [2.1, 0, -0.2, -1.4, 0.1]),
    ],
    ids=["adic", "adswitch"],
)
def test_zeros_and_bounds_are_exact_and_optimal(optimizer, more, expected):
    centre = jnp.array([3.0, 0.2, -0.3, -1.5, 1.0])
    tx = optimizer(lambda x: x.sum() - 0.6, regularizer=jaxcon.L1(1.0), **more)
    x, state = train(tx, jnp.full(5, -2.0), steps=1500, loss=lambda x: distance(x, centre))
    close(x, expected, atol=2e-3)
    assert np.array_equal(x == 0, np.equal(expected, 0)) and x[0] <= np.float32(expected[0] + 2e-3)
    assert optim.diagnostics(state).violation < 1e-5


def test_componentwise_steps_do_not_depend_on_each_gradients_size():
    weights = jnp.array([1e-4, 1.0, 1e4])
    tx = optim.adswitch(lambda x: x[3] ** 2 - 4, componentwise=True)
    x, state = train(tx, jnp.ones(4), loss=lambda x: weights @ (x[:3] - 3) ** 2 + x[3])
    close(x, [3, 3, 3, 2], atol=2e-3)
    close(optim.diagnostics(state).multipliers.equality, -1 / 4, rtol=1e-3)


def minibatches(tx):
    """Towards (1, 1), under a constraint whose batches are standard normal, and sometimes NaN."""
    random = np.random.default_rng(0)
    batches = np.where(random.random(4000) < 0.1, np.nan, random.normal(size=4000))

    def run(*args):
        def step(carry, batch):
            w, state = carry
            updates, state = tx.update(2 * (w - 1), state, w, constraint_args=(batch, *args))
            return (w + updates, state), None

        return jax.lax.scan(step, (jnp.zeros(2), tx.init(jnp.zeros(2))), batches)[0]

    return jax.jit(run)


def test_a_minibatch_inequality_is_held_with_a_margin_that_fits():
    def interval(w, batch, width):
        return jnp.array([1, -1]) * (w[0] - 0.1 * batch) - width

    tx = optim.adic(inequality=interval, args=(0.0, 0.0), stochastic=True, componentwise=True)
    run = minibatches(tx)
    (wide, state), (narrow, _) = run(0.5), run(1e-3)
    assert 0.48 < wide[0] <= 0.5 and abs(narrow[0]) < 1e-2
    close([wide[1], narrow[1]], 1, atol=1e-3)
    assert optim.diagnostics(state).skipped == 0


def test_noise_in_an_equality_does_not_stop_the_tangential_steps():
    tx = optim.adswitch(lambda w, batch: w[0] - 0.1 * batch, args=(0.0,), stochastic=True)
    w, _ = minibatches(tx)()
    close(w, [0, 1], atol=1e-2)


def test_the_state_is_an_optax_state(tmp_path):
    tx = optim.adic(None, sphere, (0, 5), jaxcon.L1(0.1), stochastic=True, componentwise=True)
    params = start(jnp.bfloat16)
    state = tx.init(params)
    assert jax.eval_shape(tx.update, params, state, params)[0]["a"].dtype == jnp.bfloat16
    assert lowers_for_cuda_without_callbacks(tx.update, params, state, params)
    marked = optax.tree_map_params(tx, lambda _, mark: mark, state, {"a": "a", "b": "b"})
    assert [leaf for leaf in jax.tree.leaves(marked) if type(leaf) is str] == ["a", "b"] * 3
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "state.eqx", state), state)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="`normal_step` must be"):
        optim.adswitch(sphere, componentwise=True, normal_step="truncated_cg")
    with pytest.raises(TypeError, match="`componentwise` must be a Python bool"):
        optim.adic(sphere, componentwise=jnp.array(True))


def test_docstring_example():
    names = {"jax": jax, "jaxcon": jaxcon, "jnp": jnp, "optax": optax}
    example = doctest.DocTestParser().get_doctest(optim.adic.__doc__, names, "", None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0 < len(example.examples)
