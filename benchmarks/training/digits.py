"""A cap on the loss of each of 4000 digits, and orthogonal layers, against the usual way by hand.

Every method gets the same CPU time. The rival for the cap is indexed dual ascent, whose rate is
tried at 8 values on a seed of its own.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import harness
from benchmarks.harness import sized
from benchmarks.training import data
from benchmarks.training.loop import initial, network
from benchmarks.training.minibatch_methods import warm_cosine
from benchmarks.training.nnx_tasks import cross_entropy, digits
from benchmarks.training.stepping import Stepper, paces
from jaxcon import optim

_SIZE, _BATCH, _SECONDS = 4000, 128, sized(2.0, 0.005)
_CAP = 0.51  # The true class then has a probability of 0.6.


def _draw(random: np.random.Generator) -> np.ndarray:
    return random.choice(_SIZE, _BATCH, replace=False).astype(np.int32)


def _report(steppers: dict[str, Stepper], score: Callable, knobs: dict, seeds: list[int]) -> None:
    pace = paces(steppers)
    for name, stepper in steppers.items():
        steps = round(_SECONDS / pace[name])

        def run(seed: int, knob: float, stepper: Stepper = stepper, steps: int = steps) -> Any:
            return jax.tree.map(float, score(stepper.run(seed, steps, (knob, 0))[0][0]))

        tried = knobs.get(name, [0.0])
        rank = operator.itemgetter("over", "worst")
        knob = min(tried, key=lambda knob: rank(run(99, knob))) if tried[1:] else 0.0
        rows = [run(seed, knob) for seed in seeds]
        cells = "; ".join(f"{key} {[float(f'{r[key]:.3g}') for r in rows]}" for key in rows[0])
        cost = f"{steps} steps of {pace[name] / pace['adam']:.2f} times Adam's"
        print(f"{name:22}{cost}; {cells}" + f"; dual rate {knob:.2g}" * bool(knob), flush=True)


def feasible_learning(seeds: list[int]) -> None:
    images, labels = jnp.asarray(digits()[0].reshape(-1, 196)), jnp.asarray(digits()[1])

    def losses(params: Any, at: Any) -> jax.Array:
        return cross_entropy(network(params, images[at], jax.nn.relu), labels[at])

    def terms(params: Any, at: jax.Array, objective: bool = True) -> optim.Terms:
        each = losses(params, at)
        cap = optim.indexed(each - _CAP, at, _SIZE)
        return optim.Terms(each.mean() if objective else None, inequality=cap)

    def adamw(share: Any) -> optax.GradientTransformation:
        return optax.adamw(warm_cosine(1e-2, share), weight_decay=0.3)

    def fresh(seed: int) -> Any:
        return initial(jax.random.key(seed), (196, 64, 10))

    def by_hand(weighted: bool) -> Stepper:
        def step(carry: Any, at: jax.Array, share: jax.Array, rates: jax.Array) -> Any:
            params, state, duals = carry

            def lagrangian(params: Any) -> Any:
                over = losses(params, at) - _CAP
                own = jnp.maximum(duals[at] + rates[0] * over, 0) if weighted else 0.0
                return jnp.mean((1 + jax.lax.stop_gradient(own)) * over), own

            grads, own = jax.grad(lagrangian, has_aux=True)(params)
            updates, state = adamw(share).update(grads, state, params)
            duals = duals.at[at].set(own) if weighted else None
            return optax.apply_updates(params, updates), state, duals

        def start(seed: int) -> Any:
            return fresh(seed), adamw(0.0).init(fresh(seed)), jnp.zeros(_SIZE) if weighted else None

        return Stepper(start, step, _draw)

    def ours(objective: bool) -> Stepper:
        function = functools.partial(terms, objective=objective)
        shapes = jax.eval_shape(function, fresh(0), jnp.arange(_BATCH))

        def step(carry: Any, at: jax.Array, share: jax.Array, _: jax.Array) -> Any:
            (params, state), tx = carry, optim.constrain(adamw(share), terms=shapes)
            found, grads = optim.value_and_grad(function)(params, state, at)
            updates, state = tx.update(grads, state, params, terms=found)
            return optax.apply_updates(params, updates), state

        init = optim.constrain(adamw(0.0), terms=shapes).init
        return Stepper(lambda seed: (fresh(seed), init(fresh(seed))), step, _draw)

    @jax.jit
    def score(params: Any) -> dict[str, jax.Array]:
        over = losses(params, slice(_SIZE)) - _CAP
        right = network(params, images[_SIZE:], jax.nn.relu).argmax(1) == labels[_SIZE:]
        return {"over": jnp.sum(over > 0), "worst": over.max(), "accuracy": right.mean()}

    steppers = {
        "adam": by_hand(False),
        "dual ascent": by_hand(True),
        "indexed": ours(True),
        "indexed, no objective": ours(False),
    }
    _report(steppers, score, {"dual ascent": [10 ** (k / 2) for k in range(-3, 5)]}, seeds)


def orthogonal(seeds: list[int]) -> None:
    """Two 128 × 128 layers of an MLP."""
    order = np.random.default_rng(0).permutation(5000)
    images, labels = (jnp.asarray(column[order]) for column in data.mnist())

    def fresh(seed: int) -> Any:
        params = initial(jax.random.key(seed), (784, 128, 128, 128, 10))
        return changed(params, lambda _, w: jnp.linalg.qr(w)[0], params)

    def changed(params: Any, change: Callable, tree: Any) -> Any:
        pairs = enumerate(zip(params, tree, strict=True))
        return [b | {"w": change(a["w"], b["w"])} if i in (1, 2) else b for i, (a, b) in pairs]

    def loss(params: Any, at: Any) -> jax.Array:
        return cross_entropy(network(params, images[at], jax.nn.relu), labels[at]).mean()

    def stepper(name: str) -> Stepper:
        def rows(params: Any) -> list[jax.Array]:
            return [optim.orthogonality(layer["w"]) for layer in params[1:3]]

        def optimizer(share: Any) -> Any:
            adam = optax.adam(warm_cosine(3e-3, share))
            return optim.constrain(adam, rows) if name == "constrain" else adam

        def step(carry: Any, at: jax.Array, share: jax.Array, _: jax.Array) -> Any:
            (params, state), by_hand = carry, name == "Newton-Schulz"
            grads = jax.grad(loss)(params, at)
            if by_hand:
                grads = changed(params, lambda w, g: g - w @ (w.T @ g + g.T @ w) / 2, grads)
            updates, state = optimizer(share).update(grads, state, params)
            params = optax.apply_updates(params, updates)
            if by_hand:
                params = changed(params, lambda w, _: w - w @ (w.T @ w - jnp.eye(128)) / 2, params)
            return params, state

        return Stepper(lambda seed: (fresh(seed), optimizer(0.0).init(fresh(seed))), step, _draw)

    @jax.jit
    def score(params: Any) -> dict[str, jax.Array]:
        right = network(params, images[_SIZE:], jax.nn.relu).argmax(1) == labels[_SIZE:]
        defects = jnp.stack([optim.orthogonality(layer["w"]) for layer in params[1:3]])
        return {"accuracy": right.mean(), "violation": jnp.abs(defects).max()}

    _report(
        {name: stepper(name) for name in ("adam", "Newton-Schulz", "constrain")}, score, {}, seeds
    )


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (feasible_learning, orthogonal)}
    parser = harness.plain_parser(__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    tasks[options.task](options.seeds)
