"""Four tasks from the literature, each with the method that its field uses in place of jaxcon."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness import sized
from benchmarks.training.minibatch_methods import Rival, Scores, Task
from benchmarks.training.nnx_tasks import cross_entropy, digits
from jaxcon import optim
from jaxcon.optim import Terms


def _flat_digits() -> tuple[jax.Array, jax.Array]:
    return jnp.asarray(digits()[0].reshape(-1, 196)), jnp.asarray(digits()[1])


def l0_density(budget: float = 0.15) -> Task:
    """Hard-concrete gates under a density budget for each layer (Gallego-Posada et al., 2022)."""
    (images, labels), sizes = _flat_digits(), (196, 64, 64, 10)

    def start(seed: int) -> Any:
        shapes = list(zip(sizes, sizes[1:], strict=False))
        keys = jax.random.split(jax.random.key(seed), 3)
        net = [
            (jax.random.normal(key, shape) * (2 / shape[0]) ** 0.5, jnp.zeros(shape[1]))
            for key, shape in zip(keys, shapes, strict=True)
        ]
        return {"net": net, "gates": [jnp.full(size, 2.0) for size in sizes[:3]]}, None

    def draw(random: np.random.Generator) -> Any:
        noises = [random.logistic(size=size).astype(np.float32) for size in sizes[:3]]
        return random.integers(4000, size=64, dtype=np.int32), noises

    def terms(params: Any, _: None, batch: Any) -> Terms:
        x = images[batch[0]]
        layers = zip(params["net"], params["gates"], batch[1], strict=True)
        for depth, ((weights, bias), odds, noise) in enumerate(layers):
            gate = jnp.clip(1.2 * jax.nn.sigmoid(1.5 * (odds + noise)) - 0.1, 0, 1)
            x = ((jax.nn.relu(x) if depth else x) * gate) @ weights + bias
        densities = [jax.nn.sigmoid(odds + 2 / 3 * np.log(11)).mean() for odds in params["gates"]]
        loss = cross_entropy(x, labels[batch[0]]).mean()
        return Terms(loss, inequality=jnp.stack(densities) - budget)

    random = np.random.default_rng(99)
    many = jax.tree.map(lambda *rows: np.stack(rows), *(draw(random) for _ in range(600)))

    def score(params: Any, _: None) -> Scores:
        found = jax.lax.map(lambda batch: terms(params, None, batch), many)
        return {"loss": found.loss.mean(), "excess": found.inequality.max()}

    def inner(rate: optax.Schedule) -> optax.GradientTransformation:
        groups = {"net": optax.adam(rate), "gates": optax.adam(lambda step: 10 * rate(step))}
        return optax.partition(groups, {"net": "net", "gates": "gates"})

    def restarts(duals: Any, rows: jax.Array, _: Any, gains: jax.Array) -> Any:
        integral = jnp.maximum(duals[0] + gains[0] * rows, 0)
        integral = jnp.where((rows <= 0) & (gains[2] > 0), 0, integral)
        return jnp.maximum(integral + gains[1] * rows, 0), (integral, duals[1])

    grid = [(rate, 0, 1) for rate in (0.03, 0.1, 0.3)] + [(0.1, 0, 0), (0.03, 10, 0), (0.05, 10, 0)]
    own = Rival("dual restarts", restarts, grid)
    return Task(start, draw, terms, inner, 3e-3, score, 0.02 * budget, budget, 2000, own)


def moe_balance(limit: float = 1.1, experts: int = 8) -> Task:
    """A top-1 mixture of experts, none of which may get over `limit` times its share of tokens."""
    images, labels = _flat_digits()

    def start(seed: int) -> Any:
        shapes = [(196, 16), (16, experts), (experts, 16, 4), (experts, 4, 10)]
        pairs = zip(jax.random.split(jax.random.key(seed), 4), shapes, strict=True)
        return [jax.random.normal(key, shape) / shape[-2] ** 0.5 for key, shape in pairs], None

    def terms(params: Any, _: None, at: Any) -> Terms:
        embed, router, up, down = params
        tokens = jnp.tanh(images[at] @ embed)
        soft = jax.nn.softmax(tokens @ router)
        chosen = jax.nn.one_hot(soft.argmax(1), experts)
        hidden = jax.nn.gelu(jnp.einsum("bd,edh->beh", tokens, up)) * (chosen * soft)[..., None]
        loss = cross_entropy(jnp.einsum("beh,eho->bo", hidden, down), labels[at]).mean()
        load = optim.surrogate(experts * chosen.mean(0), experts * soft.mean(0))
        return Terms(loss, inequality=load - limit)

    def score(params: Any, _: None) -> Scores:
        found = terms(params, None, slice(None))
        return {"loss": found.loss, "excess": found.inequality.max()}

    def auxiliary(duals: Any, rows: jax.Array, _: Any, gains: jax.Array) -> Any:
        """The gradient of Switch Transformer's loss, α · mean(load · soft load)."""
        return gains[0] * (rows + limit) / experts, duals

    def draw(random: np.random.Generator) -> Any:
        return random.integers(5000, size=128, dtype=np.int32)

    own = Rival("auxiliary loss", auxiliary, [(alpha, 0, 0) for alpha in (0.01, 0.1, 0.3, 1.0)])
    return Task(start, draw, terms, optax.adam, 3e-3, score, 0.01, limit, 2000, own)


