"""Weights under `orthogonality`, whose tangential and normal steps have a closed form."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import all_finite, concatenate, dot, largest, norm, when
from jaxcon._linalg.matrix import product
from jaxcon._problem.bounds import bounded_leaves
from jaxcon._programs.operations import Operation, Value, calls, read
from jaxcon.optim._core.holders import Rest, merged
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.transformation import Context, Result
from jaxcon.optim._ready_made import ORTHOGONALITY, as_tall

# One Newton-Schulz step is trusted while ‖WᵀW − I‖₂ is surely below this. Past 2 it would diverge,
# and at 1 a singular value may be zero.
_NEAR = 0.9


class Orthogonal(NamedTuple):
    """The `Holder` of these leaves of x, which are in the order of their rows."""

    leaves: list[int]
    rows: np.ndarray
    how: str = "closed form: a retraction on to the orthogonal matrices"

    def step(self, context: Context, rest: Rest) -> Result:
        """The gradient is made tangent, and the step goes back to the nearest orthogonal matrix."""
        weights = jax.tree.leaves(context.problem.x)
        gradient, structure = jax.tree.flatten(context.gradient)
        defects, multipliers = [], []
        for leaf in self.leaves:
            tall, own = as_tall(weights[leaf]), as_tall(gradient[leaf])
            inner = product(tall.T, own)
            normal = (inner + inner.T) / 2
            defect = largest(_defect(tall))
            # A gradient from far away says nothing of where the step lands, and would mislead Adam.
            tangent = jnp.where(defect < _NEAR, own - product(tall, normal), 0)
            gradient[leaf] = _like(tangent, weights[leaf])
            rows, columns = np.triu_indices(len(normal))
            multipliers.append(
                -normal[rows, columns] / np.where(rows == columns, 2, 1).astype(tall.dtype)
            )
            defects.append(jnp.broadcast_to(defect, rows.shape))
        projected = context._replace(gradient=jax.tree.unflatten(structure, gradient))
        result = rest(projected)
        step = jax.tree.leaves(result.step)
        for leaf in self.leaves:
            reached = _retracted(as_tall(weights[leaf] + step[leaf]))
            step[leaf] = _like(reached, weights[leaf]) - weights[leaf]
        join = functools.partial(merged, self.rows)
        return result._replace(
            step=jax.tree.unflatten(structure, step),
            values=join(concatenate(defects), result.values),
            multipliers=join(concatenate(multipliers), result.multipliers),
            finite=result.finite & all_finite(norm(context.gradient)),
            unchecked=bool(self.rows.all()) and not context.problem.has_prox,
        )


def find(problem: TrainingProblem) -> Orthogonal | None:
    """The equalities that are `orthogonality` of a leaf on which nothing else acts."""
    given = problem.constraints
    if not problem.num_equalities or given.regularizer is not None or given.linear_solver != "auto":
        return None

    def is_marked(operation: Operation) -> bool:
        return dict(operation.settings[1]).get("name") == ORTHOGONALITY

    jaxpr = jax.make_jaxpr(problem.values)(problem.x)
    body = read(jaxpr, opens=lambda operation: None if is_marked(operation) else calls(operation))

    def pieces(value: Value) -> list[tuple[int | None, int]]:
        """For each stretch of its entries, the leaf whose rows they are, and their number."""
        source = value.source
        if source is not None and is_marked(source) and source.inputs[0] in body.inputs:
            return [(body.inputs.index(source.inputs[0]), value.size)]
        in_order = {
            "concatenate": ("dimension", 0),
            "stack": ("axis", 0),
            "reshape": ("dimensions", None),
        }
        if source is not None and source.name in in_order:
            name, wanted = in_order[source.name]
            if source.params[name] == wanted:
                return [piece for operand in source.inputs for piece in pieces(operand)]
        return [(None, value.size)]

    leaves, sizes = zip(*pieces(body.outputs[0]), strict=True)
    bounded = bounded_leaves(problem.lower, problem.upper)
    usable = [
        leaf is not None
        and leaves.count(leaf) == 1
        and not (bounded and bounded[leaf])
        and equality
        for leaf, equality in zip(leaves, np.cumsum(sizes) <= problem.num_equalities, strict=True)
    ]
    if not any(usable):
        return None
    shared = problem.only(~np.repeat(usable, sizes)).leaves_read()
    usable = [flag and not shared[leaf] for flag, leaf in zip(usable, leaves, strict=True)]
    found = [leaf for flag, leaf in zip(usable, leaves, strict=True) if flag]
    return Orthogonal(found, np.repeat(usable, sizes)) if found else None


def _like(tall: Array, weights: Array) -> Array:
    """The inverse of `as_tall`."""
    was_tall = weights.size >= weights.shape[-1] ** 2
    return (tall if was_tall else tall.T).reshape(weights.shape)


def _defect(tall: Array) -> Array:
    return product(tall.T, tall) - jnp.eye(tall.shape[1], dtype=tall.dtype)


def _retracted(tall: Array) -> Array:
    """One Newton-Schulz step towards the polar factor; or from far away, that factor by an SVD."""
    defect = _defect(tall)

    def polar(_: Array) -> Array:
        left, _, right = jnp.linalg.svd(tall, full_matrices=False)
        return product(left, right)

    def checked(near: Array) -> Array:
        # A large matrix has a large Frobenius norm. That of the square bounds ‖defect‖₂ better.
        return when(norm(product(defect, defect)) > _NEAR**2, polar, near)

    square = dot(defect, defect)
    return when(
        jnp.isfinite(square) & (square > _NEAR**2), checked, tall - product(tall, defect) / 2
    )
