"""What every optimizer promises."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as orbax
import pytest

from jaxcon import optim
from tests.optim.optimizers import OPTIMIZERS, SOLUTION, loss, start, train
from tests.problems import close, lowers_for_cuda_without_callbacks

pytestmark = [pytest.mark.parametrize("name", OPTIMIZERS), pytest.mark.usefixtures("float32")]
SAVED = Path(__file__).parent.parent / "saved"


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_it_reaches_the_solution_inside_a_chain(name):
    params, state = train(
        optax.chain(optax.clip_by_global_norm(100.0), OPTIMIZERS[name]()), start()
    )
    report = optim.diagnostics(state)
    close(np.hstack(jax.tree.leaves(params)), np.hstack(list(SOLUTION.values())), atol=5e-3)
    close(jax.tree.leaves(report.multipliers), [4], rtol=2e-2)
    assert report.violation < 2e-3 and report.steps == 600 and report.skipped == 0


def test_nan_skips_a_step_and_is_counted(name):
    tx = OPTIMIZERS[name]()
    params, state = train(tx, start(), steps=3)
    gradient, update = jax.grad(loss)(params), jax.jit(tx.update)
    bad = [(gradient | {"b": jnp.float32(jnp.nan)}, 1.0)] + [(gradient, jnp.nan)] * (
        "stochastic" not in name
    )
    for gradient, radius in bad:
        updates, after = update(gradient, state, params, constraint_args=(radius,), unknown=0)
        assert_same(updates, jax.tree.map(jnp.zeros_like, params))
        assert optim.diagnostics(after).skipped == 1
        assert_same(after._replace(diagnostics=after.diagnostics._replace(skipped=0)), state)


def test_bfloat16_parameters_and_cuda(name):
    tx, params = OPTIMIZERS[name](), start(jnp.bfloat16)
    state = tx.init(params)
    updates, after = jax.eval_shape(tx.update, params, state, params)
    assert updates["a"].dtype == jnp.bfloat16 and after.diagnostics.violation.dtype == jnp.float32
    assert jax.tree.map(lambda a: (a.shape, a.dtype), after) == jax.tree.map(
        lambda a: (a.shape, a.dtype), state
    )
    assert lowers_for_cuda_without_callbacks(tx.update, params, state, params)
    products = [
        line
        for line in jax.jit(tx.update).lower(params, state, params).as_text().splitlines()
        if "dot_general" in line
    ]
    assert all("HIGHEST" in line for line in products)


def test_saved_state_resumes_bit_for_bit(name, tmp_path):
    tx = OPTIMIZERS[name]()
    resume = lambda params, state: train(tx, params, state, steps=5)
    blank = (start(), tx.init(start()))
    midway = resume(*blank)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", midway)
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", midway)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "orbax", blank)
    assert_same(
        resume(*eqx.tree_deserialise_leaves(tmp_path / "state.eqx", blank)), resume(*midway)
    )
    assert_same(resume(*from_orbax), resume(*midway))

    # What the optimizer's first release stored after those five steps. Never write these again.
    def load(like):
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(like)]
        assert paths == (SAVED / f"{name}.txt").read_text().split()
        return eqx.tree_deserialise_leaves(SAVED / f"{name}.eqx", like)

    released = optim.migrate(load, blank, start()) if "stochastic" in name else load(blank)
    assert optim.diagnostics(resume(*released)[1]).steps == 10
