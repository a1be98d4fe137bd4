"""Constraints that are seen through minibatches. They enter the gradient as g + Jᵀλ."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcon._arrays import PyTree, add, all_finite, dot, finite_or, nodes_of, ratio, scale, select
from jaxcon._linalg.sharding import is_sharded
from jaxcon._programs.program import setting
from jaxcon._steps.adagrad import ScaleByAdaGradState
from jaxcon.optim._core.moving import accumulating
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.terms import Probe, Terms, indexed_rows
from jaxcon.optim._core.transformation import Context, Rest, Result, merged
from jaxcon.optim._exact.linearization import pull_back
from jaxcon.optim._minibatch import controller, estimates, examples, preconditioner, probes
from jaxcon.optim._minibatch.examples import Visit
from jaxcon.optim._minibatch.memory import MinibatchMemory, Progress, Statistics

# While a row pulls, no gradient is longer than this many times the running mean of their lengths,
# or than the loss's own. One wild batch would fill Adam's second moment for thousands of steps.
_LONGEST, _LENGTH_RATE = 10.0, 0.07


class Weights(NamedTuple):
    """The cotangent of one backward pass."""

    loss: Array
    rows: Array
    chosen: Array  # For the loss and each row, whether the pass gives its gradient alone.
    trains: Array


def weigh(memory: Statistics, values: Array, free: np.ndarray, steps: Array) -> Weights:
    """The multipliers, or 1 for the one term that is probed. The `free` rows are equalities."""
    known, engaged = memory.estimates, memory.multipliers != 0
    ordinary = (estimates.tamed(known, values) == values) | (~known.ready & jnp.isfinite(values))
    # A row is probed before it is crossed, if it is rising by as much as it has left.
    rising = jnp.where(known.ready, jnp.maximum(values - known.mean, 0), 0)
    wanted = ordinary & (free | engaged | (values + rising > 0))
    term = probes.choose(memory.probes, known, steps, jnp.append(jnp.any(engaged), wanted))
    chosen, trains = jnp.arange(len(values) + 1) == term, term > len(values)
    rows = jnp.where(trains, memory.multipliers, chosen[1:])
    # While no row pulls, every step measures the loss's gradient.
    chosen |= (np.arange(len(chosen)) == 0) & trains & ~jnp.any(engaged)
    return Weights((trains | chosen[0]).astype(rows.dtype), rows, chosen, trains)


def measured(gradient: PyTree, weights: Weights, memory: Statistics) -> tuple[PyTree, Probe]:
    """The gradient to train with, which is zero after a probe, and what the pass measured."""
    dtype = weights.rows.dtype
    wide = [leaf.astype(dtype) for leaf in jax.tree.leaves(gradient)]
    squares = jnp.stack(
        [jnp.sum(leaf * leaf) if is_sharded(leaf) else dot(leaf, leaf) for leaf in wide]
    )
    entries = None if memory.probes.directions is None else preconditioner.sample(wide)
    probe = Probe(weights.chosen.astype(dtype), squares, weights.trains.astype(dtype), entries)
    return jax.tree.map(lambda leaf: jnp.where(weights.trains, leaf, 0), gradient), probe


class Minibatch(NamedTuple):
    """The `Holder` of rows that are known only by estimates."""

    rows: np.ndarray
    how: str = "minibatch: in the mean, by multipliers"

    def step(self, context: Context, rest: Rest) -> Result:
        problem, stored = context.problem, context.memory.averages
        old, sampled = stored.unpacked(), problem.only(self.rows)
        free = np.arange(sampled.num_rows) < sampled.num_equalities
        values, gradient, probe = _observed(context, old, sampled, free)
        if problem.validation is not None:
            values = problem.validated().only(self.rows).present_values()
        clipping, progress = _clipping(old, probe, problem.terms, context.steps)
        pulls = jnp.minimum(abs(old.controller.integral), abs(old.multipliers))
        load = jnp.sum(ratio(pulls, old.units) ** 2) / controller.DOMINANT**2
        shrinkage = lax.rsqrt(jnp.maximum(1, load))

        def inner(gradient: PyTree) -> tuple[PyTree, PyTree]:
            update, state = context.inner(scale(gradient, clipping * shrinkage))
            batches = _batches(context.inner_state, state)
            seen = preconditioner.observe(
                stored.preconditioner, scale(gradient, clipping), update, batches
            )
            return update, (state, seen)

        before = context.inner_state, stored.preconditioner
        result = rest(context._replace(gradient=gradient, inner=inner, inner_state=before))
        # A probe has no gradient to train with, so nothing but the rows' statistics may change.
        trains, others = probe.trains > 0, np.flatnonzero(~self.rows)
        step, (inner_state, watched), memory, of_exact = select(
            trains,
            (result.step, result.inner_state, result.memory, result.multipliers),
            (
                scale(problem.x, 0.0),
                (_a_step_later(context.inner_state), stored.preconditioner),
                context.memory,
                context.multipliers[others],
            ),
        )
        moved: Array | bool = True
        if accumulating(inner_state) is not None:
            moved = trains & (_batches(context.inner_state, inner_state) > 0)
            old, values = _gathered(old, values, moved)
        known = estimates.observe(old.estimates, values, moved)
        new = _learned(
            context, old._replace(progress=progress), known, probe, watched, values, free
        )
        new, write = _with_examples(new, stored, problem.terms)
        stored = stored.holding(new)._replace(preconditioner=watched)
        in_range = [examples.in_range(rows) for rows, *_ in indexed_rows(problem.terms)]
        sound = all_finite(probe.squares, stored.packed, watched) & jnp.all(jnp.array(in_range))
        shown = jnp.where(known.infinite > 0, jnp.finfo(values.dtype).max, known.mean)
        # The applied multipliers also have the normal step in them, which is mostly noise.
        own = controlled(problem.terms, len(values))
        estimated = jnp.where(own, new.controller.integral, new.multipliers)
        return result._replace(
            step=step,
            values=merged(self.rows, shown, result.values),
            multipliers=merged(self.rows, estimated, of_exact),
            memory=memory._replace(averages=stored),
            inner_state=inner_state,
            finite=result.finite & sound,
            known=jnp.all(known.measured),
            unchecked=result.unchecked or bool(self.rows.all() and not problem.has_prox),
            write=write,
        )


def _observed(
    context: Context, memory: Statistics, sampled: TrainingProblem, free: np.ndarray
) -> tuple[Array, PyTree, Probe]:
    """The rows' values on this batch, the gradient g + Jᵀλ, and the probe."""
    terms, leaves = context.problem.terms, memory.probes.squares.shape[1]
    if terms is not None:
        assert terms.probe is not None
        if len(terms.probe.squares) != leaves:
            raise ValueError(
                f"`value_and_grad` differentiated {len(terms.probe.squares)} arrays, but the "
                f"optimizer trains {leaves}. Give both the same parameters."
            )
        return sampled.present_values(), context.gradient, terms.probe
    # At the precision of the loss, so that XLA can share their forward pass.
    with jax.default_matmul_precision(setting("jax_default_matmul_precision") or "default"):
        values, transpose = pull_back(sampled)
        weights = weigh(memory, values, free, context.steps)
        force = transpose(weights.rows)
    # A 0/0 row spoils the backward pass, even with no weight on it.
    whole = jnp.all(jnp.isfinite(values))
    force = jax.tree.map(lambda leaf: jnp.where(whole, leaf, finite_or(leaf, 0)), force)
    return values, *measured(add(force, context.gradient, weights.loss), weights, memory)


