"""Networks under minibatch constraints, as their users write them."""

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from benchmarks.training import classifiers, data
from benchmarks.training.loop import initial, network
from jaxcon import optim
from jaxcon.optim import Terms

Scores = dict[str, jax.Array]
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


@dataclass(frozen=True)
class Task:
    start: Callable[[int], tuple[Any, Any]]  # From a seed, the parameters and the model's state.
    draw: Callable[[np.random.Generator], Any]
    terms: Callable[[Any, Any, Any], Terms]  # Its `aux` is the model's next state.
    inner: Callable[[optax.Schedule], optax.GradientTransformation]
    rate: float
    score: Callable[[Any, Any], Scores]  # "loss" and "excess" on the whole training set, and more.
    tolerance: float  # The excess that counts as feasible.
    seconds: float
    dual_rate: float  # The middle of the rivals' grid.


def warm_cosine(peak: float, share: jax.Array) -> optax.Schedule:
    """The rate when this share of a run is done: 5% of warm-up, then a cosine."""
    return lambda _: peak * jnp.minimum(share / 0.05 + 0.01, 1) * (1 + jnp.cos(jnp.pi * share)) / 2


@functools.cache
def digits() -> tuple[np.ndarray, np.ndarray]:
    """MNIST, shuffled, at 14 × 14."""
    images, labels = data.mnist()
    order = np.random.default_rng(0).permutation(len(labels))
    return images[order].reshape(-1, 14, 2, 14, 2).mean((2, 4)), labels[order]


def class_means(losses: jax.Array, labels: jax.Array) -> jax.Array:
    """NaN for a class that is absent."""
    member = jax.nn.one_hot(labels, 10)
    counts = member.sum(0)
    return jnp.where(counts > 0, losses @ member / jnp.maximum(counts, 1), jnp.nan)


class CNN(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.conv1 = nnx.Conv(1, 8, (3, 3), 2, rngs=rngs)
        self.norm1 = nnx.BatchNorm(8, momentum=0.9, rngs=rngs)
        self.conv2 = nnx.Conv(8, 16, (3, 3), 2, rngs=rngs)
        self.norm2 = nnx.BatchNorm(16, momentum=0.9, rngs=rngs)
        self.drop, self.head = nnx.Dropout(0.5, rngs=rngs), nnx.Linear(256, 10, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        x = nnx.relu(self.norm1(self.conv1(x[..., None])))
        x = nnx.relu(self.norm2(self.conv2(x)))
        return self.head(self.drop(x.reshape(len(x), -1)))


def _functional(kind: Callable[[nnx.Rngs], nnx.Module]) -> tuple[Callable, Callable]:
    """A function from a seed to (parameters, state), and one from those to the model."""
    graph = nnx.graphdef(nnx.eval_shape(lambda: kind(nnx.Rngs(0))))
    start = jax.jit(
        lambda seed: nnx.split(kind(nnx.Rngs(jax.random.key(seed))), nnx.Param, ...)[1:]
    )
    return start, functools.partial(nnx.merge, graph, copy=True)


def class_caps(cap: float = 0.25) -> Task:
    """A CNN with BatchNorm and dropout on imbalanced digits, with a cap on each class's loss."""
    (images, labels), (start, build) = digits(), _functional(CNN)
    sizes = np.geomspace(400, 16, 10).round().astype(int)  # The rarest misses 45% of batches.
    train = np.concatenate([np.flatnonzero(labels == k)[: sizes[k]] for k in range(10)])
    test = np.concatenate([np.flatnonzero(labels == k)[400:] for k in range(10)])

    def draw(random: np.random.Generator) -> Any:
        chosen = random.choice(train, 64)
        return images[chosen], labels[chosen]

    def terms(params: Any, rest: Any, batch: Any) -> Terms:
        model = build(params, rest)
        losses = cross_entropy(model(batch[0]), batch[1])
        rest = nnx.state(model, nnx.Not(nnx.Param))
        return Terms(losses.mean(), inequality=class_means(losses, batch[1]) - cap, aux=rest)

    def score(params: Any, rest: Any) -> Scores:
        def once(rest: Any, _: None) -> Any:  # In training mode, as it is constrained.
            found = terms(params, rest, (images[train], labels[train]))
            return found.aux, (found.loss, found.inequality)

        losses, rows = jax.lax.scan(once, rest, length=16)[1]
        model = build(params, rest)
        model.eval()
        right = model(images[test]).argmax(1) == labels[test]
        return {"loss": losses.mean(), "excess": rows.mean(0).max(), "accuracy": right.mean()}

    def inner(rate: optax.Schedule) -> optax.GradientTransformation:
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate, weight_decay=0.1))

    return Task(start, draw, terms, inner, 1e-2, score, 0.02 * cap, 3.0, 3e-3)


