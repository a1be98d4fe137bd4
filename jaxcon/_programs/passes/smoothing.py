"""A program with each kink rounded off over a width that is data. At width zero it is unchanged."""

import functools
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import concatenate, epsilon, jitter, ratio
from jaxcon._programs.operations import Operation, scan_operands
from jaxcon._programs.passes.kinks import Kinked, Site, Table, find_kinks
from jaxcon._programs.program import Program, only_outputs


class Smoothed(NamedTuple):
    value: Array
    argument: Array  # What the width is a length of.
    distance: Array  # From the kink, in the same units.
    # For a `where`: how far its two sides are apart. It has a second width, for their slopes.
    difference: Array | None = None


def _rounding(distance: Array, width: Array) -> Array:
    """√(distance² + width²) − distance, with no cancellation and finite derivatives."""
    felt = epsilon(width) * distance < width
    ratio = jnp.where(felt, distance, 0) / jnp.where(felt, width, 1)
    return jnp.where(felt, width / (jnp.sqrt(ratio**2 + 1) + ratio), 0)


def _maximum(width: Array, a: Array, b: Array) -> Smoothed:
    # At a tie, both terms must take their derivatives from the same side.
    first = (a >= b) | (a != a)
    distance = jnp.where(first, a - b, b - a)
    return Smoothed(jnp.where(first, a, b) + _rounding(distance, width) / 2, a - b, distance)


def _abs(width: Array, a: Array) -> Smoothed:
    distance = jnp.abs(a)
    argument = distance if jnp.iscomplexobj(a) else a
    return Smoothed(distance + _rounding(distance, width), argument, distance)


def _clamp(width: Array, low: Array, a: Array, high: Array) -> Smoothed:
    """It stays between its limits, which a smooth minimum of a smooth maximum would not."""
    low = jnp.minimum(low, high)
    below, above = a < low, a > high
    to_low, to_high = jnp.where(below, low - a, a - low), jnp.where(above, a - high, high - a)
    value = jnp.where(below, low, jnp.where(above, high, a))
    value += (_rounding(to_low, width) - _rounding(to_high, width)) / 2
    return Smoothed(value, a, jnp.minimum(to_low, to_high))


def _reduce_max(width: Array, a: Array, axes: tuple[int, ...]) -> Smoothed:
    """The log of a sum of exponentials."""
    exact = jnp.max(a, axes)
    top = lax.stop_gradient(exact)
    felt = (width > 0) & jnp.isfinite(top)
    spread = functools.partial(jnp.expand_dims, axis=axes)
    scaled = jnp.where(spread(felt), a - spread(top), 0) / spread(jnp.where(felt, width, 1))
    value = jnp.where(felt, top + width * jnp.log(jnp.exp(scaled).sum(axes)), exact)
    is_top = a == spread(top)
    second = jnp.max(jnp.where(is_top, -jnp.inf, a), axes)
    return Smoothed(value, top, jnp.where(is_top.sum(axes) > 1, 0, top - second))


def _norm(width: Array, squares: Array) -> Smoothed:
    return Smoothed(jnp.sqrt(squares + width**2), *[jnp.sqrt(squares)] * 2)


def _where(widths: Array, a: Array, b: Array, which: Array, no: Array, yes: Array) -> Smoothed:
    """A choice by comparing a with b. The second width is the first times its jump in slope."""
    argument, width, lift = a - b, widths[0], widths[1]
    side = lax.stop_gradient(jnp.where(which, 1, -jnp.ones_like(width)))
    distance = side * argument  # At a tie, its derivative is that of the side which was chosen.
    value = lax.select(jnp.broadcast_to(which, no.shape), yes, no)
    return Smoothed(
        value + ratio(lift, width) * _rounding(distance, width) / 2, argument, distance, yes - no
    )