def _clipping(
    old: Statistics, probe: Probe, terms: Terms | None, steps: Array
) -> tuple[Array, Progress]:
    """The factor, at most 1, that keeps this gradient from being wild; and the next means."""
    length, (usual, loss, slow_loss) = jnp.sqrt(probe.squares.sum()), old.progress
    pulls = jnp.any(old.multipliers != 0) & (usual > 0)
    most = jnp.maximum(_LONGEST * usual, jnp.sqrt(old.probes.squares[0].sum()))
    factor = jnp.where(pulls, jnp.minimum(1, ratio(most, length, 1.0)), 1)
    count = (steps + 1).astype(length.dtype)
    usual = estimates.blend(usual, factor * length, _LENGTH_RATE, count, probe.trains > 0)
    if terms is not None and terms.loss is not None:
        loss, slow_loss = (
            estimates.blend(mean, terms.loss, rate, count, jnp.isfinite(terms.loss))
            for mean, rate in ((loss, estimates.MEAN_RATE), (slow_loss, estimates.SLOW_RATE))
        )
    return factor, Progress(usual, loss, slow_loss)


def _a_step_later(state: PyTree) -> PyTree:
    """With its schedules moved on, so that they end when the run does."""
    if accumulating(state) is not None:  # Those count whole groups of microbatches.
        return state

    injected = type(optax.schedules.WrappedSchedule(optax.constant_schedule(0)).init())

    def counts(node: object) -> bool:
        return isinstance(node, (optax.ScaleByScheduleState, injected))

    def later(node: PyTree) -> PyTree:
        return node._replace(count=optax.safe_increment(node.count)) if counts(node) else node

    return jax.tree.map(later, state, is_leaf=counts)


