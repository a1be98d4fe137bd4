"""Classifiers under norm and fairness constraints."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxcon
from benchmarks.training import data
from benchmarks.training.loop import Params, Task, network

_LAGRANGIANS = (
    (0.001, 0.1),
    (0.01, 0.1),
    (0.01, 1),
    (0.1, 1),
    (0.03, 3),
    (0.1, 10),
    (1, 10),
    (1, 100),
)
_PENALTIES = tuple((0, weight) for weight in (1, 3, 10, 30, 100, 300, 1000, 3000))
_RADIUS, _GAP = 4.0, 0.02


def _batches(arrays: tuple[Any, ...], size: int) -> Any:
    def draw(key: jax.Array) -> tuple[jax.Array, ...]:
        chosen = jax.random.randint(key, (size,), 0, len(arrays[0]))
        return tuple(jnp.asarray(array)[chosen] for array in arrays)

    return draw


def mnist(sparse: bool = False) -> Task:
    """Each layer's weights have norm 4; or, if `sparse`, at most 4, with a lasso on each input."""
    digits = data.mnist()

    def loss(params: Params, batch: Any) -> jax.Array:
        logits = network(params, batch[0], jax.nn.relu)
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def norms(params: Params, _: Any = None) -> jax.Array:
        return jnp.stack([jaxcon.optim.norm_excess(layer["w"], _RADIUS) for layer in params])

    def score(params: Params) -> dict[str, jax.Array]:
        excess = jnp.maximum(norms(params), 0) if sparse else jnp.abs(norms(params))
        return {
            "violation": excess.max(),
            "loss": loss(params, digits),
            "zero groups": jnp.sum(jnp.all(params[0]["w"] == 0, axis=1)),
        }

    return Task(
        sizes=(784, 128, 64, 10),
        steps=1500,
        draw=_batches(digits, 128),
        loss=loss,
        constraints={"inequality" if sparse else "equality": norms},
        score=score,
        regularizer=jaxcon.GroupLasso([{"w": 2e-3, "b": 0}, 0, 0], axis=1) if sparse else None,
        rivals=_LAGRANGIANS + _PENALTIES * sparse,
    )


def gaps(logits: jax.Array, batch: Any, equalised_odds: bool) -> jax.Array:
    """How far each gap between the sexes' mean scores is above 0.02, or below its negative."""
    scores, (_, label, male) = jax.nn.sigmoid(logits), batch
    subsets = (label == 0, label == 1) if equalised_odds else (None,)
    found = jnp.stack([jaxcon.optim.group_gap(scores, male, where) for where in subsets])
    return jnp.concatenate([found, -found]) - _GAP


def adult(equalised_odds: bool) -> Task:
    """Gaps of at most 0.02 between the sexes' mean scores: overall, or within each label."""
    table = data.adult()
    train, test = tuple(a[:36_000] for a in table), tuple(a[36_000:] for a in table)

    def logits(params: Params, batch: Any) -> jax.Array:
        return network(params, batch[0], jax.nn.relu)[:, 0]

    def loss(params: Params, batch: Any) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(logits(params, batch), batch[1]).mean()

    def fairness(params: Params, batch: Any) -> jax.Array:
        return gaps(logits(params, batch), batch, equalised_odds)

    return Task(
        sizes=(table[0].shape[1], 64, 32, 1),
        steps=3000,
        draw=_batches(train, 256),
        loss=loss,
        constraints={"inequality": fairness, "stochastic": True},
        score=lambda params: {
            "violation": jnp.maximum(fairness(params, train).max(), 0),
            "loss": loss(params, train),
            "accuracy": jnp.mean((logits(params, test) > 0) == test[1]),
        },
        rivals=_LAGRANGIANS + _PENALTIES,
    )