def interpolation(widths: Array, value: Array, table: Table) -> Smoothed:
    """A table is a line plus a multiple of |x - knot| for each knot. A jump is left as it is.

    The first width is for the knots where it bends up, and the second for the others.
    """
    width = widths[0]
    x, knots, values, left, right = jax.tree.map(lambda part: part.astype(width.dtype), table)
    spans, ends = jnp.diff(knots), [(0, 0)] * width.ndim + [(1, 1)]
    bends = jnp.diff(jnp.pad(ratio(jnp.diff(values), spans), ends))
    distinct, index = jnp.pad(spans > 0, ends, constant_values=True), np.arange(knots.shape[-1])
    joins = distinct[..., 1:] & distinct[..., :-1]
    for outside, end in ((left, index[0]), (right, index[-1])):
        joins &= outside is None or (index != end) | (outside == values)
    bends, offsets = jnp.where(joins, bends, 0), x - knots
    # On a knot, `interp` takes the slope to the right of it; on the last, that to the left.
    beyond = jnp.where(index == index[-1], offsets > 0, offsets >= 0)
    distances = jnp.where(beyond, offsets, -offsets)
    width = jnp.where(bends > 0, widths[0, ..., None], widths[1, ..., None])
    value += jnp.sum(bends * _rounding(distances, width), axis=-1) / 2
    return Smoothed(value, x[..., 0], jnp.min(jnp.where(bends != 0, distances, jnp.inf), axis=-1))


def _sort(width: Array, a: Array, dimension: int) -> Smoothed:
    """By a sorting network of rounded minima and maxima, so that ties of many are smooth too."""
    entries = jnp.moveaxis(a, dimension, -1)
    exact, count = jnp.sort(entries), entries.shape[-1]

    def layer(entries: Array, partners: Array) -> tuple[Array, None]:
        others = entries[..., partners]
        sign = jnp.sign(jnp.arange(count) - partners).astype(a.dtype)
        # Of a tie, each partner must take its derivatives from itself.
        kept = (sign * entries >= sign * others) | (entries != entries)
        chosen = jnp.where(kept, entries, others)
        distance = sign * (chosen - jnp.where(kept, others, entries))
        return chosen + sign * _rounding(distance, width[..., None]) / 2, None

    mixed = jnp.sum(entries * jitter(jnp.zeros(count, a.dtype)), axis=-1) / count**0.5
    value = lax.scan(layer, entries, jnp.asarray(_network(count)))[0]
    return Smoothed(jnp.moveaxis(value, -1, dimension), mixed, jnp.diff(exact).min(axis=-1))


def _network(count: int) -> np.ndarray:
    """Batcher's merge exchange (Knuth, 5.2.2 M): each entry's partner in each layer, or itself."""
    layers, index, top = [], np.arange(count), 2 ** (count - 1).bit_length() // 2
    for bit in top >> np.arange(top.bit_length()):
        reach, wanted, step = top, 0, bit
        while step:
            low = index[(index + step < count) & (index & bit == wanted)]
            layers.append(index.copy())
            layers[-1][low], layers[-1][low + step] = low + step, low
            reach, wanted, step = reach // 2, bit, reach - bit
    return np.array(layers)


def _top_k(width: Array, a: Array, k: int, axis: int) -> Smoothed:
    found = _sort(width, a, axis)
    return found._replace(value=lax.slice_in_dim(jnp.flip(found.value, axis), 0, k, axis=axis))


def _mirrored(function: Callable[..., Smoothed]) -> Callable[..., Smoothed]:
    def minimum(width: Array, *operands: Array, **axes: Any) -> Smoothed:
        result = function(width, *map(jnp.negative, operands), **axes)
        return result._replace(value=-result.value)

    return minimum


RULES: dict[str, Callable[..., Smoothed]] = {
    "abs": _abs,
    "max": _maximum,
    "min": _mirrored(_maximum),
    "clamp": _clamp,
    "reduce_max": _reduce_max,
    "reduce_min": _mirrored(_reduce_max),
    "norm": _norm,
    "where": _where,
    "sort": _sort,
    "top_k": _top_k,
}


class Reading(NamedTuple):
    """The columns of a probe, which has a row for each width."""

    argument: Any  # Of the kink.
    distance: Any  # From it.
    difference: Any = 0  # Of the two sides of a `where`,
    is_choice: Any = 0  # in the rows where this is 1.


_COLUMNS = len(Reading._fields)


