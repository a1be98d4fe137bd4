"""How wide each kink is made, and the problem at those widths."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import Scalar, concatenate, dot, finite_or, jitter, ratio, varying_like
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.traced import Traced
from jaxcon._programs.passes.smoothing import Reading
from jaxcon._programs.program import Program

# Arguments are compared over moves of this share of each variable's size. They go both ways, as
# a function may be flat on one side, in several directions, as the terms of one can cancel.
_MOVE, _NUM_DIRECTIONS = 0.05, 2
_RIDGE = 1e-6  # The share of its width that a ridge keeps, since a norm at zero needs some.


class Survey(NamedTuple):
    """How much each quantity changes near a point, as the variables move by their sizes."""

    kinks: Array  # The argument of each.
    objective: Array
    rows: Array
    value: Array  # The objective itself.
    nearest: Array  # The least distance to a kink, over that change.
    closest_pass: Array  # The least on the last step, over how far that step moved its argument.


def _kinked(problem: FlatProblem) -> dict[str, Traced]:
    functions = {"objective": problem.objective, "rows": problem.rows}
    return {name: f for name, f in functions.items() if f is not None and f.program.probe}


def has_kinks(problem: FlatProblem) -> bool:
    return bool(_kinked(problem))


def has_choices(problem: FlatProblem) -> bool:
    """Whether any of the kinks is that of a `where`."""
    return any(function.program.has_choices for function in _kinked(problem).values())


def no_widths(problem: FlatProblem) -> Array:
    return problem.zeros(sum(f.program.num_widths for f in _kinked(problem).values()))


def with_widths(problem: FlatProblem, widths: Array) -> FlatProblem:
    """The problem with its kinks rounded off. At zero widths it is the user's own."""
    changed = {}
    for name, function in _kinked(problem).items():
        own, widths = jnp.split(widths, [function.program.num_widths])
        changed[name] = dataclasses.replace(function, widths=varying_like(own, function.widths))
    return dataclasses.replace(problem, element_data=None, **changed)  # type: ignore[arg-type]


def only_valleys(problem: FlatProblem, x: Array, widths: Array, multipliers: Array) -> Array:
    """The widths, all but closed where rounding lowers the Lagrangian. Such a kink is a ridge.

    No minimum lies on one, but a bound can hold x there against the mean of its two slopes.
    """

    def lagrangian(widths: Array) -> Array:
        smooth = with_widths(problem, widths)
        return smooth.smooth_objective(x) + dot(weights, smooth.constraints(x))

    if problem.is_adapted or not problem.has_bounds + problem.num_rows:
        return widths
    weights = jnp.where(problem.is_equality, 0, multipliers)  # An equality's may change its sign.
    return jnp.where(widths * jax.grad(lagrangian)(widths) < 0, _RIDGE * widths, widths)


def survey(
    problem: FlatProblem, x: Array, sizes: Array, previous: Array | None = None, level: Scalar = 0.0
) -> Survey:
    """By differences, which see the slopes beside a kink where a derivative on it is zero."""

    def read(x: Array) -> tuple[Array, tuple[Array, Array]]:
        probes = ((f.program.probe, f.data) for f in _kinked(problem).values())
        return concatenate([probe(data, x) for probe, data in probes if probe]), problem.values(x)

    def change(values: Array) -> Array:
        return finite_or(jnp.abs(values[1:] - values[0]), 0.0).max(axis=0) / _MOVE

    def positive(scales: Array) -> Array:
        """Even a norm that is always zero needs a width, or its derivative is NaN."""
        least = finite_or(jnp.min(scales, where=scales > 0, initial=jnp.inf), 1.0)
        return jnp.where(scales > 0, scales, least)

    patterns = jnp.stack([jitter(x, float(seed)) for seed in range(_NUM_DIRECTIONS)])
    moves = _MOVE * sizes * jnp.vstack([patterns, -patterns])
    moved = jnp.where(problem.clip(x + moves) == x + moves, x + moves, problem.clip(x - moves))
    behind = [] if previous is None else [previous, (previous + x) / 2]
    readings, values = lax.map(read, jnp.vstack([*behind, x, moved]))
    here, columns = len(behind), jnp.moveaxis(readings, -1, 0)
    around, distances = Reading(*columns[:, here:]), Reading(*columns).distance[: here + 1]
    scales = change(around.argument)
    objective, rows = (positive(change(part[here:])) for part in values)
    passed = _closest_pass(distances) if behind else problem.zeros() + jnp.inf
    kinks = positive(scales)
    kinks *= jnp.where(around.is_choice[0] == 1, _slope_jumps(around, level * kinks), 1)
    return Survey(
        kinks, objective, rows, values[0][here], _least_ratio(distances[-1], scales), passed
    )