def notears_dag(nodes: int = 20) -> Task:
    """A linear DAG from W = 0, under Zheng et al.'s h(W) = tr exp(W∘W) − d = 0.

    h has no gradient where it is zero, so no multiplier exists.
    """
    off = 1 - np.eye(nodes, dtype=np.float32)

    def start(seed: int) -> Any:
        random, shape = np.random.default_rng(seed), (nodes, nodes)
        edges = np.triu(random.random(shape) < 4 / (nodes - 1), 1)
        truth = edges * random.uniform(0.5, 2, shape) * random.choice([-1, 1], shape)
        samples = random.normal(size=(1000, nodes)) @ np.linalg.inv(np.eye(nodes) - truth)
        return jnp.zeros(shape), jnp.asarray(np.cov(samples.T), jnp.float32)

    def terms(w: jax.Array, covariance: jax.Array, _: Any) -> Terms:
        rest, more = jnp.eye(nodes) - w * off, (w * off) ** 2 / 32
        for _ in range(5):  # (I + A / 32)³² − I, by squaring, with no cancellation.
            more = 2 * more + more @ more
        loss = jnp.sum(rest * (covariance @ rest)) / 2 + 0.05 * jnp.abs(w).sum()
        return Terms(loss, equality=jnp.trace(more), aux=covariance)

    def score(w: jax.Array, covariance: jax.Array) -> Scores:
        found = terms(w, covariance, None)
        return {"loss": found.loss, "excess": found.equality}

    def augmented(duals: Any, rows: jax.Array, step: jax.Array, gains: jax.Array) -> Any:
        penalty = gains[0] ** (step // 250)
        return duals[0] + penalty * rows, (
            duals[0] + (step % 250 == 249) * penalty * rows,
            duals[1],
        )

    own = Rival("augmented Lagrangian", augmented, [(k, 0, 0) for k in (1.5, 1.8, 2, 2.3, 3)])
    return Task(
        start, lambda _: np.float32(0), terms, optax.adam, 2e-2, score, 5e-4, 1.0, 5000, own
    )


def unlearning(slack: float = 0.03) -> Task:
    """A trained MLP forgets the digit 3, while its loss on the others may rise by `slack`."""
    images, labels = _flat_digits()
    forgotten, kept = np.flatnonzero(labels == 3), np.flatnonzero(labels != 3)

    def logits(params: Any, at: Any) -> jax.Array:
        return jax.nn.relu(images[at] @ params[0] + params[1]) @ params[2]

    def retain(params: Any, at: Any) -> jax.Array:
        return cross_entropy(logits(params, at), labels[at]).mean()

    def pretrain(carry: Any, at: jax.Array) -> Any:
        updates, state = adam.update(jax.grad(retain)(carry[0], at), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    random, adam = np.random.default_rng(0), optax.adam(optax.cosine_decay_schedule(5e-3, 2000))
    first = [random.normal(size=(196, 64)) / 14, np.zeros(64), random.normal(size=(64, 10)) / 8]
    first = [jnp.asarray(leaf, jnp.float32) for leaf in first]
    batches = random.integers(5000, size=(sized(2000, 2), 64))
    trained = jax.lax.scan(pretrain, (first, adam.init(first)), batches)[0][0]
    limit = float(retain(trained, kept)) + slack

    def terms(params: Any, _: None, batch: Any) -> Terms:
        from_uniform = -jax.nn.log_softmax(logits(params, batch[0])).mean() - np.log(10)
        return Terms(from_uniform, inequality=retain(params, batch[1]) - limit)

    def score(params: Any, _: None) -> Scores:
        found = terms(params, None, (forgotten, kept))
        return {"loss": found.loss, "excess": found.inequality}

    def draw(random: np.random.Generator) -> Any:
        return random.choice(forgotten, 64), random.choice(kept, 64)

    def from_a_weight(duals: Any, rows: jax.Array, step: jax.Array, gains: jax.Array) -> Any:
        integral = jnp.where(step == 0, gains[0], duals[0])
        after = jnp.maximum(integral + gains[1] * rows, 0), 0.9 * duals[1] + 0.1 * rows
        return jnp.maximum(integral + gains[2] * duals[1], 0), after

    grid = [(weight, 0, 0) for weight in (1, 2, 4, 8, 16)]
    grid += [(1, rate, gain) for rate in (0.03, 0.3, 1) for gain in (0, 10)]
    own = Rival("fixed weight, or PI from 1", from_a_weight, grid)
    # Three standard errors of the mean of half the run, whose batches have a spread of 0.04.
    return Task(
        lambda _: (trained, None), draw, terms, optax.adam, 1e-3, score, 8e-3, limit, 400, own
    )
