"""Constraints that are seen through minibatches. They enter the gradient as g + Jᵀλ."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, add, all_finite, dot, finite_or, ratio, scale, select
from jaxcon._linalg.sharding import is_sharded
from jaxcon._programs.program import setting
from jaxcon.optim import _controller, _estimates, _examples, _probes
from jaxcon.optim._constraints import TrainingProblem
from jaxcon.optim._examples import Examples, Visit
from jaxcon.optim._linearization import pull_back
from jaxcon.optim._memory import Sampled, Statistics
from jaxcon.optim._moving import accumulating
from jaxcon.optim._probes import Probe
from jaxcon.optim._subsets import merged, on_rows
from jaxcon.optim._terms import Indexed, Terms, indexed_rows
from jaxcon.optim._transformation import Context, Result


class Weights(NamedTuple):
    """The cotangent of one backward pass."""

    loss: Array
    rows: Array
    chosen: Array  # Flags of the term that is probed, if any.
    trains: Array


def weigh(memory: Statistics, values: Array, free: np.ndarray, steps: Array) -> Weights:
    """The multipliers, or 1 for the one term that is probed. The `free` rows are equalities."""
    usable, engaged = jnp.isfinite(values), memory.multipliers != 0
    wanted = usable & (free | engaged | (values > 0) | (memory.estimates.recent > 0))
    term = _probes.choose(memory.probes, steps, wanted)
    chosen, probing = jnp.arange(len(values) + 1) == term, term <= len(values)
    rows = jnp.where(probing, chosen[1:], jnp.where(usable, memory.multipliers, 0))
    # While no row pulls, the loss's own gradient is the one to train with.
    trains = ~probing | ((term == 0) & ~jnp.any(engaged))
    return Weights((~probing | (term == 0)).astype(rows.dtype), rows, chosen, trains)


def measured(gradient: PyTree, weights: Weights) -> tuple[PyTree, Probe]:
    """The gradient to train with, which is zero after a probe, and what the pass measured."""
    dtype = weights.rows.dtype
    wide = [leaf.astype(dtype) for leaf in jax.tree.leaves(gradient)]
    squares = jnp.stack(
        [jnp.sum(leaf * leaf) if is_sharded(leaf) else dot(leaf, leaf) for leaf in wide]
    )
    probe = Probe(weights.chosen.astype(dtype), squares, weights.trains.astype(dtype))
    return jax.tree.map(lambda leaf: jnp.where(weights.trains, leaf, 0), gradient), probe


def advance(context: Context, hold_exact: Callable[[Context], Result], settling: int) -> Result:
    """A step of `hold_exact` on the exact rows alone, with the other rows in its gradient."""
    problem, memory, exact = context.problem, context.memory, context.problem.exact_rows
    if exact.all():
        return on_rows(context, exact, hold_exact)
    old, sampled = memory.averages.unpacked(), problem.only(~exact)
    free = np.arange(sampled.num_rows) < sampled.num_equalities
    values, gradient, probe, force = _observed(context, old, sampled, free)
    if problem.validation is not None:
        values = problem.validated().only(~exact).present_values()
    trains = probe.trains > 0
    factor = jnp.where(trains, _controller.shrinkage(old.controller, old.units), 0)

    def inner(gradient: PyTree, *state: PyTree) -> tuple[PyTree, PyTree]:
        # With a state, the call only asks which parameters move.
        return context.inner(gradient if state else scale(gradient, factor), *state)

    result = on_rows(context._replace(gradient=gradient, inner=inner), exact, hold_exact)
    if (accumulation := accumulating(result.inner_state)) is not None:
        old, values = _gathered(old, values, accumulation.mini_step == 0)
    new = _learned(context, old, values, probe, free, settling)
    new, write = _with_examples(new, memory.averages, problem.terms)
    stored = memory.averages.holding(new)._replace(force=force)
    in_range = [_examples.in_range(rows) for rows, *_ in indexed_rows(problem.terms)]
    sound = all_finite(probe.squares, stored.packed) & jnp.all(jnp.array(in_range))
    of_exact = jnp.where(trains, result.multipliers, context.multipliers[np.flatnonzero(exact)])
    return result._replace(
        values=merged(exact, result.values, new.estimates.mean),
        multipliers=merged(exact, of_exact, new.multipliers),
        memory=result.memory._replace(averages=stored),
        finite=result.finite & sound,
        known=jnp.all(new.estimates.seen > 0),
        unchecked=result.unchecked or not (exact.any() or problem.has_prox),
        write=write,
    )


def _observed(
    context: Context, memory: Statistics, sampled: TrainingProblem, free: np.ndarray
) -> tuple[Array, PyTree, Probe, PyTree]:
    """The rows' values on this batch, the gradient g + Jᵀλ, the probe, and any Jᵀλ to keep."""
    terms = context.problem.terms
    if terms is not None:
        assert terms.probe is not None
        if terms.probe.squares.shape != memory.probes.by_leaf.shape:
            raise ValueError(
                f"`value_and_grad` differentiated {len(terms.probe.squares)} arrays, but the "
                f"optimizer trains {len(memory.probes.by_leaf)}. Give both the same parameters."
            )
        return sampled.present_values(), context.gradient, terms.probe, None
    # At the precision of the loss, so that XLA can share their forward pass.
    with jax.default_matmul_precision(setting("jax_default_matmul_precision") or "default"):
        values, transpose = pull_back(sampled)
        weights = weigh(memory, values, free, context.steps)
        force = transpose(weights.rows)
    # A 0/0 row spoils the backward pass, even with no weight on it.
    whole = jnp.all(jnp.isfinite(values))
    force = jax.tree.map(lambda leaf: jnp.where(whole, leaf, finite_or(leaf, 0)), force)
    if (kept := context.memory.averages.force) is not None:
        engaged, probing = memory.multipliers != 0, jnp.any(weights.chosen)
        lacking = jnp.any(engaged) & ~jnp.any(engaged & jnp.isfinite(values))
        force = select(lacking & ~probing, kept, force)
        kept = select(probing, kept, force)
    return values, *measured(add(force, context.gradient, weights.loss), weights), kept


