import jax
import jax.numpy as jnp
import optax
import pytest

from jaxcon import L1, optim
from jaxcon._programs.passes.leaf_dependence import sole_rows
from tests.optim.optimizers import train
from tests.problems import close, directly

X = [jnp.array([1.0, 2.0]), jnp.array([0.5, -1.0]), jnp.array([3.0, 1.0])]


def through_a_reference(x):
    rows = jax.new_ref(jnp.zeros(2))
    rows[0], rows[1] = x[0].sum(), x[1].sum()
    return rows[...]


@pytest.mark.parametrize(
    ("rows", "owners"),
    [
        (lambda x: jnp.stack([x[2] @ x[2], x[0].sum()]) ** 2 - 1, [1, None, 0]),
        (lambda x: jnp.array([x[0] @ x[1], optim.norm_excess(x[2])]), [0, 0, 1]),
        (lambda x: jnp.stack([x[0].sum(), x[1].sum()]) * x[2][0], None),
        (lambda x: jnp.stack([x[0].sum(), x[1].sum()])[::-1], None),
        (lambda x: jnp.cumsum(jnp.stack([x[0].sum(), x[1].sum()])), None),
        (through_a_reference, None),
        (lambda x: jax.lax.cond(x[0][0] > 0, lambda: x[1], lambda: x[2]), None),
    ],
)
def test_rows_are_disjoint_only_if_that_is_certain(rows, owners):
    assert sole_rows(rows, X, 2) == owners


@pytest.mark.parametrize("kind", ["equality", "inequality"])
@pytest.mark.parametrize("regularizer", [None, L1(0.1)])
def test_disjoint_rows_train_as_dense_ones_do(kind, regularizer):
    def run(hide):
        def norms(x):
            return hide(jnp.stack([optim.norm_excess(x[0], 2.0), optim.norm_excess(x[2], 3.0)]))

        tx = optim.constrain(optax.adam(0.05), regularizer=regularizer, **{kind: norms})
        params, state = train(tx, X, steps=40, loss=lambda x: jnp.sum((jnp.stack(x) - 4) ** 2))
        return jnp.hstack([*params, *jax.tree.leaves(optim.diagnostics(state).multipliers)])

    close(run(lambda rows: rows), run(lambda rows: jnp.eye(2) @ rows), atol=1e-8)


def test_a_leaf_frozen_inside_apply_if_finite_stays_frozen():
    partition = optax.partition({0: optax.sgd(0.1), 1: optax.set_to_zero()}, [0, 1, 0])
    tx = optim.constrain(optax.apply_if_finite(partition, 3), equality=optim.norm_excess)
    updates, _ = directly(lambda x: tx.update(x, tx.init(x), x), X)
    assert updates[0].any() and not updates[1].any()
