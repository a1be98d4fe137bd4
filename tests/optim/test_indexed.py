"""A multiplier for each example."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcon import optim, per_example
from tests.optim.minibatches import adam, constrain, one_pass
from tests.problems import close, distance

pytestmark = pytest.mark.usefixtures("float32")
ANGLES = np.arange(64) * np.pi / 32
SIDES = jnp.asarray(np.c_[np.cos(ANGLES), np.sin(ANGLES)], jnp.float32)
EPOCHS = np.random.default_rng(0).permuted(np.tile(np.arange(64), (500, 1)), axis=1).reshape(-1, 16)


def in_polygon(w, at):
    return optim.indexed(SIDES[at] @ w - 1, at, len(SIDES))


def test_the_hardest_examples_are_those_that_hold_the_solution():
    def terms(w, at):
        return optim.Terms(distance(w, jnp.array([0, 3])), inequality={"side": in_polygon(w, at)})

    w, state, _ = one_pass(constrain(adam(2000)), terms, jnp.zeros(2), EPOCHS)
    report = optim.diagnostics(state)
    (examples,) = report.examples
    close(w, [0, 0.96], atol=0.04)
    assert examples.hardest(3)[0] == 16 and not examples.multipliers[32:].any()
    assert (SIDES @ w).max() < 1.01
    close(report.violation, np.maximum((SIDES @ w).max() - 1, 0), atol=2e-3)


@pytest.mark.parametrize("kind", ["equality", "inequality"])
def test_with_no_objective(kind):
    def terms(w, at):
        rows = optim.indexed(SIDES[at] @ (w - 1), at, 64) if kind == "equality" else None
        return optim.Terms(equality=rows, inequality=None if rows else in_polygon(w, at))

    w = one_pass(constrain(adam(2000)), terms, jnp.array([4.0, -3]), EPOCHS)[0]
    assert np.abs(w - 1).max() < 1e-2 if kind == "equality" else (SIDES @ w).max() <= 1


def million(w, values, at):
    return optim.Terms(w**2, inequality=optim.indexed(values - w, at, 10**6))


def test_a_step_touches_only_its_batch():
    w, values, at = jnp.ones(()), jnp.array([2, jnp.nan, 3]), jnp.array([5, 6, 999_999])
    tx = optim.constrain(optax.sgd(0.0), terms=million(w, values, at))

    def step(state, at):
        found, grads = optim.value_and_grad(million)(w, state, values, at)
        return tx.update(grads, state, w, terms=found)[1]

    step = jax.jit(step, donate_argnums=0).lower(state := tx.init(w), at).compile()
    assert step.memory_analysis().temp_size_in_bytes < 100_000
    for _ in range(5):
        state = step(state, at)
    before = np.array(optim.diagnostics(state).examples[0].multipliers)
    assert np.flatnonzero(before).tolist() == [5, 999_999]
    report = optim.diagnostics(step(state, at + 1))  # One past the end.
    assert report.skipped == 1 and report.violation == 2
    np.testing.assert_array_equal(report.examples[0].multipliers, before)


def test_mistakes_are_named():
    values, at = jnp.ones(2), jnp.arange(2)
    for message, mistake in {
        "outside a data set of 1": lambda: optim.indexed(values, at, 1),
        "vector of integers": lambda: optim.indexed(values, values, 2),
        "each of the 2 indices": lambda: optim.indexed(values.mean(), at, 2),
        "Python int": lambda: optim.indexed(values, at, 2.0),
        "goes in `Terms`": lambda: optim.constrain(adam(1), lambda w: optim.indexed(w, at, 2)).init(
            values
        ),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()


def test_lagrangian_keeps_no_multiplier_for_a_place_in_the_batch():
    tx = optim.lagrangian(adam(1), inequality=per_example(jnp.dot), args=(SIDES[:4],))
    w = jnp.ones(2)
    with pytest.raises(ValueError, match="jaxcon.optim.indexed"):
        tx.update(w, tx.init(w), w, constraint_args=(SIDES[4:8],))


def test_a_batch_padded_with_nan_on_a_repeated_index():
    def terms(w, at):
        values = jnp.append(w[at] - 1, jnp.full(2, jnp.nan))
        rows = optim.indexed(values, jnp.append(at, at[-1:].repeat(2)), 4)
        return optim.Terms(distance(w, 2), inequality=rows)

    batches = np.tile(np.arange(4).reshape(2, 2), (1000, 1))
    w, state, _ = one_pass(constrain(adam(2000)), terms, jnp.zeros(4), batches)
    assert w.max() < 1.01 and (optim.diagnostics(state).examples[0].multipliers > 0).all()


def test_narrow_indices():
    def terms(w, at):
        return optim.Terms(w**2, inequality=optim.indexed(jnp.full(2, 1 - w), at, 256))

    batches = np.tile(np.uint8([0, 255]), (50, 1))
    report = optim.diagnostics(one_pass(constrain(adam(50)), terms, jnp.ones(()), batches)[1])
    assert report.skipped == 0 and np.isfinite(report.examples[0].violations).sum() == 2
    assert report.examples[0].violations[255] < 0.01