def _slope_jumps(readings: Reading, widths: Array) -> Array:
    """How the difference of a `where`'s two sides changes with its argument; zero if it jumps."""
    arguments, differences = readings.argument, readings.difference
    moves, changes = (
        jnp.subtract(*jnp.split(column[1:], 2)) for column in (arguments, differences)
    )
    slopes = finite_or(ratio(jnp.sum(moves * changes, axis=0), jnp.sum(moves**2, axis=0)), 0.0)
    jumps = jnp.abs(differences[0] - slopes * arguments[0])
    return jnp.where(jumps <= jnp.abs(slopes) * (jnp.abs(arguments[0]) + widths), slopes, 0)


def _least_ratio(distances: Array, lengths: Array) -> Array:
    return jnp.min(finite_or(ratio(distances, lengths, jnp.inf), jnp.inf))


def _closest_pass(distances: Array) -> Array:
    """From the distances to each kink at the start, the middle and the end of a step.

    Their squares lie on a parabola, whose curvature shows how far the argument has moved. A norm's
    own change would not: it can pass through zero, and end as large as it began.
    """
    start, middle, end = distances**2
    travel = jnp.sqrt(2 * jnp.abs(start - 2 * middle + end))
    return _least_ratio(distances.min(axis=0), travel)


class Certificate(NamedTuple):
    """The gradients at this point, with these widths, are subgradients at a solution beside it."""

    point: Array
    widths: Array


class _Subgradients(Program):
    """A function's own values, with a certificate's gradients at the solution.

    Its data are the function's, then the solution and the certificate's point.
    """

    def __init__(self, smooth: Program) -> None:
        super().__init__(smooth.jaxpr)
        self.smooth = smooth

    def __call__(self, data: Sequence[Array], *inputs: Array) -> Array:
        (*given, solution, beside), (x,) = data, inputs
        if self.smooth.probe is None:
            return self.smooth(given, x)
        # With no width, the derivatives are JAX's own too. The unused side gets none to spoil.
        rounds, fixed = jnp.any(given[-1] > 0), lax.stop_gradient(x)
        at = jnp.where(jnp.all(x == solution), with_value(x, beside), x)
        rounded = self.smooth(given, jnp.where(rounds, at, fixed))
        own = self.smooth.unsmoothed(given, jnp.where(rounds, fixed, x))
        return with_value(jnp.where(rounds, rounded, own), own)


def with_subgradients(problem: FlatProblem, solution: Array, proof: Certificate) -> FlatProblem:
    """The user's own problem. A kink within about its width gives a mix of its two slopes."""
    problem = with_widths(problem, proof.widths)

    def wrapped(function: Traced) -> Traced:
        return Traced([], [*function.data, solution, proof.point], _Subgradients(function.program))

    objective = problem.objective and wrapped(problem.objective)
    return dataclasses.replace(problem, objective=objective, rows=wrapped(problem.rows))


@jax.custom_jvp
def with_value(source: Array, value: Array) -> Array:
    """The value, with the derivatives of the source."""
    return value


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[0]))
