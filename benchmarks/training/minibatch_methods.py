"""A task with minibatch constraints, and the ways to train it: jaxcon's, and those by hand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcon
from benchmarks.training.stepping import Stepper
from jaxcon.optim import Terms

Scores = dict[str, jax.Array]


class Rival(NamedTuple):
    """A rule for the multipliers, and the settings at which it is tried."""

    name: str
    # From its state, the rows, the step and a setting, to the multipliers and its next state.
    rule: Callable[[Any, jax.Array, jax.Array, jax.Array], Any]
    settings: list[tuple[float, float, float]]


@dataclass(frozen=True)
class Task:
    start: Callable[[int], tuple[Any, Any]]  # From a seed, the parameters and the model's state.
    draw: Callable[[np.random.Generator], Any]
    terms: Callable[[Any, Any, Any], Terms]  # Its `aux` is the model's next state.
    inner: Callable[[optax.Schedule], optax.GradientTransformation]
    rate: float
    score: Callable[[Any, Any], Scores]  # "loss" and "excess" on the whole training set, and more.
    tolerance: float  # The excess that counts as feasible.
    limit: float  # The size of the rows' limit.
    steps: int
    own_rival: Rival | None = None  # What its field uses, if that is no PI controller.


def rows_of(terms: Terms) -> jax.Array:
    """A task's rows are all equalities, or all inequalities."""
    return jnp.ravel(terms.inequality if terms.equality is None else terms.equality)


def judged(
    start: Callable[[int], tuple[Any, Any]],
    draw: Callable[[np.random.Generator], Any],
    terms: Callable[[Any, Any, Any], Terms],
    inner: Callable[[optax.Schedule], optax.GradientTransformation],
    rate: float,
    steps: int,
    whole: Any,
    limit: Any,
) -> Task:
    """A task that is scored on the batch `whole`, with its excess in tolerances.

    A row's tolerance is 2% of its limit, or three standard errors of its mean over half the run.
    """
    sample = drawn(draw, 12345, 300)

    def score(params: Any, rest: Any) -> Scores:
        found = terms(params, rest, whole)
        spread = jnp.nanstd(jax.lax.map(lambda one: rows_of(terms(params, rest, one)), sample), 0)
        excess = rows_of(found) if found.equality is None else jnp.abs(rows_of(found))
        tolerance = jnp.maximum(0.02 * limit, 3 * spread / (steps / 2) ** 0.5)
        return {"loss": found.loss, "excess": jnp.max(excess / tolerance)}

    return Task(start, draw, terms, inner, rate, score, 1.0, float(np.mean(limit)), steps)


def drawn(draw: Callable[[np.random.Generator], Any], seed: int, count: int) -> Any:
    """That many batches, stacked."""
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda *rows: np.stack(rows), *(draw(random) for _ in range(count)))


def warm_cosine(peak: float, share: jax.Array) -> optax.Schedule:
    """The rate when this share of a run is done: 5% of warm-up, then a cosine."""
    return lambda _: peak * jnp.minimum(share / 0.05 + 0.01, 1) * (1 + jnp.cos(jnp.pi * share)) / 2


class Runner(Stepper):
    """A method compiled once: "adam", "dual ascent", "PI", "one pass" or "two passes"."""

    def __init__(self, task: Task, method: str) -> None:
        self.task, self.method = task, method
        self.example = (*task.start(0), task.draw(np.random.default_rng(0)))
        self.shapes = jax.eval_shape(task.terms, *self.example)
        super().__init__(self._start, self._step, task.draw)

    def _optimizer(self, share: Any) -> Any:
        inner = self.task.inner(warm_cosine(self.task.rate, share))
        if self.method == "one pass":
            return jaxcon.optim.constrain(inner, terms=self.shapes)
        if self.method == "two passes":

            def rows(*inputs: Any) -> jax.Array:
                return self.task.terms(*inputs).inequality

            return jaxcon.optim.constrain(inner, None, rows, args=self.example[1:], stochastic=True)
        return inner

    def _start(self, seed: int) -> Any:
        (params, rest), zeros = self.task.start(seed), jnp.zeros(self.shapes.inequality.shape)
        duals = {"dual ascent": (zeros,), "PI": (zeros, zeros)}.get(self.method, ())
        return params, rest, self._optimizer(0.0).init(params), duals

    def _step(self, carry: Any, batch: Any, share: jax.Array, gains: jax.Array) -> Any:
        (params, rest, state, duals), extra = carry, {}
        multipliers = duals[0] if duals else None
        if self.method == "PI":
            multipliers = jnp.maximum(duals[0] + gains[1] * duals[1], 0)

        def objective(params: Any) -> Any:
            found = self.task.terms(params, rest, batch)
            pull = jnp.sum(multipliers * jnp.nan_to_num(found.inequality)) if duals else 0
            return found.loss + pull, found

        if self.method == "one pass":
            found, grads = jaxcon.optim.value_and_grad(self.task.terms)(params, state, rest, batch)
            extra = {"terms": found}
        else:
            grads, found = jax.grad(objective, has_aux=True)(params)
            extra = {"constraint_args": (rest, batch)} if self.method == "two passes" else {}
        if duals:
            error = jnp.nan_to_num(found.inequality)
            smoothed = [0.9 * mean + 0.1 * error for mean in duals[1:]]
            duals = (jnp.maximum(duals[0] + gains[0] * error, 0), *smoothed)
        updates, state = self._optimizer(share).update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), found.aux, state, duals
