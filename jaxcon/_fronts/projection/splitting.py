"""A guess at the face that holds the projection, from matrix products that a batch shares.

This is Douglas-Rachford splitting in graph form, as in Πnet.
One half is the distance with the box round (x, s), and the other the subspace in which s is
the rows at x. Only the first half sees the penalty, so each member adapts its own while all share
the second's factorisation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import concatenate, epsilon, finite_or, varying_like, while_loop
from jaxcon._fronts.projection.polytope import Polytope
from jaxcon._linalg.cholesky import cholesky
from jaxcon._linalg.lanes import reduced
from jaxcon._linalg.matrix import Dense, product

# The penalty is a pure number, since rows have length 1. It stays above the distance's own
# curvature of 1; and below 1 / √ε, or on an empty set its multipliers would swamp x.
_FIRST_PENALTY, _MOST_CHANGE = 3.0, 10.0  # The second is a factor, for each round.
_BALANCE = 0.7  # It moves by the ratio of the primal residual to the dual, to this power.
_RELAXATION = 1.7  # Over-relaxation, of the usual size.
# A round is this many sweeps. All of the rounds cost about as much as three Newton steps.
_SWEEPS, _MOST_ROUNDS = 10, 20
# The guess is ready when a round leaves the face alone, and a sweep moves by this share of x.
_SETTLED = 3e-3


class Iterate(NamedTuple):
    """A point, with a multiplier and a slack for each limit."""

    x: Array
    multipliers: Array
    slacks: Array


class _Round(NamedTuple):
    rounds: Array
    governing: Array  # The sequence that the splitting iterates on, over (x, s).
    penalty: Array
    face: Array
    done: Array


def _graph_projector(polytope: Polytope) -> Callable[[Array], Array]:
    """The projection on the (x, s) with the equalities' rows at zero, and the others at s."""
    rows, split = polytope.rows.entries, polytope.num_equalities
    (m, n), equalities, inequalities = rows.shape, rows[:split], rows[split:]
    if m <= n:  # Orthonormal rows that span the normals,
        slacks = jnp.eye(m, m - split, -split, dtype=rows.dtype)
        spanning = jnp.hstack([rows, -slacks])
        ones = (~polytope.is_equality | ~polytope.independent).astype(rows.dtype)
        gram = product(rows, rows.T) + jnp.diag(ones)  # Those of the slacks, and of zero rows.
    else:  # or the subspace itself, whichever are fewer.
        identity = jnp.eye(n, dtype=rows.dtype)
        spanning = jnp.hstack([identity - product(equalities.T, equalities), inequalities.T])
        gram = identity + product(inequalities.T, inequalities)
    basis = Dense(lax.linalg.triangular_solve(cholesky(gram), spanning, left_side=True, lower=True))
    whole = None
    if basis.shape[1] <= 2 * basis.shape[0]:  # One product is then less work than two.
        whole = Dense(product(basis.entries.T, basis.entries))

    def project(vector: Array) -> Array:
        part = basis.rmatvec(basis.matvec(vector)) if whole is None else whole.rmatvec(vector)
        return vector - part if m <= n else part

    return project


def guess(polytope: Polytope, point: Array, live: Array) -> Iterate:
    """An approximate projection, whose multipliers and slacks are complementary."""
    n, split, (equal, unequal) = len(point), polytope.num_equalities, polytope.kinds()
    onto_graph = _graph_projector(polytope)
    # x is measured from a point that meets the equalities, so that the graph is a subspace.
    origin, right = polytope.least_solution(), -polytope.transform(polytope.offsets)
    ceiling = jnp.where(polytope.split(unequal)[0], right, jnp.inf)[split:]
    nowhere = jnp.full_like(point, jnp.inf)
    lower = concatenate([polytope.clip(-nowhere) - origin, jnp.full_like(ceiling, -jnp.inf)])
    upper = concatenate([polytope.clip(nowhere) - origin, ceiling])
    target = concatenate([point - origin, jnp.zeros_like(ceiling)])
    weights = (jnp.arange(len(target)) < n).astype(point.dtype)

    def proximal(governing: Array, penalty: Array) -> tuple[Array, Array]:
        """The first half's result, and the force of the box on it."""
        free = (target + penalty * governing) / (weights + penalty)
        boxed = jnp.clip(free, lower, upper)
        return boxed, (weights + penalty) * (free - boxed)

    def one_round(state: _Round) -> _Round:
        def sweep(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            boxed = proximal(pair[1], state.penalty)[0]
            return pair[1], pair[1] + _RELAXATION * (onto_graph(2 * boxed - pair[1]) - boxed)

        before, after = lax.fori_loop(0, _SWEEPS, sweep, (state.governing, state.governing))
        boxed, force = proximal(after, state.penalty)
        dual = boxed - proximal(before, state.penalty)[0]
        changed, move, size, primal_square, dual_square = reduced(
            [jnp.sign(force) != state.face, after - before, boxed],
            [(after - before - dual) ** 2, dual**2],
        )
        change = finite_or((primal_square / dual_square) ** (_BALANCE / 2), 1.0)
        penalty = state.penalty * jnp.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
        penalty = jnp.clip(penalty, 1, epsilon(point) ** -0.5)
        governing = boxed + (after - boxed) * (state.penalty / penalty)
        done = ~(changed | (move > _SETTLED * size)) | (state.rounds + 1 >= _MOST_ROUNDS)
        return _Round(state.rounds + 1, governing, penalty, jnp.sign(force), done)

    zeros, penalty = jnp.zeros_like(target), jnp.asarray(_FIRST_PENALTY, point.dtype)
    first = varying_like(_Round(jnp.int32(0), zeros, penalty, zeros, ~live), polytope, point)
    last = while_loop(lambda state: ~state.done, one_round, first)

    boxed, force = proximal(last.governing, last.penalty)
    x = origin + boxed[:n]
    # The inequalities are orthogonal to the equalities, whose multipliers are what is left over.
    of_equalities = polytope.rows.matvec(point - x - force[:n])[:split]
    of_sides = (sign * force[:n] for sign, _ in polytope.sides)
    multipliers = concatenate([of_equalities, force[n:], *of_sides])
    gaps = ((upper - boxed if sign > 0 else boxed - lower)[:n] for sign, _ in polytope.sides)
    slacks = concatenate([jnp.zeros_like(of_equalities), ceiling - boxed[n:], *gaps])
    multipliers = jnp.where(equal | (unequal & (multipliers > 0)), multipliers, 0)
    return Iterate(x, multipliers, jnp.where(unequal, slacks, 1))
