"""Affine rows that hold only where each of their variables is on a bound.

An element that is absent from a chemical feed gives one. Such a problem has no interior, and may
have no multipliers. So those variables are fixed before the solve, as in the presolve of Andersen
and Andersen (1995), but just inside their bounds, where x log x is still defined.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import epsilon, ratio
from jaxcon._linalg.matrix import Matrix, absolute, scaled
from jaxcon._problem.flat import FlatProblem
from jaxcon._programs.passes.affine import is_affine

_ULPS = 4  # The rounding of a row, in those of its terms.


class Forcing(NamedTuple):
    rows: Matrix  # The Jacobian of those that force, each signed so that it cannot fall.
    signs: Array  # Those signs, and zero for every other row.


def with_forced_variables(problem: FlatProblem) -> tuple[FlatProblem, Forcing | None]:
    """The problem with them fixed, and their rows taken as met while they hold to rounding."""
    if not (problem.has_bounds and problem.num_rows and is_affine(problem.rows.program)):
        return problem, None
    # At this point the usual bound of zero adds no rounding, so that a trace is not taken for none.
    base, eps = problem.clip(problem.zeros(problem.size)), epsilon(problem.start)
    values, jacobian = problem.constraints(base), problem.jacobian(base)
    ones = jnp.ones_like(values)

    def reaches_zero(sign: int) -> Array:
        """Whether the least that the row, times the sign, can be within the bounds is zero."""
        falls = _times(_part(jacobian, sign, ones, base), base - problem.lower)
        falls += _times(_part(jacobian, -sign, ones, base), problem.upper - base)
        return (jnp.abs(sign * values - falls) <= _ULPS * eps * falls) & jnp.isfinite(falls)

    signs = jnp.where(
        reaches_zero(1), 1, -ones * (problem.is_equality & reaches_zero(-1)).astype(ones.dtype)
    )
    rows = scaled(jacobian, signs, jnp.ones_like(base))
    down, up = (_part(rows, sign, signs, base).largest(axis=0) > 0 for sign in (1, -1))
    bound = jnp.where(down, problem.lower, problem.upper)
    distance = jnp.where(problem.x0 == bound, 1, jnp.abs(problem.x0 - bound))
    margin = jnp.where(down | up, eps * jnp.maximum(eps * distance, jnp.abs(bound)), 0)
    fixed = problem.clip(bound + jnp.where(down, margin, -margin))
    lower, upper, x0, start = (
        jnp.where(down | up, fixed, old)
        for old in (problem.lower, problem.upper, problem.x0, problem.start)
    )
    forgiven = 2 * _ULPS * absolute(rows).matvec(margin)
    changes = {"lower": lower, "upper": upper, "x0": x0, "start": start, "forgiven": forgiven}
    return dataclasses.replace(problem, **changes), Forcing(rows, signs)  # type: ignore[arg-type]


def _part(rows: Matrix, sign: int, *like: Array) -> Matrix:
    return rows.map(lambda entry, *_: jnp.maximum(sign * entry, 0), *like)


def _times(rows: Matrix, rooms: Array) -> Array:
    """A zero entry adds nothing, even where the room is infinite."""
    ones = jnp.ones(rows.shape[0], rooms.dtype)
    return rows.map(lambda a, _, room: jnp.where(a > 0, a * room, 0), ones, rooms).matvec(
        jnp.ones_like(rooms)
    )


def with_forces(
    forcing: Forcing, multipliers: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """The multipliers of the user's problem: each such row takes on what its bounds cannot."""
    rows, net = forcing.rows, lower - upper
    needs = rows.map(lambda a, _, z: ratio(jnp.maximum(-a * z, 0), a * a), multipliers, net)
    forces = needs.largest(axis=1)
    forced, net = rows.largest(axis=0) > 0, net + rows.rmatvec(forces)
    down = _part(rows, 1, multipliers, net).largest(axis=0) > 0
    return (
        multipliers + forcing.signs * forces,
        jnp.where(forced, jnp.where(down, jnp.maximum(net, 0), 0), lower),
        jnp.where(forced, jnp.where(down, 0, jnp.maximum(-net, 0)), upper),
    )
