"""Limits on Adult's hard decisions, steered by a validation set and judged on a test set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import harness
from benchmarks.harness import sized
from benchmarks.training import data
from benchmarks.training.adult_tasks import hard_parity, most_recall
from benchmarks.training.loop import initial, network
from jaxcon import optim

_STEPS, _BATCH, _RESAMPLES = sized(4000, 2), 256, sized(200, 2)
_ENDS = 27_000, 36_000  # Of the training set and the validation set. The rest is the test set.


def report(terms_of: Callable[[jax.Array, Any], optim.Terms], seeds: list[int]) -> None:
    train, validation, test = zip(*(jnp.split(a, _ENDS) for a in data.adult()), strict=True)

    def terms(params: Any, table: Any) -> optim.Terms:
        return terms_of(network(params, table[0], jax.nn.relu)[:, 0], table)

    def drawn(key: jax.Array, table: Any, size: int = _BATCH) -> Any:
        chosen = jax.random.randint(key, (size,), 0, len(table[0]))
        return [column[chosen] for column in table]

    def run(seed: int, steered: bool) -> jax.Array:
        key = jax.random.key(seed)
        params = initial(key, (train[0].shape[1], 64, 32, 1))
        adam = optax.adam(optax.cosine_decay_schedule(3e-3, _STEPS))
        tx = optim.constrain(adam, terms=jax.eval_shape(terms, params, train))

        def step(carry: Any, keys: jax.Array) -> Any:
            params, state = carry
            found, grads = optim.value_and_grad(terms)(params, state, drawn(keys[0], train))
            held = terms(params, drawn(keys[1], validation)) if steered else None
            updates, state = tx.update(grads, state, params, terms=found, validation=held)
            return (optax.apply_updates(params, updates), state), None

        keys = jax.random.split(key, (_STEPS, 2))
        params = jax.lax.scan(step, (params, tx.init(params)), keys)[0][0]
        logits = network(params, test[0], jax.nn.relu)[:, 0]

        def resampled(key: jax.Array) -> jax.Array:
            own = drawn(key, (logits, *test[1:]), len(logits))
            return terms_of(own[0], own).inequality.ravel()[0]

        error = jax.lax.map(resampled, keys[:_RESAMPLES, 0]).std()
        return jnp.stack([terms(params, test).inequality.max(), error])

    for steered in sized([False, True], [True]):
        excess, error = np.array([jax.jit(run, static_argnums=1)(s, steered) for s in seeds]).T
        print(
            f"{terms_of.__name__:12}{'steered' if steered else 'not steered':12}test excess "
            f"{excess.round(4)}, or {(excess / error).round(1)} of its standard errors"
        )


if __name__ == "__main__":
    parser = harness.plain_parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    for task in sized([most_recall, hard_parity], [hard_parity]):
        report(task, parser.parse_args().seeds)
