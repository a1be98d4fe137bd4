"""States that the releases stored. Never write those files again."""

import functools
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as orbax
import pytest

from jaxcon import optim
from tests.optim.optimizers import (
    OPTIMIZERS,
    SECOND_RELEASE,
    THIRD_RELEASE,
    loss,
    start,
    train,
    train_on_terms,
    with_terms,
)

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("ignore:With `stoch")]
SAVED = Path(__file__).parent.parent / "saved"
SECOND, THIRD = SAVED / "second_release", SAVED / "third_release"
MAKERS = OPTIMIZERS | SECOND_RELEASE | {n: lambda n=n: with_terms(n)[0] for n in THIRD_RELEASE}


def pickled(release=SECOND, name="states"):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def blank(name):
    return start(), MAKERS[name]().init(start())


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize("name", SECOND_RELEASE)
def test_the_second_release_resumes(name):
    load = functools.partial(eqx.tree_deserialise_leaves, SECOND / f"{name}.eqx")
    like, (old_params, old) = blank(name), pickled()[name]
    params, state = opened = optim.migrate(load, like, start())
    assert_same(opened, optim.migrate(lambda _: pickled()[name], like, start()))
    assert_same((params, *state[:2]), (old_params, *old[:2]))
    if name not in ("constrain_mixed", "adic_stochastic", "adswitch_stochastic"):
        assert_same(load(like), (old_params, old))
    params, state = train(SECOND_RELEASE[name](), params, state)
    report = optim.diagnostics(state)
    assert report.steps == 605 and report.violation < (0.2 if "lagrangian" in name else 2e-2)


def test_a_checkpoint_of_today_passes_through_and_a_missing_one_is_an_error(tmp_path):
    like = blank("constrain_mixed")
    saved = jax.tree.map(lambda leaf: leaf + jnp.ones_like(leaf), like)
    load = functools.partial(eqx.tree_deserialise_leaves, tmp_path / "state.eqx")
    with pytest.raises(FileNotFoundError):
        optim.migrate(load, like, start())
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", saved)
    assert_same(optim.migrate(load, like, start()), saved)


@pytest.mark.parametrize("name", MAKERS)
def test_the_third_release_resumes_with_what_it_had_learned(name):
    load = functools.partial(eqx.tree_deserialise_leaves, THIRD / f"{name}.eqx")
    like, stored, then = blank(name), pickled(THIRD)[name], pickled(THIRD, "reports")[name]
    params, state = opened = optim.migrate(load, like, start())
    assert_same(opened, optim.migrate(lambda _: stored, like, start()))
    assert_same((params, *state[:2]), (stored[0], *stored[1][:2]))
    if not hasattr(then, "values"):
        return assert_same(load(like), stored)
    for report in map(optim.diagnostics, (state, stored[1])):
        assert_same((report.values, report.examples), (then.values, then.examples))
    assert "unmet" in str(then)
    if name in THIRD_RELEASE:
        state = train_on_terms(*with_terms(name), params, state)[1]
    else:
        state = train(MAKERS[name](), params, state)[1]
    report = optim.diagnostics(state)
    assert report.steps == 640 and report.violation < 2e-2


@pytest.mark.parametrize(("release", "names"), [(SECOND, SECOND_RELEASE), (THIRD, MAKERS)])
def test_releases_open_with_orbax(release, names):
    like = {name: blank(name) for name in names}
    with orbax.StandardCheckpointer() as checkpointer:
        opened = optim.migrate(
            functools.partial(checkpointer.restore, release / "orbax"), like, start()
        )
    assert_same(opened, optim.migrate(lambda _: pickled(release), like, start()))


def test_an_old_pickle_needs_no_migration_and_keeps_its_multipliers():
    first = pickle.loads((SAVED / "first_release.pickle").read_bytes())
    (params, old), _ = first["optim_constrain_stochastic"]
    told = old.diagnostics.multipliers._replace(inequality={"norm": jnp.float32(4)})
    old = old._replace(diagnostics=old.diagnostics._replace(multipliers=told))
    update = jax.jit(OPTIMIZERS["constrain_stochastic"]().update)
    report = optim.diagnostics(update(jax.grad(loss)(params), old, params)[1])
    assert report.steps == old.diagnostics.steps + 1
    assert abs(report.multipliers.inequality["norm"] - 4) < 0.5
