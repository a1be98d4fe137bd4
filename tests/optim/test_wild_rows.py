"""Rows that start far off, jump, are not finite, are concave, or are flat where they hold."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon
from jaxcon import optim
from tests.optim.minibatches import adam, constrain, normal, one_pass, two_passes
from tests.optim.optimizers import train
from tests.problems import close, distance

pytestmark = pytest.mark.usefixtures("float32")
CENTRE = np.float32([2, 2, 2])


def test_a_row_that_starts_at_twenty_thousand_times_its_limit():
    def terms(w, noise):
        row = jnp.exp(w.mean()) * (1 + 0.05 * noise) - np.e
        return optim.Terms(distance(w, CENTRE), inequality=row)

    def record(w, state):
        return w.mean(), optim.diagnostics(state).unmet.inequality

    make = constrain(adam(20_000))
    w, _, (path, unmet) = one_pass(make, terms, jnp.full(3, 11.0), normal(20_000), record)
    close(w, np.ones(3), atol=0.02)
    assert unmet[10:][path[10:] > 1.5].mean() > 0.95


@pytest.mark.parametrize(
    ("make", "jitter"),  # AdaGrad's steps do not fall to zero.
    [(constrain(adam(1500)), 0.04), (functools.partial(optim.adic, componentwise=True), 0.06)],
    ids=["constrain", "adic"],
)
def test_units_exp_and_a_wild_value_change_no_more_than_a_seed_does(make, jitter):
    def run(case, seed):
        keys = jax.random.split(jax.random.key(seed), 4)
        centre = 2 + 0.3 * jax.random.normal(jax.random.key(9), (4,))
        unit = jnp.where(case == 1, 10 ** jax.random.uniform(keys[0], (), None, -6, 6), 1)
        wild = (case == 3) & (jnp.arange(1500) == jax.random.randint(keys[1], (), 0, 1000))

        def terms(w, batch):
            row = w.mean() - 1
            row = jnp.where(case == 2, jnp.expm1(row), row) + 0.1 * batch[0] + 1e8 * batch[1]
            return optim.Terms(distance(w, centre), inequality=unit * row)

        batches = jax.random.normal(keys[2], (1500,)), wild
        return one_pass(make, terms, jnp.zeros(4), batches)[0].mean()

    ends = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(jnp.arange(4), jnp.arange(12))
    assert abs(ends[1:] - ends[0]).max() <= np.ptp(ends[0]) and abs(ends - 1).max() < jitter


def test_a_wild_value_in_two_passes_and_among_examples():
    def terms(w, shift):
        return optim.Terms(distance(w, CENTRE), inequality=w.mean() + shift - 1)

    def each(w, shift):
        return optim.Terms(
            distance(w, CENTRE), inequality=optim.indexed(w + shift - 1, np.arange(3), 3)
        )

    wild, make = np.float32(1e6) * (np.arange(2000) == 1000), constrain(adam(2000))
    close(two_passes(make, terms, jnp.zeros(3), 0.1 * normal(2000) + wild)[0], 1, atol=0.03)
    calm, found = (one_pass(make, each, jnp.zeros(3), shifts)[0] for shifts in (0 * wild, wild))
    close(found, calm, atol=0.03)


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_an_infinite_or_unmeasured_row_is_not_called_held(value):
    def terms(w, shift):
        return optim.Terms(distance(w, CENTRE), inequality=w.mean() + shift - 9)

    shifts = np.float32(np.tile([value, 0 * value if np.isnan(value) else 0], 50))
    report = optim.diagnostics(one_pass(constrain(adam(100)), terms, jnp.zeros(3), shifts)[1])
    assert not report.violation < 1e30 and report.unmet.inequality


@pytest.mark.parametrize("count", [1, 10, 19, 25])
def test_an_exact_row_that_is_nan_from_the_start(count):
    tx = optim.constrain(adam(100), lambda w: jnp.log(w[0] - 1))
    state = train(tx, jnp.zeros(3), steps=count, loss=jnp.sum)[1]
    assert not optim.diagnostics(state).violation < np.inf
    assert not optax.tree.get(state, "violation") < np.inf


def test_a_concave_problem_from_nine_starts():
    def terms(w, _):
        angle = jax.nn.sigmoid(w) * np.pi / 2
        return optim.Terms(jnp.sin(angle), inequality=jnp.cos(angle) - 0.7)

    def run(w):
        return terms(one_pass(constrain(adam(2000, 2e-2)), terms, w, jnp.zeros(2000))[0], 0).loss

    close(jax.jit(jax.vmap(run))(jnp.linspace(-2, 2, 9)), np.full(9, 0.51**0.5), atol=0.01)


def test_a_row_that_is_flat_where_it_holds():
    def terms(w, _):
        return optim.Terms(distance(w, jnp.array([1, 2])), equality=(w[0] * w[1]) ** 2)

    inner = optax.adam(optax.warmup_cosine_decay_schedule(1e-4, 2e-2, 100, 2000))
    w = one_pass(constrain(inner), terms, jnp.zeros(2), jnp.zeros(2000))[0]
    close(w, [0, 2], atol=0.04)
    tx = optim.constrain(inner, lambda w: terms(w, 0).equality)
    close(train(tx, jnp.zeros(2), None, 2000, lambda w: terms(w, 0).loss)[0], [0, 2], atol=1e-3)


def test_an_exact_acyclicity_row_trains_from_zero():
    off, truth = (
        1 - np.eye(20, dtype="f4"),
        np.triu(normal(4, 20, 20) > 0.8, 1) * normal(4, 20, 20, seed=1),
    )
    mixing = np.float32(np.linalg.inv(np.eye(20) - truth - 0.5 * np.sign(truth)))

    def cycles(w):
        more = (w * off) ** 2 / 32
        for _ in range(5):
            more = 2 * more + more @ more
        return jnp.trace(more)

    def run(mixing):
        loss = lambda w: jnp.sum((mixing @ (jnp.eye(20) - w * off)) ** 2) / 2
        inner = optax.adam(
            lambda t: 2e-2 * jnp.minimum(jnp.minimum((t + 1) / 100, 1), (2.5 - t / 2000) ** 2)
        )
        tx = optim.constrain(inner, cycles, regularizer=jaxcon.L1(0.05))
        w = train(tx, jnp.zeros((20, 20)), None, 5000, loss)[0]
        return loss(w) / loss(0 * w), cycles(w)

    losses, left = jax.lax.map(run, mixing)
    assert losses.max() < 0.05 and left.max() < 1e-2


def test_a_multiplier_that_runs_away_is_flagged_and_printed():
    def terms(w, noise):
        rows = {"far": w[0] ** 2 + 1 + 0.01 * noise, "near": w[1] - 1 + 0.01 * noise}
        return optim.Terms(distance(w, CENTRE[:2]), inequality=rows)

    report = optim.diagnostics(one_pass(constrain(adam(3000)), terms, jnp.ones(2), normal(3000))[1])
    assert report.runaway.inequality == {"far": True, "near": False}
    _, header, far, near = map(str.split, str(report).splitlines())
    assert header[-2:] == ["unmet", "runaway"] and far[-2:] == ["True", "True"]
    assert near[0] == "inequality/near" and float(near[1]) > 0


def test_the_table_does_not_call_an_exact_row_held():
    terms = optim.Terms(inequality=0.0)
    tx = optim.constrain(optax.adam(1e-2), lambda w: w @ w + 1, terms=terms)
    _, _, exact, sampled = str(optim.diagnostics(tx.init(jnp.ones(2)))).splitlines()
    assert exact.endswith("exact: see violation") and sampled.split()[-2:] == ["True", "False"]
