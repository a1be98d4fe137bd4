"""Holding only some of very many per-example rows in each step, to bound its time and memory.

Inequalities are chosen by how near they are to being violated. Equalities are drawn at random, the
more violated the likelier. Densely sampled rows nearly depend on each other, so a few hundred of
them hold the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import PyTree, concatenate
from jaxcon._linalg.cholesky import cholesky
from jaxcon._linalg.jacobian import Gram
from jaxcon._problem.layout import Layout
from jaxcon._problem.storage import MATRIX_FREE_ENTRIES
from jaxcon.optim._core.moving import Moving
from jaxcon.optim._core.problem import Part, TrainingProblem
from jaxcon.optim._exact.linearization import Chosen, by_part, factored, pull_back
from jaxcon.optim._exact.projector import Projector

# A row is new if this many times its softness lies outside the span of the rows before it. Once
# fewer than half of a sample's rows are new, few of the rows that it left out can be.
_NEW, _MOST_NEW = 10, 0.5


class WorkingSet(NamedTuple):
    """The rows that a step holds."""

    chosen: Chosen
    positions: Array  # Among all rows.
    num_equalities: int
    values: Array  # Of all rows.


def quotas(problem: TrainingProblem, parts: list[Part], most: dict[str, int]) -> list[int]:
    """How many rows of each part to take: `most` of each kind in all, or what fits in memory."""
    found, size = [part.size for part in parts], Layout.of(problem.x).size
    for name, left in most.items():
        members = sorted((p.size, index) for index, p in enumerate(parts) if p.name == name)
        for done, (rows, index) in enumerate(members):  # Small parts leave their share to the rest.
            found[index] = min(rows, max(1, left // (len(members) - done)))
            left -= found[index]
    if sum(found) * size <= MATRIX_FREE_ENTRIES:
        return found
    entries = sum(count * _row_size(problem, p) for count, p in zip(found, parts, strict=True))
    return [min(count, max(1, count * MATRIX_FREE_ENTRIES // entries)) for count in found]


def _row_size(problem: TrainingProblem, part: Part) -> int:
    """The numbers that are stored for one row."""
    if problem.has_prox or not part.per_example:
        return Layout.of(problem.x).size
    row = jax.eval_shape(lambda: factored(problem, [part], None, [jnp.zeros(1, int)]).blocks)
    return Layout.of(row).size


def choose(
    problem: TrainingProblem, counts: list[int], multipliers: Array, steps: Array
) -> WorkingSet:
    """`counts` rows of each part. A slack row with a multiplier is as urgent as a violated one."""
    parts, values = problem.parts, problem.values(problem.x)
    noises = _noise(len(values), steps)
    chosen, positions, start = [], [], 0
    pieces = (by_part(parts, vector) for vector in (values, multipliers, noises))
    for part, count, value, multiplier, noise in zip(parts, counts, *pieces, strict=True):
        size = jnp.abs(value)
        urgency = jnp.where(multiplier > 0, size, value)
        rows = _top(urgency if part.one_sided else noise + jnp.log(size + size.mean()), count)
        chosen.append(rows)
        positions.append(start + (jnp.arange(count, dtype=jnp.int32) if rows is None else rows))
        start += part.size
    equalities = sum(count for count, p in zip(counts, parts, strict=True) if not p.one_sided)
    return WorkingSet(chosen, concatenate(positions or [jnp.zeros(0, int)]), equalities, values)


def _noise(size: int, steps: Array) -> Array:
    """Gumbel noise: the top of it plus log weights is a weighted sample without replacement.

    It depends on the step alone, so that a resumed run repeats.
    """
    return jax.random.gumbel(jax.random.key(steps), (size,), jnp.float32)


def _top(scores: Array, count: int) -> Array | None:
    return None if count >= len(scores) else lax.top_k(scores.astype(jnp.float32), count)[1]


def sample(size: int, count: int, steps: Array) -> Array | None:
    """`count` of `size` positions at random, or None if that is all of them."""
    return None if count >= size else _top(_noise(size, steps), count)


def spans_the_rest(projector: Projector) -> Array:
    """Whether the sampled equalities are so redundant that the others lie near their span.

    Each pivot of their softened Gram matrix is what is new in a row after the rows before it.
    """
    assert isinstance(projector.gram, Gram)
    count = projector.num_equalities
    gram, softness = projector.gram.matrix[:count, :count], projector.softness[:count]
    pivots = jnp.diagonal(cholesky(gram + jnp.diag(softness))) ** 2
    return jnp.mean(pivots > _NEW * softness) <= _MOST_NEW


def outside_force(
    problem: TrainingProblem, working: WorkingSet, multipliers: Array, moving: Moving
) -> tuple[Array, PyTree]:
    """The multipliers of the rows that are left out, and their Jᵀλ.

    Keeping them makes the steps a block coordinate method on the dual, whose fixed points are
    optimal. Rows that are drawn afresh have none to keep.
    """
    outside = jnp.where(problem.fresh_rows(), 0, multipliers).at[working.positions].set(0)
    return outside, pull_back(problem, moving)[1](outside)
