"""The Jacobian of a training problem, in the cheapest form that its constraints allow."""

import functools
from collections.abc import Callable, Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, add, concatenate, finite_or
from jaxcon._linalg.factored import Block, FactoredRows, Leaf, Outer
from jaxcon._linalg.jacobian import DisjointRows, Linearization, MatrixFree, Rows
from jaxcon._problem.flat import without_vacuous
from jaxcon._problem.per_example import linearize_part
from jaxcon._programs.passes.backward import without_singularities
from jaxcon.optim._core.moving import EVERY, Moving
from jaxcon.optim._core.problem import Part, TrainingProblem
from jaxcon.optim._exact import disjoint

_CG_STEPS = 20  # Each takes two passes over the constraints, and the next update starts warm.

Chosen = Sequence[Array | None]  # For each part, the positions of some rows, or None for all.
Linearizer = Callable[[Moving], Linearization]  # Parameters that do not move get zero columns.


def linearizer(problem: TrainingProblem) -> tuple[str, Linearizer]:
    """The cheapest form that the rows allow, in words, and the function that gives it."""

    def one_pass(moving: Moving) -> Linearization:
        values, transpose = pull_back(problem, moving)
        assert owners is not None
        total = transpose(jnp.ones_like(values))
        return Linearization(values, DisjointRows(total, owners, len(values)))

    def by_products(moving: Moving) -> Linearization:
        values, transpose = pull_back(problem, moving, linear=True)
        return Linearization(values, MatrixFree.from_pull_back(values, transpose, _CG_STEPS))

    if (owners := disjoint.owners(problem)) is not None:
        return "disjoint: one backward pass gives the Jacobian", one_pass
    if problem.matrix_free:
        return "matrix-free: conjugate gradients on products with the Jacobian", by_products
    return "dense: the Jacobian is stored", functools.partial(stored_rows, problem)


def stored_rows(problem: TrainingProblem, moving: Moving, chosen: Chosen = ()) -> Linearization:
    rows = factored(problem, problem.parts, moving.leaves, chosen)
    # A prox acts on whole rows, and is applied to them several times a step.
    if problem.has_prox or not any(part.per_example for part in problem.parts):
        return Linearization(rows.values, Rows(moving.only(rows.dense().rows)))
    return Linearization(rows.values, _moving_only(rows, moving))


def _moving_only(rows: FactoredRows, moving: Moving) -> FactoredRows:
    """A matrix that is stored as factors loses only whole rows and columns."""
    if moving.entries is None:
        return rows

    def one(leaf: Leaf, flags: Array | bool) -> Leaf:
        if leaf is None or isinstance(flags, bool):
            return leaf
        if not isinstance(leaf, Outer):
            return jnp.where(flags, leaf, 0)
        return Outer(leaf.left * flags.any(axis=1), leaf.right * flags.any(axis=0))

    flags = jax.tree.leaves(moving.entries)
    blocks = [Block(block.values, list(map(one, block.leaves, flags))) for block in rows.blocks]
    return FactoredRows(blocks, jax.tree.unflatten(rows.structure, rows.shapes))


def factored(
    problem: TrainingProblem, parts: list[Part], moves: PyTree | None = None, chosen: Chosen = ()
) -> FactoredRows:
    """The values and the Jacobian of some parts."""
    x, args, whole = problem.x, problem.args, functools.partial(problem.whole, moves=moves)

    def block(part: Part, rows: Array | None) -> Block:
        found = linearize_part(part.name, part.function, x, whole, args, rows, part.one_sided)
        return _ignoring_slack(found) if part.one_sided else found

    return FactoredRows(list(map(block, parts, chosen or [None] * len(parts))), problem.x)


def _ignoring_slack(block: Block) -> Block:
    """A slack row's derivative is zero where it is not finite, and a vacuous row's always."""

    def clean(leaf: Array) -> Array:
        values = jnp.expand_dims(block.values, range(1, leaf.ndim))
        return jnp.where(jnp.isneginf(values) | ((values < 0) & ~jnp.isfinite(leaf)), 0, leaf)

    return Block(without_vacuous(block.values), jax.tree.map(clean, block.leaves))


def pull_back(
    problem: TrainingProblem, moving: Moving = EVERY, linear: bool = False
) -> tuple[Array, Callable[[Array], PyTree]]:
    """The values, and y ↦ Jᵀy by one backward pass, which slack rows do not make NaN.

    If `linear`, the function can be transposed, but mends only infinite partial derivatives.
    """

    def of_part(part: Part) -> tuple[Array, Callable[[Array], PyTree]]:
        values, transpose = jax.vjp(lambda x: problem.rows(part, x, moving.leaves), problem.x)
        if part.one_sided:
            transpose = without_singularities(transpose, problem.x, jnp.any(values < 0))

        def apply(cotangent: Array) -> PyTree:
            (image,) = transpose(cotangent)
            if linear or not part.one_sided:
                return image
            return jax.tree.map(lambda a: jnp.where(jnp.all(values < 0), finite_or(a, 0), a), image)

        return values, apply

    found = list(map(of_part, problem.parts))

    def total(cotangent: Array) -> PyTree:
        pieces = zip(found, by_part(problem.parts, cotangent), strict=True)
        images = [apply(piece) for (_, apply), piece in pieces]
        result = images[0] if images else jax.tree.map(jnp.zeros_like, problem.x)
        for image in images[1:]:
            result = add(result, image)
        return moving.only(result)

    return concatenate([values for values, _ in found] or [problem.zeros(0)]), total


def by_part(parts: list[Part], vector: Array) -> list[Array]:
    """A vector with an entry for each row, in a piece for each part."""
    ends = list(accumulate(part.size for part in parts))
    return jnp.split(vector, ends[:-1]) if parts else []
