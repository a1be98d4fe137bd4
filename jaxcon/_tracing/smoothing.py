"""A program with each kink rounded off over a width that is data. At width zero it is unchanged."""

import functools
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import concatenate, epsilon
from jaxcon._tracing.kinks import Kinked, Site, find_kinks
from jaxcon._tracing.operations import Operation, scan_operands
from jaxcon._tracing.program import Program, only_output


class Smoothed(NamedTuple):
    value: Array
    argument: Array  # What the width is a length of.
    distance: Array  # From the kink, in the same units.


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


def _mirrored(function: Callable[..., Smoothed]) -> Callable[..., Smoothed]:
    def minimum(width: Array, *operands: Array, **axes: Any) -> Smoothed:
        result = function(width, *map(jnp.negative, operands), **axes)
        return result._replace(value=-result.value)

    return minimum


_RULES: dict[str, Callable[..., Smoothed]] = {
    "abs": _abs,
    "max": _maximum,
    "min": _mirrored(_maximum),
    "clamp": _clamp,
    "reduce_max": _reduce_max,
    "reduce_min": _mirrored(_reduce_max),
    "norm": _norm,
}


def smoothed(program: Program, zeros: Sequence[bool]) -> tuple[Program, list[Any]] | None:
    """A program of (*constants, *data, widths, x), and those constants. None with no kinks.

    Its `probe` has the same inputs, and gives each kink's argument and distance. `zeros` says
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
    result = only_output(closed.jaxpr, 0)
    result.probe, result.original = only_output(closed.jaxpr, 1), program
    return result, list(closed.consts)


def _run(kinked: Kinked, inputs: Sequence[Any], widths: Array) -> tuple[list[Any], Array]:
    """The outputs; and each kink's argument and distance as a row."""
    own = dict(zip(kinked.sites, _split(widths, list(kinked.sites.values())), strict=True))
    readings = [jnp.zeros((0, 2), widths.dtype)]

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
    output = operation.outputs[0]
    width = widths.reshape(output.shape).astype(output.dtype)
    value, *reading = _RULES[site.kind](width, *map(jnp.asarray, operands), **operation.params)
    columns = [jnp.broadcast_to(column, output.shape).ravel() for column in reading]
    return [value], lax.stop_gradient(jnp.stack(columns, axis=1).astype(widths.dtype))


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
    return carry + stacked, readings.reshape(-1, 2)


def _cond(_: Operation, site: Site, operands: list[Any], widths: Array) -> tuple[list[Any], Array]:
    def branch(taken: Kinked, own: Array, *inputs: Any) -> tuple[list[Any], Array]:
        outputs, readings = _run(taken, inputs, own)
        # The kinks of the other branches are nowhere near.
        absent = (jnp.full((body.size, 2), jnp.inf, own.dtype) for body in site.bodies)
        pairs = zip(site.bodies, absent, strict=True)
        return outputs, concatenate([readings if body is taken else rows for body, rows in pairs])

    pairs = zip(site.bodies, _split(widths, site.bodies), strict=True)
    return lax.switch(operands[0], [functools.partial(branch, *p) for p in pairs], *operands[1:])
