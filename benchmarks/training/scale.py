"""The CPU time, memory and compilation of a training step on large models, against plain Adam's."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import harness
from benchmarks.harness import Row, sized
from benchmarks.training.loop import Params, initial, network
from jaxcon import optim

_BATCH = 256
_MILLION, _TEN_MILLION = (512, 512, 512, 512, 512), (1620, 1620, 1620, 1620, 1620)


def _norms(params: Params, _: jax.Array) -> list[jax.Array]:
    return [optim.norm_excess(layer["w"], len(layer["w"]) ** 0.5) for layer in params]


def _unit_norms(params: Params, _: jax.Array) -> list[jax.Array]:
    return [optim.norm_excess(layer["w"], axis=0) for layer in params]


def _means(count: int) -> Any:
    return lambda params, inputs: network(params, inputs)[:, :count].mean(0)


# For each, the layers, and the keywords of `constrain` or the number of rows in one pass.
CASES: dict[str, tuple[tuple[int, ...], Any]] = {
    "1 mean output, one pass": (_MILLION, 1),
    "100 mean outputs, one pass": (_MILLION, 100),
    "100 mean outputs, two passes": (_MILLION, {"equality": _means(100), "stochastic": True}),
    "1 mean output, exact": (_MILLION, {"equality": _means(1)}),
    "4 mean outputs, exact": (_MILLION, {"equality": _means(4)}),
    "4 norms": (_MILLION, {"equality": _norms}),
    "4 norm inequalities": (_MILLION, {"inequality": _norms}),
    "2048 norms of units": (_MILLION, {"inequality": _unit_norms}),
    "4 norms, ten million": (_TEN_MILLION, {"equality": _norms}),
    "10,011 orthogonality": (
        (1024, 880, 141, 10),
        {"equality": lambda params, _: optim.orthogonality(params[1]["w"])},
    ),
}


def measure(name: str) -> Row:
    sizes, constraints = CASES[name]
    sizes = sized(sizes, (4, 4, 4))
    params = initial(jax.random.key(0), sizes)
    inputs = jax.random.normal(jax.random.key(1), (_BATCH, sizes[0]))
    rows = constraints if isinstance(constraints, int) else 0

    def terms(params: Params, inputs: jax.Array) -> optim.Terms:
        outputs = network(params, inputs)
        return optim.Terms(jnp.mean((outputs - 1) ** 2), equality=outputs[:, :rows].mean(0))

    def costs(tx: Any, one_pass: bool) -> Iterator[tuple[float, int, float]]:
        """The seconds and bytes of one step after another, and the seconds to compile."""

        def step(params: Params, state: Any, inputs: jax.Array) -> tuple[Params, Any]:
            if one_pass:
                found, gradient = optim.value_and_grad(terms)(params, state, inputs)
                updates, state = tx.update(gradient, state, params, terms=found)
            else:
                gradient = jax.grad(lambda params: terms(params, inputs).loss)(params)
                updates, state = tx.update(gradient, state, params, constraint_args=(inputs,))
            return optax.apply_updates(params, updates), state

        carry = jax.tree.map(jnp.copy, (params, tx.init(params)))
        compiled, compiling = harness.timed(
            lambda: jax.jit(step, donate_argnums=(0, 1)).lower(*carry, inputs).compile(),
            clock=time.process_time,
        )
        memory = compiled.memory_analysis()
        size = (
            memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        )
        for _ in range(25):
            carry, seconds = harness.timed(
                lambda carry=carry: compiled(*carry, inputs), clock=harness.device_time
            )
            yield seconds, size - memory.alias_size_in_bytes, compiling

    adam = optax.adam(1e-3)
    given = {"terms": terms(params, inputs)} if rows else constraints | {"args": (inputs,)}
    both = optax.with_extra_args_support(adam), optim.constrain(adam, **given)
    # The two take turns, so that a change in the machine's load falls on both.
    plain, ours = np.min(list(zip(*map(costs, both, (False, rows > 0)), strict=True)), axis=0)
    return {"seconds": ours[0]} | dict(
        zip(("time", "memory", "compile"), ours / plain, strict=True)
    )


if __name__ == "__main__":
    title = f"training_scale_{jax.default_backend()}"
    for row in harness.collect(title, CASES, measure, harness.parser(__doc__).parse_args()):
        print(
            "{name:30}{seconds:.4f} s; of Adam's, time {time:.2f}, memory {memory:.2f} and "
            "compilation {compile:.2f}".format(**row)
        )
