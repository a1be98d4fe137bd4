"""Tasks that run in milliseconds: a few weights with noisy rows, and small networks on digits."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.training.loop import initial, network
from benchmarks.training.minibatch_methods import Task, judged
from benchmarks.training.nnx_tasks import class_means, cross_entropy, digits
from jaxcon import optim
from jaxcon.optim import Terms

_STEPS, _BATCH, _DIGITS = 2000, 32, 2000


def _toy(
    terms: Callable[[jax.Array, jax.Array, jax.Array], Terms],
    first: Any,
    limit: Any = 1.0,
    rate: float = 3e-2,
    noises: int = 1,
) -> Task:
    """`terms(w, noise, step)` is linear in the standard normal noise, so zero gives its mean."""

    def counting(w: jax.Array, step: jax.Array, noise: jax.Array) -> Terms:
        found = terms(w, noise, step)
        return Terms(found.loss, equality=found.equality, inequality=found.inequality, aux=step + 1)

    def draw(random: np.random.Generator) -> np.ndarray:
        return random.standard_normal(noises, np.float32)

    def start(_: int) -> Any:
        return jnp.asarray(first, jnp.float32), jnp.zeros(())

    return judged(start, draw, counting, optax.adam, rate, _STEPS, np.zeros(noises, "f4"), limit)


def _squares(w: jax.Array, centre: Any) -> jax.Array:
    return jnp.sum((w - jnp.asarray(centre, jnp.float32)) ** 2)


def ball() -> Task:
    def terms(w: jax.Array, x: jax.Array, _: Any) -> Terms:
        rows = jnp.stack([w @ w * (1 + 0.25 * x[0]) - 1, w[0] + 0.04 * x[1] - 0.6])
        return Terms(_squares(w, [2, 1, -1]) + 0.5 * w @ x[2:], inequality=rows)

    return _toy(terms, np.zeros(3), np.array([1, 0.6]), noises=5)


def far_start() -> Task:
    """The row starts 20,000 times over its limit, as a perplexity does."""

    def terms(w: jax.Array, x: jax.Array, _: Any) -> Terms:
        return Terms(_squares(w, 2), inequality=jnp.exp(w.mean()) * (1 + 0.05 * x[0]) - np.e)

    return _toy(terms, np.full(3, 11), np.e, 5e-2)


def spike() -> Task:
    def terms(w: jax.Array, x: jax.Array, step: jax.Array) -> Terms:
        return Terms(_squares(w, 2), inequality=w.mean() + 0.1 * x[0] - 1 + 1e6 * (step == 700))

    return _toy(terms, np.zeros(3))


def concave() -> Task:
    """No fixed multiplier has a minimum at the solution."""

    def terms(w: jax.Array, x: jax.Array, _: Any) -> Terms:
        angle = jax.nn.sigmoid(w) * np.pi / 2
        return Terms(jnp.sin(angle), inequality=jnp.cos(angle) - 0.7 + 0.01 * x[0])

    return _toy(terms, -1.5, 0.7, 2e-2)


def nearly_linear() -> Task:
    def terms(w: jax.Array, x: jax.Array, _: Any) -> Terms:
        return Terms(2 + 0.03 * w**2 + (x[1] - 1) * w, inequality=w - 1 + 0.3 * x[0])

    return _toy(terms, 0.0, rate=1e-2, noises=2)


def coupled() -> Task:
    """Nine equalities on twelve weights, whose normals are far from orthogonal."""
    random = np.random.default_rng(0)
    normals = np.float32(random.normal(size=(9, 12)) + random.normal(size=12)) / 12**0.5
    centre = random.normal(size=12)

    def terms(w: jax.Array, x: jax.Array, _: Any) -> Terms:
        loss = _squares(w, centre) + 0.3 * w @ x[9:]
        return Terms(loss, equality=normals @ w - 1 + 0.1 * x[:9])

    return _toy(terms, np.zeros(12), noises=21)


def moving_limit() -> Task:
    """The limit falls from 3 to 1 in the first half, and jumps from there to 1.5."""

    def terms(w: jax.Array, x: jax.Array, step: jax.Array) -> Terms:
        limit = jnp.where(step < 0.6 * _STEPS, jnp.maximum(3 - 4 * step / _STEPS, 1), 1.5)
        return Terms(_squares(w, 1.2) + 0.2 * w @ x[1:], inequality=w @ w - limit + 0.1 * x[0])

    return _toy(terms, np.zeros(4), 1.5, noises=5)


def many_rows() -> Task:
    """Forty rows of different slopes, more than there are probes for."""
    slopes = np.geomspace(0.3, 3, 40, dtype=np.float32)

    def terms(w: jax.Array, x: jax.Array, _: Any) -> Terms:
        return Terms(_squares(w, np.linspace(0.5, 3, 40)), inequality=slopes * (w + 0.1 * x - 1))

    return _toy(terms, np.zeros(40), slopes, noises=40)


def portfolio() -> Task:
    """The least shortfall from the best return, under a cap on the variance."""
    risks = np.geomspace(0.05, 0.4, 10, dtype=np.float32)
    returns = 0.02 + 0.3 * risks

    def terms(w: jax.Array, x: jax.Array, _: Any) -> Terms:
        shares = jax.nn.softmax(w)
        variance = jnp.sum((shares * risks) ** 2) * (1 + 0.3 * x[0])
        return Terms(0.15 - shares @ (returns + 0.2 * risks * x[1:]), inequality=variance - 0.01)

    return _toy(terms, np.zeros(10), 0.01, noises=11)


def rare_cost() -> Task:
    """A cost that is zero on all but one batch in thirty."""

    def terms(w: jax.Array, rest: None, happens: jax.Array) -> Terms:
        return Terms(1 + (w - 2) ** 2, inequality=jax.nn.softplus(w) * happens - 1)

    def draw(random: np.random.Generator) -> np.ndarray:
        return np.float32(30 * (random.random() < 1 / 30))

    start = lambda _: (jnp.zeros(()), None)  # noqa: E731
    return judged(start, draw, terms, optax.adam, 1e-2, _STEPS, np.float32(1), 1.0)


@functools.cache
def _coarse_digits() -> tuple[jax.Array, jax.Array]:
    images, labels = (column[:_DIGITS] for column in digits())
    coarse = images.reshape(-1, 7, 2, 7, 2).mean((2, 4)).reshape(-1, 49)
    return jnp.asarray(3 * (coarse - coarse.mean(0))), jnp.asarray(labels)


def _on_digits(
    terms: Callable[[Any, jax.Array, jax.Array], Terms],
    start: Callable[[jax.Array], Any],
    limit: float,
    inner: Callable[..., Any] = optax.adam,
    rate: float = 1e-2,
    steps: int = 1500,
) -> Task:
    images, labels = _coarse_digits()
    return judged(
        lambda seed: (start(jax.random.key(seed)), None),
        lambda random: random.integers(_DIGITS, size=_BATCH, dtype=np.int32),
        lambda params, _, at: terms(params, images[at], labels[at]),
        inner,
        rate,
        steps,
        np.arange(_DIGITS),
        limit,
    )


def _mlp(outputs: int = 10, hidden: int = 16) -> Callable[[jax.Array], Any]:
    return lambda key: initial(key, (49, hidden, outputs))


def _losses(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return cross_entropy(network(params, x, jax.nn.relu), y)


def _weight_decay(params: Any) -> jax.Array:
    return sum(jnp.sum(layer["w"] ** 2) for layer in params)


def small_caps() -> Task:
    def terms(params: Any, x: jax.Array, y: jax.Array) -> Terms:
        each = _losses(params, x, y)
        loss = each.mean() + 5e-3 * _weight_decay(params)
        return Terms(loss, inequality=class_means(each, y) - 0.45)

    return _on_digits(terms, _mlp(), 0.45)


def perplexity() -> Task:
    """The smallest weights at a mean perplexity of 1.8, over texts of 16 digits."""

    def terms(params: Any, x: jax.Array, y: jax.Array) -> Terms:
        of_texts = jnp.exp(_losses(params, x, y).reshape(-1, 16).mean(1))
        return Terms(_weight_decay(params), inequality=of_texts.mean() - 1.8)

    return _on_digits(terms, _mlp(), 1.8)


def sparse_code() -> Task:
    """The least mean activation of an autoencoder, at a limit on its error."""

    def terms(params: Any, x: jax.Array, _: jax.Array) -> Terms:
        code = jax.nn.softplus(network(params[:1], x))
        decoder = params[1]["w"] / jnp.linalg.norm(params[1]["w"], axis=1, keepdims=True)
        error = jnp.mean((code @ decoder + params[1]["b"] - x) ** 2)
        return Terms(code.mean(), inequality=error - 0.08)

    return _on_digits(terms, _mlp(49), 0.08)


def gates() -> Task:
    """A classifier that may keep a fifth of its inputs. The row reads no batch."""

    def terms(params: Any, x: jax.Array, y: jax.Array) -> Terms:
        open_ = jax.nn.sigmoid(3 * params["gates"])
        loss = _losses(params["net"], x * open_, y).mean() + 2e-3 * _weight_decay(params["net"])
        return Terms(loss, inequality=open_.mean() - 0.2)

    return _on_digits(terms, lambda key: {"net": _mlp()(key), "gates": jnp.ones(49)}, 0.2)


def bit_widths() -> Task:
    """Each hidden unit has learned bits, three on average, and is rounded to them."""

    def terms(params: Any, x: jax.Array, y: jax.Array) -> Terms:
        bits = 8 * jax.nn.sigmoid(params["bits"])
        hidden, spacing = jnp.tanh(network(params["net"][:1], x)), 2 ** (2 - bits)
        error = jax.lax.stop_gradient(jnp.round(hidden / spacing) - hidden / spacing)
        logits = network(params["net"][1:], hidden + spacing * error)
        return Terms(cross_entropy(logits, y).mean(), inequality=bits.mean() - 3)

    return _on_digits(terms, lambda key: {"net": _mlp(hidden=8)(key), "bits": jnp.ones(8)}, 3.0)


def router(kind: str) -> Task:
    """Six linear experts. Each gets its share of the tokens, or at most 1.2 times that."""
    limit = {"equality": 1.0, "inequality": 1.2}[kind]

    def terms(params: Any, x: jax.Array, y: jax.Array) -> Terms:
        hidden = jnp.tanh(network(params[0], x))
        soft = jax.nn.softmax(network(params[1], hidden))
        chosen = jax.nn.one_hot(soft.argmax(1), 6)
        outputs = network(params[2], hidden).reshape(-1, 6, 10) * (chosen * soft)[..., None]
        load = optim.surrogate(6 * chosen.mean(0), 6 * soft.mean(0))
        return Terms(cross_entropy(outputs.sum(1), y).mean(), **{kind: load - limit})

    def start(key: jax.Array) -> Any:
        return list(map(initial, jax.random.split(key, 3), [(49, 6), (6, 6), (6, 60)]))

    return _on_digits(terms, start, limit)


def fine_tuning(forgets: bool) -> Task:
    """A trained model forgets a digit, or learns shifted labels for it, at a cost to the others.

    The run starts inside the limit: on the other digits' loss, or on the KL divergence.
    """
    images, labels = _coarse_digits()
    adam = optax.adam(optax.cosine_decay_schedule(2e-2, 300))

    def step(carry: Any, _: None) -> Any:
        gradient = jax.grad(lambda p: _losses(p, images, labels).mean() + 1e-3 * _weight_decay(p))
        updates, state = adam.update(gradient(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    first = _mlp()(jax.random.key(0))
    trained = jax.lax.scan(step, (first, adam.init(first)), length=300)[0][0]
    before = float(jnp.mean(_losses(trained, images, labels) * (labels != 3)))

    def terms(params: Any, x: jax.Array, y: jax.Array) -> Terms:
        log_p, log_q = (jax.nn.log_softmax(network(p, x, jax.nn.relu)) for p in (params, trained))
        if forgets:
            kept = jnp.mean(cross_entropy(log_p, y) * (y != 3))
            return Terms(-10 * jnp.mean(log_p.mean(1) * (y == 3)), inequality=kept - before - 0.05)
        divergence = jnp.mean(jnp.sum(jnp.exp(log_q) * (log_q - log_p), 1))
        loss = cross_entropy(log_p, jnp.where(y < 3, (y + 1) % 3, y)).mean()
        return Terms(loss, inequality=divergence - 0.1)

    return _on_digits(
        terms, lambda _: trained, before + 0.05 if forgets else 0.1, rate=3e-3, steps=600
    )


def equal_scores(inner: Callable[..., Any], rate: float) -> Task:
    """Is a digit 5 or more? Those that are round score nearly as the others do, on average."""

    def terms(params: Any, x: jax.Array, y: jax.Array) -> Terms:
        logits = network(params, x, jax.nn.relu)[:, 0]
        gap = optim.group_gap(jax.nn.sigmoid(logits), jnp.isin(y, jnp.array([0, 6, 8, 9])))
        loss = optax.sigmoid_binary_cross_entropy(logits, y >= 5).mean()
        return Terms(loss + 1e-3 * _weight_decay(params), inequality=jnp.stack([gap, -gap]) - 0.1)

    return _on_digits(terms, _mlp(1), 0.1, inner, rate)


def rare_alarms(inner: Callable[..., Any], rate: float) -> Task:
    """The least loss on odd digits, with that on even ones capped."""

    def terms(params: Any, x: jax.Array, y: jax.Array) -> Terms:
        logits, odd = network(params, x, jax.nn.relu)[:, 0], y % 2
        missed, alarms = jax.nn.softplus(-logits) * odd, jax.nn.softplus(logits) * (1 - odd)
        return Terms(missed.mean() + 3e-3 * _weight_decay(params), inequality=alarms.mean() - 0.03)

    return _on_digits(terms, _mlp(1), 0.03, inner, rate)