def _batches(before: PyTree, after: PyTree) -> Array:
    """The number of gradients behind the update between two states of the inner optimizer."""
    old, new = accumulating(before), accumulating(after)
    if old is None or new is None:
        return jnp.int32(1)
    return jnp.where(new.mini_step == 0, old.mini_step + 1, 0)


def _gathered(old: Statistics, values: Array, moved: Array) -> tuple[Statistics, Array]:
    """Microbatches count as one batch, whose values are NaN until the parameters move."""
    usable = jnp.isfinite(values)
    total, count = old.gathered[0] + jnp.where(usable, values, 0), old.gathered[1] + usable
    left = jnp.where(moved, 0, total), jnp.where(moved, 0, count)
    mean = ratio(total, jnp.where(moved, count, 0), jnp.nan)
    return old._replace(gathered=left), jnp.where(jnp.isinf(values), values, mean)


def _learned(
    context: Context,
    old: Statistics,
    known: estimates.Estimates,
    probe: Probe,
    watched: preconditioner.Preconditioner,
    values: Array,
    free: np.ndarray,
) -> Statistics:
    own = controlled(context.problem.terms, len(values))
    probed = probes.record(old.probes, probe, known, context.steps, own)
    response = probes.response(probed, watched.by_leaf, known.noise, context.steps)
    units = jnp.where(response.units > 0, response.units, old.units)
    met = (values * old.controller.integral <= 0) | (old.least_units == 0)
    least = jnp.where(met, units, jnp.minimum(units, old.least_units))
    gain = jnp.asarray(context.problem.constraints.gain, units.dtype)
    new = old._replace(units=units, least_units=least, estimates=known, probes=probed, gain=gain)
    if not own.any():
        return new
    # With no unit, the row that stands for an `indexed` constraint keeps no multiplier of its own.
    response = response._replace(units=jnp.where(own, response.units, 0))
    applied = jnp.where(own, old.multipliers, old.controller.integral)
    endless = bool(nodes_of(ScaleByAdaGradState, context.inner_state))
    state, multipliers = controller.update(
        old.controller, applied, values, old.estimates, response, free, gain, endless=endless
    )
    return new._replace(multipliers=multipliers, controller=state)


def controlled(terms: Terms | None, count: int) -> np.ndarray:
    """The rows that stand for no `indexed` constraint."""
    return np.isin(np.arange(count), [row for _, row, _ in indexed_rows(terms)], invert=True)


def _with_examples(
    new: Statistics, memory: MinibatchMemory, terms: Terms | None
) -> tuple[Statistics, Callable[[PyTree, Array], PyTree]]:
    """With each `indexed` constraint's mean multiplier; and a function that stores the batch's."""
    groups = list(zip(indexed_rows(terms), visits(memory, terms), strict=True))
    for (rows, row, _), batch in groups:
        mean = finite_or(rows.mean(jnp.abs(batch.kept)), 0)
        new = new._replace(multipliers=new.multipliers.at[row].set(mean))

    def write(after: PyTree, taken: Array) -> PyTree:
        written = tuple(
            examples.write(old, rows, free, batch.kept, new.estimates.seen[row], taken)
            for old, ((rows, row, free), batch) in zip(memory.examples or (), groups, strict=True)
        )
        return after._replace(averages=after.averages._replace(examples=written or memory.examples))

    return new, write


def visits(memory: MinibatchMemory, terms: Terms | None) -> list[Visit]:
    """For each `indexed` constraint, the multipliers of the batch's examples."""
    known, pairs = memory.unpacked(), zip(memory.examples or (), indexed_rows(terms), strict=True)
    return [
        examples.visit(own, rows, free, known.units[row], known.estimates.seen[row], known.gain)
        for own, (rows, row, free) in pairs
    ]
