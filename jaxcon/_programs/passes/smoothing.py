"""A program with each kink rounded off over a width that is data. At width zero it is unchanged."""

import functools
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import concatenate
from jaxcon._programs.operations import Operation, scan_operands
from jaxcon._programs.passes.interpolation import Table
from jaxcon._programs.passes.kinks import Kinked, Site, find_kinks
from jaxcon._programs.passes.rounding import RULES, interpolation
from jaxcon._programs.program import Program, only_outputs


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
