"""A classifier of the Adult data under limits on its scores or on its hard decisions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.training import classifiers, data
from benchmarks.training.loop import initial, network
from benchmarks.training.minibatch_methods import Scores, Task
from jaxcon import optim
from jaxcon.optim import Terms


def adult(terms_of: Callable[[jax.Array, Any], Terms], tolerance: float) -> Task:
    """An MLP on 36,000 people of the Adult data. `terms_of` takes its logits and the batch."""
    train, test = zip(*(jnp.split(column, [36_000]) for column in data.adult()), strict=True)

    def logits(params: Any, batch: Any) -> jax.Array:
        return network(params, batch[0], jax.nn.relu)[:, 0]

    def draw(random: np.random.Generator) -> Any:
        return random.integers(36_000, size=256, dtype=np.int32)

    def terms(params: Any, _: None, at: Any) -> Terms:
        batch = [column[at] for column in train]
        return terms_of(logits(params, batch), batch)

    def score(params: Any, _: None) -> Scores:
        found, right = terms(params, None, slice(None)), (logits(params, test) > 0) == test[1]
        return {"loss": found.loss, "excess": found.inequality.max(), "accuracy": right.mean()}

    def start(seed: int) -> tuple[Any, None]:
        return initial(jax.random.key(seed), (train[0].shape[1], 64, 32, 1)), None

    return Task(start, draw, terms, optax.adam, 3e-3, score, tolerance, 0.05, 3000)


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
