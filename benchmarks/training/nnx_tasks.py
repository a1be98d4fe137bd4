"""Flax NNX networks under minibatch constraints, as their users write them."""

import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from benchmarks.training import data
from benchmarks.training.minibatch_methods import Scores, Task, warm_cosine
from jaxcon.optim import Terms

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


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

    return Task(start, draw, terms, inner, 1e-2, score, 0.02 * cap, cap, 1500)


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

    return Task(start, draw, terms, optax.adam, 3e-3, score, 0.02 * limit, limit, 3000)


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
        lambda _: (reference, rest), draw, terms, inner, 3e-3, score, 0.02 * limit, limit, 1000
    )
