"""The CPU time of a step on orthogonal weights, over that of the same step written by hand."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import harness
from benchmarks.harness import Row, sized
from jaxcon import optim

SHAPES = {"stack": [(12, 64, 64)], "tall layers": [(256, 64)] * 12}


def measure(name: str) -> Row:
    random, shapes = np.random.default_rng(0), sized(SHAPES[name], [(2, 3, 3)])
    start = [jnp.linalg.qr(random.normal(size=shape).astype("f4"))[0] for shape in shapes]
    inputs = jnp.asarray(random.normal(size=(128, shapes[0][-2])), jnp.float32)
    rows = jax.vmap(optim.orthogonality) if len(shapes[0]) > 2 else optim.orthogonality
    adam = optax.adam(1e-3)
    ours = optim.constrain(adam, lambda weights: list(map(rows, weights)))
    gradient = jax.grad(lambda weights: sum(jnp.tanh(inputs @ w + 1).mean() for w in weights))

    @jax.jit
    def constrained(weights: Any, state: Any) -> Any:
        updates, state = ours.update(gradient(weights), state, weights)
        return optax.apply_updates(weights, updates), state

    @jax.jit
    def by_hand(weights: Any, state: Any) -> Any:
        def tangent(w: jax.Array, g: jax.Array) -> jax.Array:
            return g - w @ ((inner := w.mT @ g) + inner.mT) / 2

        updates, state = adam.update(jax.tree.map(tangent, weights, gradient(weights)), state)
        moved = optax.apply_updates(weights, updates)
        return [1.5 * w - w @ (w.mT @ w) / 2 for w in moved], state

    def seconds(step: Any, state: Any) -> float:
        return harness.timed(lambda: step(start, state), 10, time.process_time)[1]

    pairs = (constrained, ours.init(start)), (by_hand, adam.init(start))
    own, theirs = np.min([[seconds(*pair) for pair in pairs] for _ in range(10)], axis=0)
    return {"seconds": own, "over by hand": own / theirs}


if __name__ == "__main__":
    harness.collect("stacks", SHAPES, measure, harness.parser(__doc__).parse_args())