class VAE(nnx.Module):
    latent = 16

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.e1, self.e2 = nnx.Linear(196, 128, rngs=rngs), nnx.Linear(128, 32, rngs=rngs)
        self.d1, self.d2 = nnx.Linear(16, 128, rngs=rngs), nnx.Linear(128, 196, rngs=rngs)

    def __call__(self, x: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean, log_variance = jnp.split(self.e2(nnx.relu(self.e1(x))), 2, -1)
        logits = self.d2(nnx.relu(self.d1(mean + jnp.exp(log_variance / 2) * noise)))
        divergence = (mean**2 + jnp.exp(log_variance) - 1 - log_variance).sum(-1).mean() / 2
        return divergence, optax.sigmoid_binary_cross_entropy(logits, x).sum(-1).mean()


def vae(limit: float = 30.0) -> Task:
    """The least KL divergence at a reconstruction error of `limit` nats, as in GECO."""
    images = (digits()[0][:4000].reshape(-1, 196) > 0.5).astype(np.float32)
    start, build = _functional(VAE)

    def draw(random: np.random.Generator) -> Any:
        noise = random.standard_normal((64, VAE.latent), np.float32)
        return images[random.integers(len(images), size=64)], noise

    def terms(params: Any, rest: Any, batch: Any) -> Terms:
        divergence, error = build(params, rest)(*batch)
        return Terms(divergence, inequality=error - limit, aux=rest)

    def score(params: Any, rest: Any) -> Scores:
        noise = np.random.default_rng(0).standard_normal((4, len(images), VAE.latent), np.float32)
        found = terms(params, rest, (images, noise))
        return {"loss": found.loss, "excess": found.inequality}

    return Task(start, draw, terms, optax.adam, 3e-3, score, 0.02 * limit, 3.0, 1e-4)


_ALPHABET, _LENGTH, _WIDTH = ' abcdefghijklmnopqrstuvwxyz.,"()-', 32, 48


class Transformer(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Embed(len(_ALPHABET), _WIDTH, rngs=rngs)
        self.place = nnx.Embed(_LENGTH, _WIDTH, rngs=rngs)
        self.attend = nnx.MultiHeadAttention(2, _WIDTH, decode=False, rngs=rngs)
        self.up = nnx.Linear(_WIDTH, 4 * _WIDTH, rngs=rngs)
        self.down = nnx.Linear(4 * _WIDTH, _WIDTH, rngs=rngs)
        self.norm1, self.norm2 = nnx.RMSNorm(_WIDTH, rngs=rngs), nnx.RMSNorm(_WIDTH, rngs=rngs)
        self.head = nnx.Linear(_WIDTH, len(_ALPHABET), rngs=rngs)

    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = self.embed(tokens) + self.place.embedding[...]
        x += self.attend(self.norm1(x), mask=nnx.make_causal_mask(tokens))
        x += self.down(nnx.relu(self.up(self.norm2(x))))
        return jax.nn.log_softmax(self.head(x))


def _windows(text: str) -> Callable[[np.random.Generator, int], np.ndarray]:
    kept = (_ALPHABET.find(letter) for letter in " ".join(text.lower().split()))
    codes = np.array([code for code in kept if code >= 0], np.int32)
    return lambda random, count: codes[
        random.integers(len(codes) - _LENGTH - 1, size=(count, 1)) + np.arange(_LENGTH + 1)
    ]


def kl_limit(limit: float = 0.1) -> Task:
    """A transformer of Python's manual, tuned to scikit-learn's texts within a KL divergence."""
    (start, build), package = _functional(Transformer), importlib.util.find_spec("sklearn")
    if package is None or package.origin is None:
        raise ImportError("This text comes with scikit-learn: `pip install scikit-learn`.")
    pages = sorted(Path(package.origin).parent.glob("datasets/descr/*.rst"))[2:]
    windows = _windows(" ".join(page.read_text(encoding="utf-8") for page in pages))

    def inner(rate: optax.Schedule) -> optax.GradientTransformation:
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate))

    def surprise(log_p: jax.Array, tokens: jax.Array) -> jax.Array:
        return -jnp.mean(jnp.sum(log_p * jax.nn.one_hot(tokens[:, 1:], len(_ALPHABET)), -1))

    def pretrain(carry: Any, batch: Any) -> Any:
        (params, state), (tokens, share) = carry, batch
        gradient = jax.grad(lambda p: surprise(build(p)(tokens[:, :-1]), tokens))(params)
        updates, state = inner(warm_cosine(1e-2, share)).update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    manual = _windows(" ".join(topics.values()))(np.random.default_rng(0), 2500 * 8)
    batches = manual.reshape(2500, 8, -1), np.arange(2500, dtype=np.float32) / 2500
    first, rest = start(0)
    reference = jax.lax.scan(pretrain, (first, inner(lambda _: 0.0).init(first)), batches)[0][0]

    def terms(params: Any, rest: Any, tokens: Any) -> Terms:
        log_p, log_q = (build(weights)(tokens[:, :-1]) for weights in (params, reference))
        divergence = jnp.mean(jnp.sum(jnp.exp(log_q) * (log_q - log_p), -1))
        return Terms(surprise(log_p, tokens), inequality=divergence - limit, aux=rest)

    def score(params: Any, rest: Any) -> Scores:
        found = terms(params, rest, windows(np.random.default_rng(7), 4096))
        return {"loss": found.loss, "excess": found.inequality}

    draw = functools.partial(windows, count=8)
    return Task(
        lambda _: (reference, rest), draw, terms, inner, 3e-3, score, 0.02 * limit, 4.0, 0.1
    )