def smoothed(program: Program, zeros: Sequence[bool]) -> tuple[Program, list[Any]] | None:
    """A program of (*constants, *data, widths, x), and those constants. None with no kinks.

    Its `probe` has the same inputs, and gives a row of readings for each width. `zeros` says
    which of the first data are a scalar zero.
    """
    kinked = find_kinks(program.jaxpr, zeros)
    if not kinked.size:
        return None

    def both(*inputs: Array) -> tuple[Array, Array]:
        *data, widths, x = inputs
        outputs, readings = _run(kinked, [*data, x], widths)
        return outputs[0], readings

    *data, x = (variable.aval for variable in program.jaxpr.invars)
    closed = jax.make_jaxpr(both)(*data, x.update(shape=(kinked.size,)), x)
    result = only_outputs(closed.jaxpr, slice(1))
    result.probe, result.original = only_outputs(closed.jaxpr, slice(1, 2)), program
    result.num_widths, result.has_choices = kinked.size, kinked.has_choices
    return result, list(closed.consts)


def _run(kinked: Kinked, inputs: Sequence[Any], widths: Array) -> tuple[list[Any], Array]:
    """The outputs; and a row of readings for each width."""
    own = dict(zip(kinked.sites, _split(widths, list(kinked.sites.values())), strict=True))
    readings = [jnp.zeros((0, _COLUMNS), widths.dtype)]

    def apply(operation: Operation, operands: list[Any]) -> list[Any]:
        if (site := kinked.sites.get(operation)) is None:
            return operation.bind(*operands)
        rule = _kink if site.kind else _scan if operation.name == "scan" else _cond
        results, reading = rule(operation, site, operands, own[operation])
        readings.append(reading)
        return results

    return kinked.body.run(inputs, apply), concatenate(readings)


def _split(widths: Array, parts: Sequence[Site | Kinked]) -> list[Array]:
    ends = list(accumulate(part.size for part in parts))
    return jnp.split(widths, ends[:-1]) if parts else []


def _kink(
    operation: Operation, site: Site, operands: list[Any], widths: Array
) -> tuple[list[Any], Array]:
    output, operands = operation.outputs[0], list(map(jnp.asarray, operands))
    width = widths.reshape(site.shape).astype(output.dtype)
    if site.kind == "interp":
        found = interpolation(width, operation.bind(*operands)[0], Table.of(operation, operands))
    else:
        found = RULES[site.kind](width, *operands, **operation.params)
    rows = [Reading(found.argument, found.distance)] * (1 + (site.kind == "interp"))
    if found.difference is not None:
        rows.append(Reading(found.argument, jnp.inf, found.difference, is_choice=1))
    shape = site.shape[len(rows) - 1 :]
    columns = [
        concatenate([jnp.broadcast_to(part, shape).ravel().astype(widths.dtype) for part in column])
        for column in zip(*rows, strict=True)
    ]
    others = operation.bind(*operands)[1:] if len(operation.outputs) > 1 else []
    return [found.value, *others], lax.stop_gradient(jnp.stack(columns, axis=1))


def _scan(
    operation: Operation, site: Site, operands: list[Any], widths: Array
) -> tuple[list[Any], Array]:
    params, (shared, carried) = operation.params, scan_operands(operation)

    def one(carry: list[Any], given: tuple[list[Any], Array]) -> tuple[list[Any], Any]:
        inputs = [*operands[:shared], *carry, *given[0]]
        outputs, readings = _run(site.bodies[0], inputs, given[1])
        return outputs[:carried], (outputs[carried:], readings)

    carry, (stacked, readings) = lax.scan(
        one,
        operands[shared : shared + carried],
        (operands[shared + carried :], widths.reshape(params["length"], -1)),
        reverse=params["reverse"],
        unroll=params["unroll"],
    )
    return carry + stacked, readings.reshape(-1, _COLUMNS)


def _cond(_: Operation, site: Site, operands: list[Any], widths: Array) -> tuple[list[Any], Array]:
    def branch(taken: Kinked, own: Array, *inputs: Any) -> tuple[list[Any], Array]:
        outputs, readings = _run(taken, inputs, own)
        # The kinks of the other branches are nowhere near.
        absent = (jnp.full((body.size, _COLUMNS), jnp.inf, own.dtype) for body in site.bodies)
        pairs = zip(site.bodies, absent, strict=True)
        return outputs, concatenate([readings if body is taken else rows for body, rows in pairs])

    pairs = zip(site.bodies, _split(widths, site.bodies), strict=True)
    return lax.switch(operands[0], [functools.partial(branch, *p) for p in pairs], *operands[1:])
