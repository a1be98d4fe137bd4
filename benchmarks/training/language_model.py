"""DistilGPT2, fine-tuned on Python's manual within a KL divergence of the original."""

import time
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from benchmarks import harness
from benchmarks.harness import sized
from benchmarks.training.gpt2 import GPT2, encode
from jaxcon import optim

LIMIT, _STEPS, _BATCH, _LENGTH, _HELD_OUT = 0.1, sized(400, 2), 4, 16, 512


def windows() -> tuple[np.ndarray, np.ndarray]:
    """Stretches of the text that do not overlap, shuffled: those to train on, and the held-out."""
    paragraphs = {
        " ".join(part.split()): None for text in topics.values() for part in text.split("\n\n")
    }
    tokens = np.array(encode(" ".join(paragraphs)), np.int32)
    cut = tokens[: len(tokens) - len(tokens) % (_LENGTH + 1)].reshape(-1, _LENGTH + 1)
    cut = np.random.default_rng(0).permutation(cut)
    return cut[_HELD_OUT:], cut[:_HELD_OUT]


def terms(model: GPT2, tokens: jax.Array) -> optim.Terms:
    tuned, original = model(tokens[:, :-1])
    loss = -jnp.take_along_axis(tuned, tokens[:, 1:, None], -1).mean()
    divergence = jnp.sum(jnp.exp(original) * (original - tuned), -1).mean()
    return optim.Terms(loss, inequality={"kl": divergence - LIMIT})


@nnx.jit
def step(model: GPT2, optimizer: nnx.Optimizer, tokens: jax.Array) -> None:
    found, grads = optim.value_and_grad(terms, grad=nnx.grad)(model, optimizer.opt_state, tokens)
    optimizer.update(model, grads, terms=found)


@nnx.jit
def fixed_weight_step(model: GPT2, optimizer: nnx.Optimizer, tokens: jax.Array) -> None:
    def objective(model: GPT2) -> jax.Array:
        found = terms(model, tokens)
        return found.loss + found.inequality["kl"]

    optimizer.update(model, nnx.grad(objective)(model))


def start(seed: int, constrained: bool = True) -> tuple[GPT2, nnx.Optimizer]:
    model, tx = GPT2(nnx.Rngs(seed)), optax.adam(optax.cosine_decay_schedule(1e-3, _STEPS))
    if constrained:
        tx = optim.constrain(tx, terms=optim.Terms(inequality={"kl": 0.0}))
    return model, nnx.Optimizer(model, tx, wrt=nnx.Param)


def main() -> None:
    train, held_out = windows()
    evaluate = nnx.jit(terms)

    def cost() -> harness.Row:
        runs = {step: start(0), fixed_weight_step: start(0, False)}

        def seconds(run: Any) -> float:
            def call() -> Any:
                return run(*runs[run], train[:_BATCH]), nnx.state(runs[run][1])

            return harness.timed(call, 1, time.process_time)[1]

        ours, fixed = np.median([list(map(seconds, runs)) for _ in range(11)], axis=0)
        return {"seconds": ours, "over a fixed weight": ours / fixed}

    def measure(name: str) -> harness.Row:
        if name == "step":
            return cost()
        model, optimizer = start(int(name))
        order = np.random.default_rng(int(name)).permutation(train)
        for tokens in order[: _STEPS * _BATCH].reshape(_STEPS, _BATCH, -1):
            step(model, optimizer, tokens)
        found = [evaluate(model, tokens) for tokens in held_out.reshape(32, -1, _LENGTH + 1)]
        divergences = LIMIT + np.array([part.inequality["kl"] for part in found])
        report = optim.diagnostics(optimizer.opt_state)
        return {
            "loss": np.mean([part.loss for part in found]),
            "held-out KL": divergences.mean(),
            "its standard error": divergences.std() / np.sqrt(len(found)),
            "reported KL": LIMIT + report.values.inequality["kl"],
        }

    options = harness.parser(__doc__).parse_args()
    harness.collect("language_model", ["step", "0", "1", "2"], measure, options, ["step", "0"])


if __name__ == "__main__":
    main()
