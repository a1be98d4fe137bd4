"""Whatever optimizer is inside, a row that never acts leaves its run as it was."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcon import optim
from tests.optim.minibatches import constrain, normal, one_pass
from tests.problems import close, scan

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("ignore:A schedule")]
START = {"w": jnp.asarray(1 + 0.1 * normal(3, 2)), "b": jnp.float32([0.02, 2])}
REFUSED = {"dpsgd": "privacy bound", "lbfgs": "line search"}
SGD = optax.sgd(0.05)
SPECIAL = {
    "dpsgd": lambda: optax.contrib.dpsgd(0.1, 1.0, 1.0, 0),
    "noisy_sgd": lambda: optax.noisy_sgd(0.05, key=0),
    "schedule_free": lambda: optax.contrib.schedule_free(SGD, 0.05),
    "mechanize": lambda: optax.contrib.mechanize(SGD),
    "sam": lambda: optax.contrib.sam(SGD, optax.chain(optax.contrib.normalize(), SGD)),
    "centred": lambda: optax.chain(optax.centralize(), SGD),
    "nonnegative": lambda: optax.chain(SGD, optax.keep_params_nonnegative()),
    "polyak_sgd": optax.polyak_sgd,
}
INNER = {
    name: lambda make=make: make(learning_rate=0.05)
    for module in (optax, optax.contrib)
    for name, make in vars(module).items()
    if inspect.isfunction(make) and not name.startswith(("_", "scale_by"))
    if "learning_rate" in inspect.signature(make).parameters
} | SPECIAL


def loss(params):
    return sum(jnp.sum((leaf + 0.5) ** 2 * jnp.cos(leaf)) + 5 for leaf in params.values())


def slack(params):
    return params["w"].sum() + params["b"].sum() - 1e4


def run(tx, gradient=lambda params, _: (jax.grad(loss)(params), {})):
    def step(carry, _):
        params, state = carry
        grads, more = gradient(params, state)
        if not optax.tree.get_all_with_path(state, "SAMState"):  # It takes no other arguments.
            more |= {"value": loss(params), "obj_fn": loss}
        updates, state = tx.update(grads, state, params, **more)
        return (optax.apply_updates(params, updates), state), None

    return np.hstack(
        [a.ravel() for a in scan(step, (START, tx.init(START)), length=8)[0][0].values()]
    )


def terms(params, noise=0.0):
    return optim.Terms(loss(params), inequality=slack(params) + noise)


def through_terms(params, state):
    found, grads = optim.value_and_grad(terms)(params, state)
    return grads, {"terms": found}


@pytest.mark.parametrize("name", sorted(INNER.keys() - REFUSED))
def test_a_row_that_is_never_active_changes_nothing(name):
    inner = optax.with_extra_args_support(INNER[name]())
    expected = run(inner)
    assert np.isfinite(expected).all()
    close(run(optim.constrain(inner, None, slack)), expected, atol=1e-5)
    close(run(optim.constrain(inner, terms=terms(START)), through_terms), expected, atol=1e-5)


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_go_inside_is_refused_by_name(name):
    line_search = lambda params, _: (params, {"grad": params, "value_fn": loss})
    with pytest.raises(ValueError, match=REFUSED[name]):
        run(optim.constrain(INNER[name](), None, slack), line_search)


def test_the_inner_optimizer_sees_no_probe():
    def watch(gradient, least, params=None):
        return gradient, jnp.minimum(least, optax.tree.norm(gradient))

    def terms(w, noise):
        return optim.Terms(jnp.sum((w - 2) ** 2) + w @ noise, inequality=w.mean() - 1)

    watcher = optax.GradientTransformation(lambda _: jnp.float32(jnp.inf), watch)
    inner = optax.chain(watcher, SPECIAL["sam"]())
    w, state, _ = one_pass(constrain(inner), terms, jnp.zeros(3), 0.1 * normal(600, 3))
    assert state.inner_state[0] > 0 and state.memory.averages.unpacked().probes.spent > 3
    close(w.mean(), 1, atol=0.1)


@pytest.mark.parametrize(
    ("inner", "rate"),
    [(optax.sgd, 0.05), (optax.lion, 0.01), (optax.adafactor, 0.03), (optax.contrib.muon, 0.03)],
)
def test_a_limit_is_held_round_other_optimizers(inner, rate):
    def terms(w, noise):
        return optim.Terms(jnp.sum((w - 2) ** 2), inequality=w.mean() + 0.05 * noise - 1)

    make = constrain(inner(optax.cosine_decay_schedule(rate, 1500)))
    close(one_pass(make, terms, START["w"] / 2, normal(1500))[0], np.ones((3, 2)), atol=0.03)
