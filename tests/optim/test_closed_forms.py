"""Orthogonal weights and norms, which take their steps in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcon import optim
from tests.optim.minibatches import adam, constrain, normal, one_pass
from tests.optim.optimizers import train
from tests.problems import close, distance, lowers_for_cuda_without_callbacks

pytestmark = pytest.mark.usefixtures("float32")


def polar(weights):
    left, _, right = np.linalg.svd(weights.reshape(-1, weights.shape[-1]), full_matrices=False)
    return (left @ right).reshape(weights.shape)


def factorises(tx, params):
    text = jax.jit(tx.update).lower(params, jax.eval_shape(tx.init, params), params).as_text()
    return "cholesky" in text or "potrf" in text


def test_tall_wide_and_convolutional_weights_from_any_start():
    targets = [normal(*shape, seed=1) for shape in ((9, 4), (3, 7), (2, 2, 3, 5))]
    start = [50 * normal(9, 4), np.zeros((3, 7), np.float32), 1e-3 * normal(2, 2, 3, 5)]
    tx = optim.constrain(adam(600), lambda ws: jnp.concatenate(list(map(optim.orthogonality, ws))))
    found, state = train(tx, start, loss=lambda ws: sum(map(distance, ws, targets)))
    for weights, target in zip(found, targets, strict=True):
        close(weights, polar(target), atol=2e-3)
    assert optim.diagnostics(state).violation < 1e-6 and not factorises(tx, start)
    assert lowers_for_cuda_without_callbacks(tx.update, start, state, start)


@pytest.mark.parametrize("shared", [False, True])
def test_the_closed_form_has_the_general_solution_and_multipliers(shared):
    def run(hide):
        def rows(p):
            other = p["b"].sum() + (p["w"][0, 0] if shared else 0) - 1
            return {"other": other, "w": hide(optim.orthogonality(p["w"]))}

        tx = optim.constrain(adam(600), rows, bounds=({"b": -0.2, "w": None}, None))
        loss = lambda p: distance(p["w"], normal(5, 3)) + distance(p["b"], jnp.array([3, 0]))
        params, state = train(tx, {"w": polar(normal(5, 3) + 0.3), "b": jnp.zeros(2)}, loss=loss)
        return params, optim.diagnostics(state).multipliers

    jax.tree.map(lambda a, b: close(a, b, atol=1e-2), run(lambda rows: rows), run(lambda r: r * 1))


def test_orthogonality_beside_a_minibatch_constraint():
    def terms(w, noise):
        return optim.Terms(distance(w, jnp.eye(3, 2)), inequality=w[0, 0] + 0.1 * noise - 0.6)

    make = constrain(adam(1000), equality=optim.orthogonality)
    w = one_pass(make, terms, polar(normal(3, 2)), normal(1000))[0]
    close(w.T @ w, np.eye(2), atol=1e-6)
    close([w[0, 0], w[1, 1]], [0.59, 1], atol=0.025)


NORMS = {
    "filters": ((0, 1), lambda w: optim.norm_excess(w, 2.0, (0, 1))),
    "mapped": ((1, 2), lambda w: jax.vmap(optim.norm_excess, (0, None))(w, 2.0)),
    "by hand": (1, lambda w: jnp.linalg.norm(w, axis=1) - 2),
}


@pytest.mark.parametrize(
    ("name", "kind"), [("filters", "equality"), *((name, "inequality") for name in NORMS)]
)
def test_a_norm_for_each_row_or_filter(name, kind):
    (axis, rows), target = NORMS[name], normal(4, 3, 5) * np.float32([0.1, 0.3, 1, 1, 2])
    target[0] /= 4
    tx, start = optim.constrain(adam(800), **{kind: rows}), normal(4, 3, 5, seed=1)
    found, _ = train(tx, start, None, 800, lambda w: distance(w, target))
    lengths = np.sqrt(np.sum(target**2, axis, keepdims=True))
    assert lengths.min() < 2 < lengths.max() and not factorises(tx, start)
    close(
        found, target * 2 / (lengths if kind == "equality" else np.maximum(lengths, 2)), atol=2e-2
    )


def test_rows_that_share_entries_are_not_taken_for_disjoint():
    def both(w):
        return optim.norm_excess(w, axis=0), optim.norm_excess(w, axis=1)

    assert factorises(optim.constrain(optax.sgd(0.1), both), normal(4, 4))


def test_a_stack_that_is_near_takes_no_svd():
    """XLA moves what a loop's carry does not reach out of the loop, where it always runs."""
    stack = jnp.stack([jnp.eye(8)] * 3)
    tx = optim.constrain(optax.adam(1e-3), jax.vmap(optim.orthogonality))
    text = jax.jit(tx.update).lower(stack, tx.init(stack), stack).compile().as_text()
    assert "gesdd" in text and "gesdd" not in text[text.index("\nENTRY") :]
