"""The gradient of the Lagrangian, from one forward and one backward pass."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._linalg.sharding import replicated
from jaxcon._problem.flat import without_vacuous
from jaxcon._problem.flattening import flat_rows
from jaxcon.optim._core.terms import GivenWeights, Probe, Terms, as_rows, check_terms, indexed_rows
from jaxcon.optim._minibatch.memory import MinibatchMemory
from jaxcon.optim._minibatch.step import controlled, measured, visits, weigh
from jaxcon.optim._report import find


def value_and_grad(
    function: Callable[..., Terms], *, grad: Callable[..., Any] | None = None
) -> Callable[..., tuple[Terms, PyTree]]:
    """Train under minibatch constraints at the cost of one forward and one backward pass.

    The result is a function of `(params, state, *args)`, where `state` is the optimizer's. It
    returns the `Terms` and the gradient of loss + λ · constraints. Give both to `update`. On a few
    steps the backward pass measures one term's scale instead, and the gradient is zero.

    Args:
        function: `function(params, *args)`, which returns `Terms`.
        grad: What differentiates it. None is `equinox.filter_grad`, which takes any pytree. For a
            Flax NNX model, pass `nnx.grad`.

    Example:
        >>> def terms(w, x):
        ...     loss, spread = jnp.sum((w - 1) ** 2), jnp.mean((x @ w) ** 2)
        ...     return jaxcon.optim.Terms(loss, inequality=spread - 0.5)
        >>> params, batch = jnp.zeros(2), jnp.eye(2)
        >>> tx = jaxcon.optim.constrain(optax.adam(1e-2), terms=terms(params, batch))
        >>> state = tx.init(params)
        >>> found, grads = jaxcon.optim.value_and_grad(terms)(params, state, batch)
        >>> updates, state = tx.update(grads, state, params, terms=found)
        >>> print(found.loss, jaxcon.optim.diagnostics(state).values.inequality)
        2.0 -0.5
    """

    def evaluate(params: PyTree, state: PyTree, /, *args: Any, **kwargs: Any) -> tuple[Terms, Any]:
        report, memory = find(state, "value_and_grad")
        if memory is None:
            raise ValueError(
                "The optimizer in `state` has no minibatch constraint. Make it with an example of "
                "the terms, as in `constrain(inner, terms=function(params, batch))`."
            )

        def objective(params: PyTree, *args: Any, **kwargs: Any) -> tuple[Array, Any]:
            found = function(params, *args, **kwargs)
            terms = check_terms("What `value_and_grad`'s function returns", found)
            total, weights = _lagrangian(terms, memory, report.steps)
            return total, (terms, weights)

        differentiated = (grad or eqx.filter_grad)(objective, has_aux=True)
        gradient, (terms, weights) = differentiated(params, *args, **kwargs)
        probe = Probe._make([None] * len(Probe._fields))
        if isinstance(memory, MinibatchMemory):
            gradient, probe = measured(gradient, weights, memory.unpacked())
        return dataclasses.replace(terms, probe=probe), gradient

    return evaluate


def _lagrangian(
    terms: Terms, memory: MinibatchMemory | GivenWeights, steps: Array
) -> tuple[Array, Any]:
    """A sum whose gradient is the step's. Its value, which a NaN row spoils, is not used."""
    if isinstance(memory, GivenWeights):
        like, counts = memory.rows, (len(memory.rows), 0)
    else:
        like, counts = memory.packed, (len(memory.positions), len(memory.examples or ()))

    def flat(name: str, rows: PyTree) -> Array:
        return flat_rows(name, None if rows is None else lambda _: rows, None, (), like)[1]

    equalities, inequalities = map(flat, ("equality", "inequality"), as_rows(terms))
    values = jnp.concatenate([equalities, without_vacuous(inequalities)])
    groups = indexed_rows(terms)
    if (len(values), len(groups)) != counts:
        raise ValueError(
            f"The terms have {len(values)} rows, {len(groups)} of them `indexed`, but the "
            f"optimizer was made with {counts[0]} and {counts[1]}. Their shapes "
            "must not depend on the batch: take a mean over it, or use `optim.indexed`."
        )
    loss = 0.0 if terms.loss is None else terms.loss
    if isinstance(memory, GivenWeights):
        return loss + jnp.sum(jnp.where(jnp.isfinite(values), memory.rows, 0) * values), None
    free = np.arange(len(values)) < len(equalities)
    weights = weigh(memory.unpacked(), jax.lax.stop_gradient(values), free, steps)
    probing = ~weights.trains
    own = controlled(terms, len(values))
    total = jnp.sum((weights.rows if own.all() else (own | probing) * weights.rows) * values)
    for (rows, *_), batch in zip(groups, visits(memory, terms), strict=True):
        used = jax.lax.stop_gradient(jnp.where(probing, 0, batch.used))
        total += replicated(rows.mean(used * rows.values))
    return total + weights.loss * loss, weights
