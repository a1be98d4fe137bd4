"""Constraints that are held in the mean over minibatches, in one pass and in two."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon
from jaxcon import optim
from tests.optim.minibatches import IN_BALL, adam, constrain, in_ball, normal, one_pass, two_passes
from tests.optim.optimizers import train
from tests.problems import close, distance, lowers_for_cuda_without_callbacks, scan

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(
    "make",
    [constrain(optax.adam(1e-3)), lambda **given: optim.adic(componentwise=True, **given)],
    ids=["constrain", "adic"],
)
def test_curvature_and_noise_in_a_large_model_are_seen(make):
    target = np.full(1000, 1000**-0.5, np.float32)

    def terms(w, key):
        x = jax.random.normal(key, (16, 1000))
        return optim.Terms(distance(w, target) / 2, inequality=jnp.mean((x @ w) ** 2) - 0.1)

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 2000)
    w, state = two_passes(make, terms, jnp.zeros(1000), keys)
    report, excess = optim.diagnostics(state), w @ w - 0.1
    # The optimum is 0.234. At a constant rate, the weights' jitter uses up part of the limit.
    assert excess < 0.002 and distance(w, target) / 2 < 0.32
    assert abs(report.values.inequality - excess) < 3 * report.standard_error < 0.04


def test_a_slack_row_does_not_slow_training():
    def run(stochastic, steps):
        tx = optim.constrain(optax.adam(1e-2), None, lambda w: w - 1, stochastic=stochastic)
        return train(tx, jnp.zeros(()), None, steps, lambda w: (w - 3) ** 2 / 2)[0]

    close(run(True, 60), run(False, 60), rtol=1e-5)
    close(run(True, 1000), 1, atol=1e-2)


def test_one_pass_and_two_take_the_same_steps_to_the_solution():
    batches, make = normal(1500, 32, 3), constrain(adam(1500))
    w, state, _ = one_pass(make, in_ball, jnp.zeros(3), batches)
    close(w, IN_BALL, atol=0.04)
    close(two_passes(make, in_ball, jnp.zeros(3), batches)[0], w, atol=1e-3)
    assert w @ w < 1.02 and w[0] < 0.605 and optim.diagnostics(state).skipped == 0


def test_units_do_not_matter():
    def run(units):
        def terms(w, x):
            found = in_ball(w, x)
            return optim.Terms(units[0] * found.loss, inequality=units[1:] * found.inequality)

        return one_pass(constrain(adam(800)), terms, jnp.ones(3), normal(800, 32, 3))[0]

    found = jax.vmap(run)(10.0 ** jnp.array([[0, 0, 0], [4, -4, 4], [-4, 4, 0], [-4, -4, -4]]))
    close(found, np.tile(found[0], (4, 1)), atol=2e-3)


def test_the_report_is_within_three_standard_errors():
    def run(batches):
        def record(w, state):
            report = optim.diagnostics(state)
            true = jnp.maximum(jnp.maximum(w @ w - 1, w[0] - 0.6), 0)
            return abs(report.violation - true) / report.standard_error, report.standard_error

        return one_pass(constrain(adam(600)), in_ball, jnp.zeros(3), batches, record)[2]

    misses, errors = jax.vmap(run)(normal(60, 600, 32, 3))
    assert np.all(np.mean(misses[:, [100, 300, -1]] <= 3, axis=0) >= 0.95)
    assert np.median(errors[:, -1]) < 0.06  # A quarter of one batch's noise.


def test_a_limit_that_cannot_be_met_is_approached_and_named():
    def terms(w, batch):
        x, limit = batch
        error = jnp.mean((w[0] - 1 + 0.1 * x) ** 2) + 1
        return optim.Terms(w @ w, inequality={"error": error - limit, "other": 0.5 - w[1]})

    def record(w, state):
        return w, optim.diagnostics(state)

    batches = normal(4000, 16), np.repeat(np.float32([0.5, 1.26]), 2000)
    w, _, (path, reports) = one_pass(constrain(adam(4000)), terms, jnp.zeros(2), batches, record)
    close(path[1999, 0], 1, atol=0.05)
    assert reports.unmet.inequality["error"][1999] and not reports.unmet.inequality["other"][1999]
    assert np.isfinite(reports.multipliers.inequality["error"]).all() and reports.skipped[-1] == 0
    close(w, [0.5, 0.5], atol=0.02)
    assert not reports.unmet.inequality["error"][-1]


def test_exact_rows_bounds_and_a_regulariser_hold_beside_terms():
    def terms(w, x):
        return optim.Terms(distance(w, jnp.array([3, 0.2, 2, 4])), inequality=w[0] + x - 1)

    make = constrain(
        adam(1500), equality=lambda w: w[0] - w[2], bounds=(None, 2), regularizer=jaxcon.L1(1.0)
    )
    record = lambda _, state: optim.diagnostics(state).multipliers
    w, state, found = one_pass(make, terms, jnp.zeros(4), 0.1 * normal(1500), record)
    report = optim.diagnostics(state)
    assert w[1] == 0 and w[3] == 2 and abs(w[0] - w[2]) < 1e-5 and 0.97 < w[0] < 1.005
    close([found.equality[-300:].mean(), found.inequality[-1]], [-1, 4], rtol=0.15)
    assert np.isnan(report.values.equality) and not report.unmet.equality


def test_many_rows_in_mixed_units_need_few_probes():
    units = np.float32(10 ** np.linspace(-3, 3, 100))

    def terms(w, noise):
        return optim.Terms(distance(w, 2), inequality=units * (w + 0.1 * noise - 1))

    w, state, _ = one_pass(constrain(adam(1500)), terms, jnp.zeros(100), normal(1500, 100))
    assert np.abs(w - 1).max() < 0.05 and w.mean() < 1  # Half of one batch's noise.
    assert state.memory.averages.unpacked().probes.spent <= 40
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 4000  # A Jacobian has 10,000.


@pytest.mark.parametrize("loss", [None, lambda w: w @ w])
def test_a_loss_that_is_absent_or_starts_at_its_minimum(loss):
    def terms(w, x):
        return optim.Terms(loss and loss(w), equality=w[0] - 1 + x)

    w = one_pass(constrain(adam(1500)), terms, jnp.zeros(2), 0.1 * normal(1500))[0]
    close(w, [1, 0], atol=0.03)


def test_validation_steers_and_is_reported():
    def terms(w, shift):
        return optim.Terms((w - 3) ** 2, inequality=w + shift - 1)

    tx = optim.constrain(adam(1000), terms=terms(0.0, 0.0))

    def step(carry, noise):
        w, state = carry
        found, grads = optim.value_and_grad(terms)(w, state, noise[0])
        updates, state = tx.update(
            grads, state, w, terms=found, validation=terms(w, noise[1] + 0.5)
        )
        return (w + updates, state), None

    start = jnp.zeros(())
    w, state = scan(step, (start, tx.init(start)), 0.1 * normal(1000, 2))[0]
    close([w, optim.diagnostics(state).values.inequality], [0.5, 0], atol=0.04)


def test_a_step_has_one_backward_pass_and_lowers_for_cuda():
    def terms(w, x):
        hidden = jnp.tanh(x @ w)
        return optim.Terms(hidden.mean(), inequality=hidden.mean(0))

    w, x = jnp.ones((4, 100)), jnp.ones((8, 4))
    tx = optim.constrain(optax.adam(1e-2), terms=terms(w, x))

    def step(w, state):
        found, grads = optim.value_and_grad(terms)(w, state, x)
        return tx.update(grads, state, w, terms=found)

    text = jax.jit(step).lower(w, tx.init(w)).as_text()
    assert text.count("dot_general") == 2 and "stablehlo.while" not in text
    assert lowers_for_cuda_without_callbacks(step, w, tx.init(w))


def test_mistakes_are_named():
    w, x = jnp.zeros(3), normal(8, 3)
    tx = optim.constrain(optax.adam(1e-2), terms=in_ball(w, x))
    state, plain = tx.init(w), optim.constrain(optax.adam(1e-2), jnp.sum)
    found, grads = jax.eval_shape(optim.value_and_grad(in_ball), w, state, x)

    def differentiate(terms, state=state):
        return lambda: jax.eval_shape(optim.value_and_grad(terms), w, state, x)

    for message, mistake in {
        "terms=found": lambda: tx.update(w, state, w),
        r"value_and_grad\(": lambda: tx.update(w, state, w, terms=in_ball(w, x)),
        "no example": lambda: plain.update(w, plain.init(w), w, terms=found),
        "has none": lambda: plain.update(w, plain.init(w), w, validation=found),
        "must be a `jaxcon.optim.Terms": lambda: optim.constrain(optax.adam(1), terms=in_ball),
        "holds no constraint": lambda: optim.constrain(optax.adam(1), terms=optim.Terms(1.0)),
        "no minibatch constraint": differentiate(in_ball, plain.init(w)),
        "not a tuple": differentiate(lambda w, x: (w @ w, w)),
        "Take its mean": differentiate(lambda w, x: optim.Terms(w, inequality=w)),
        "must not depend on the batch": differentiate(lambda w, x: optim.Terms(inequality=x @ w)),
        "booleans": differentiate(lambda w, x: optim.Terms(inequality=w[:2] > 0)),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()


def test_diagnostics_go_to_a_logger():
    def terms(w, x):
        return optim.Terms(w @ w, inequality={"pair": w[:2] + x, "many": jnp.full(40, x)})

    state = one_pass(constrain(adam(3)), terms, jnp.ones(3), np.float32([1, 1, 1]))[1]
    violation, _, steps, _ = report = optim.diagnostics(state)
    logged = report.as_dict()
    assert all(np.ndim(value) == 0 for value in logged.values())
    assert logged["violation"] == violation and logged["steps"] == steps == 3
    assert logged["value/inequality/many/max"] == 1 and logged["unmet/inequality/pair/1"]


def test_a_long_run_at_a_constant_rate_keeps_its_mean():
    def terms(w, x):
        return optim.Terms(0.03 * w**2 + (3 * x[1] - 1) * w, inequality=w - 1 + 0.3 * x[0])

    make = constrain(optax.adam(3e-3))
    path = one_pass(make, terms, jnp.zeros(()), normal(100_000, 2), lambda w, _: w)[2]
    assert path[50_000:].std() < 0.4 and abs(path[50_000:].mean() - 1) < 0.05


def test_a_lasting_violation_is_seen_through_noise_that_hides_it_from_fifty_steps():
    def terms(w, noise):
        rows = {"out": 0.25 + w**2 + noise[0], "in": w**2 - 0.05 + noise[1]}
        return optim.Terms((w - 1) ** 2, equality=noise[2] - 0.25, inequality=rows)

    record = lambda _, state: optim.diagnostics(state).unmet
    *_, unmet = one_pass(constrain(adam(1500)), terms, jnp.zeros(()), normal(1500, 3), record)
    assert unmet.inequality["out"][-500:].mean() > 0.8 and unmet.equality[-500:].mean() > 0.8
    assert unmet.inequality["in"][-500:].mean() < 0.05


def below_one(w, noise):
    return optim.Terms((w - 3) ** 2, inequality=w + 0.1 * noise - 1)


def test_multipliers_to_start_from_and_the_gain():
    def run(first, gain):
        make = constrain(optax.sgd(0.05), multipliers=(None, first), gain=gain)
        _, state, path = one_pass(make, below_one, jnp.ones(()), normal(300), lambda w, _: w)
        return jnp.maximum(path - 1, 0).mean(), optim.diagnostics(state).multipliers.inequality

    excess, last = jax.vmap(run)(jnp.array([4.0, 4, 0, 0, 0]), jnp.array([0, 1, 0.3, 1, 3]))
    assert last[0] == 4 and excess[0] < 1e-5 and np.all(np.diff(excess[2:]) < 0)
    assert excess[1] < excess[3] / 5
    for wrong in ({"gain": -1}, {"multipliers": (None, -1.0)}, {"multipliers": (None, [1, 2])}):
        with pytest.raises(ValueError, match=f"`{next(iter(wrong))}` must be"):
            optim.constrain(adam(9), terms=below_one(0.0, 0.0), **wrong).init(jnp.ones(()))


def test_the_lagrangian_takes_terms():
    def make(**given):
        return optim.lagrangian(adam(1500), dual_rate=0.05, penalty=2.0, **given)

    w, state, _ = one_pass(make, below_one, jnp.zeros(()), normal(1500))
    close([w, optim.diagnostics(state).multipliers.inequality / 4], 1, atol=0.04)


def test_a_limit_that_moves_is_followed():
    def terms(w, batch):
        return optim.Terms((w - 3) ** 2, inequality=w + 0.1 * batch[0] - batch[1])

    limits = np.float32(np.r_[np.linspace(2.5, 0.5, 1500), np.full(1000, 2)])
    make, batches = constrain(optax.adam(1e-2)), (normal(2500), limits)
    path = one_pass(make, terms, jnp.zeros(()), batches, lambda w, _: w)[2]
    assert abs(path - limits)[np.r_[800:1500, 2100:2500]].max() < 0.1