def _gathered(old: Statistics, values: Array, moved: Array) -> tuple[Statistics, Array]:
    """Microbatches count as one batch, whose values are NaN until the parameters move."""
    usable = jnp.isfinite(values)
    total, count = old.gathered[0] + jnp.where(usable, values, 0), old.gathered[1] + usable
    left = jnp.where(moved, 0, total), jnp.where(moved, 0, count)
    return old._replace(gathered=left), ratio(total, jnp.where(moved, count, 0), jnp.nan)


def _learned(
    context: Context, old: Statistics, values: Array, probe: Probe, free: np.ndarray, settling: int
) -> Statistics:
    steps, terms = context.steps, context.problem.terms
    calm = _controller.calmness(old.estimates, settling)
    estimates = _estimates.observe(old.estimates, values, calm)
    probes = _probes.record(old.probes, probe, steps)
    units = _probes.units(probes, jnp.sqrt(old.controller.square))
    new = old._replace(units=units, estimates=estimates, probes=probes)
    own = controlled(terms, len(values))
    if not own.any():
        return new
    # With no unit, the row that stands for an `indexed` constraint keeps no multiplier of its own.
    controller, multipliers = _controller.advance(
        old.controller, values, old.estimates, estimates, jnp.where(own, units, 0), free, calm
    )
    return new._replace(multipliers=multipliers, controller=controller)


def controlled(terms: Terms | None, count: int) -> np.ndarray:
    """The rows that stand for no `indexed` constraint."""
    return np.isin(np.arange(count), [row for _, row, _ in indexed_rows(terms)], invert=True)


def _with_examples(
    new: Statistics, memory: Sampled, terms: Terms | None
) -> tuple[Statistics, Callable[[PyTree, Array], PyTree]]:
    """With each `indexed` constraint's mean multiplier; and a function that stores the batch's."""
    groups = list(zip(indexed_rows(terms), visits(memory, terms), strict=True))
    for (rows, row, _), batch in groups:
        mean = finite_or(rows.mean(jnp.abs(batch.kept)), 0)
        new = new._replace(multipliers=new.multipliers.at[row].set(mean))

    def write(state: PyTree, taken: Array) -> PyTree:
        examples = tuple(
            _examples.write(old, rows, free, batch.kept, new.estimates.seen[row], taken)
            for old, ((rows, row, free), batch) in zip(memory.examples, groups, strict=True)
        )
        return jax.tree.map(
            lambda node: node._replace(examples=examples) if isinstance(node, Sampled) else node,
            state,
            is_leaf=lambda node: isinstance(node, Sampled),
        )

    return new, write


def visits(memory: Sampled, terms: Terms | None) -> list[Visit]:
    """For each `indexed` constraint, the multipliers of the batch's examples."""

    def one(examples: Examples, rows: Indexed, row: int, free: bool) -> Visit:
        shape = (rows.size, *rows.values.shape[1:])
        if shape != examples.multipliers.shape:
            raise ValueError(
                f"An `indexed` constraint has the shape {shape} over its data set, but had "
                f"{examples.multipliers.shape} in the `terms` that the optimizer was made with."
            )
        known = memory.unpacked()
        return _examples.visit(examples, rows, free, known.units[row], known.estimates.seen[row])

    pairs = zip(memory.examples, indexed_rows(terms), strict=True)
    return [one(examples, *group) for examples, group in pairs]