def adult(terms_of: Callable[[jax.Array, Any], Terms], tolerance: float, dual_rate: float) -> Task:
    """An MLP on 36,000 people of the Adult data. `terms_of` takes its logits and the batch."""
    train, test = zip(*(np.split(column, [36_000]) for column in data.adult()), strict=True)

    def logits(params: Any, batch: Any) -> jax.Array:
        return network(params, batch[0], jax.nn.relu)[:, 0]

    def draw(random: np.random.Generator) -> Any:
        chosen = random.integers(36_000, size=256)
        return [column[chosen] for column in train]

    def terms(params: Any, _: None, batch: Any) -> Terms:
        return terms_of(logits(params, batch), batch)

    def score(params: Any, _: None) -> Scores:
        found, right = terms(params, None, train), (logits(params, test) > 0) == test[1]
        return {"loss": found.loss, "excess": found.inequality.max(), "accuracy": right.mean()}

    def start(seed: int) -> tuple[Any, None]:
        return initial(jax.random.key(seed), (train[0].shape[1], 64, 32, 1)), None

    return Task(start, draw, terms, optax.adam, 3e-3, score, tolerance, 2.0, dual_rate)


def _log_loss(logits: jax.Array, batch: Any) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(logits, batch[1]).mean()


def score_gaps(equalised_odds: bool, logits: jax.Array, batch: Any) -> Terms:
    return Terms(
        _log_loss(logits, batch), inequality=classifiers.gaps(logits, batch, equalised_odds)
    )


def most_recall(logits: jax.Array, batch: Any) -> Terms:
    """The least share of missed positives, at a false-positive rate of at most 5%."""
    rate = optim.false_positive_rate(logits, batch[1])
    return Terms(1 - optim.recall(logits, batch[1]), inequality=rate - 0.05)


def hard_parity(logits: jax.Array, batch: Any) -> Terms:
    """The sexes' rates of positive decisions differ by at most 0.02."""
    gap = optim.group_gap(optim.decisions(logits), batch[2])
    return Terms(_log_loss(logits, batch), inequality=jnp.stack([gap, -gap]) - 0.02)


TASKS: dict[str, Callable[[], Task]] = {
    "class_caps": class_caps,
    "kl_limit": kl_limit,
    "vae": vae,
    "parity": lambda: adult(functools.partial(score_gaps, False), 3e-3, 0.03),
    "odds": lambda: adult(functools.partial(score_gaps, True), 3e-3, 0.03),
    "recall": lambda: adult(most_recall, 5e-3, 0.03),
    "hard_parity": lambda: adult(hard_parity, 2e-3, 0.03),
}
