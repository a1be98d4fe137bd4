"""Weights under `orthogonality`, whose tangential and normal steps have a closed form."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import all_finite, concatenate, largest, norm, when
from jaxcon._linalg.matrix import product
from jaxcon._problem.bounds import bounded_leaves
from jaxcon._programs.operations import Operation, Value, calls, read
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.transformation import Context, Rest, Result, merged
from jaxcon.optim._ready_made import ORTHOGONALITY, as_tall, orthogonality

# One Newton-Schulz step is trusted while ‖WᵀW − I‖₂ is surely below this. Past 2 it would diverge,
# and at 1 a singular value may be zero.
_NEAR = 0.9


class Orthogonal(NamedTuple):
    """The `Holder` of these leaves of x, which are in the order of their rows."""

    leaves: dict[int, int]  # For each, how many leading axes are those of a stack.
    rows: np.ndarray
    how: str = "closed form: a retraction on to the orthogonal matrices"

    def step(self, context: Context, rest: Rest) -> Result:
        """The gradient is made tangent, and the step goes back to the nearest orthogonal matrix."""
        weights = jax.tree.leaves(context.problem.x)
        gradient, structure = jax.tree.flatten(context.gradient)
        defects, multipliers = [], []
        for leaf, depth in self.leaves.items():
            gradient[leaf], *own = _stacked(_tangent, depth)(weights[leaf], gradient[leaf])
            defects.append(own[0].ravel())
            multipliers.append(own[1].ravel())
        projected = context._replace(gradient=jax.tree.unflatten(structure, gradient))
        result = rest(projected)
        step = jax.tree.leaves(result.step)
        for leaf, depth in self.leaves.items():
            retract = _stacked(lambda w: _like(_retracted(as_tall(w)), w), depth)
            step[leaf] = retract(weights[leaf] + step[leaf]) - weights[leaf]
        join = functools.partial(merged, self.rows)
        return result._replace(
            step=jax.tree.unflatten(structure, step),
            values=join(concatenate(defects), result.values),
            multipliers=join(concatenate(multipliers), result.multipliers),
            finite=result.finite & all_finite(norm(context.gradient)),
            unchecked=bool(self.rows.all()) and not context.problem.has_prox,
        )


def _stacked(function: Callable[..., Any], depth: int) -> Callable[..., Any]:
    return jax.vmap(_stacked(function, depth - 1)) if depth else function


def _tangent(weights: Array, gradient: Array) -> tuple[Array, Array, Array]:
    """The gradient along the orthogonal matrices; and for each row, a defect and a multiplier."""
    tall, own = as_tall(weights), as_tall(gradient)
    inner, defect = product(tall.T, own), largest(_defect(tall))
    normal, (rows, columns) = (inner + inner.T) / 2, np.triu_indices(len(inner))
    # A gradient from far away says nothing of where the step lands, and would mislead Adam.
    tangent = jnp.where(defect < _NEAR, own - product(tall, normal), 0)
    multipliers = -normal[rows, columns] / np.where(rows == columns, 2, 1).astype(tall.dtype)
    return _like(tangent, weights), jnp.broadcast_to(defect, rows.shape), multipliers


def _maps_leading_axes(call: Operation) -> bool:
    """Whether any `vmap` was over the first axes, in their order. Only a trial can tell."""
    (given,), depth = call.inputs, len(call.outputs[0].shape) - 1
    if not depth:
        return True
    trial = np.random.default_rng(0).normal(size=given.shape).astype(given.dtype)
    if given.shape[:depth] != call.outputs[0].shape[:-1] or len(given.shape) < depth + 2:
        return False
    with jax.core.eval_context():
        return np.allclose(call.bind(trial)[0], _stacked(orthogonality, depth)(trial), atol=1e-2)


def find(problem: TrainingProblem) -> Orthogonal | None:
    """The equalities that are `orthogonality` of a leaf on which nothing else acts."""
    given = problem.constraints
    if not problem.num_equalities or given.regularizer is not None or given.linear_solver != "auto":
        return None

    def is_marked(operation: Operation) -> bool:
        return dict(operation.settings[1]).get("name") == ORTHOGONALITY

    jaxpr = jax.make_jaxpr(problem.values)(problem.x)
    body = read(jaxpr, opens=lambda operation: None if is_marked(operation) else calls(operation))

    depths: dict[int, int] = {}

    def pieces(value: Value) -> list[tuple[int | None, int]]:
        """For each stretch of its entries, the leaf whose rows they are, and their number."""
        source = value.source
        of_leaf = source and is_marked(source) and source.inputs[0] in body.inputs
        if source and of_leaf and _maps_leading_axes(source):
            depths[leaf := body.inputs.index(source.inputs[0])] = len(value.shape) - 1
            return [(leaf, value.size)]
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
    found = {leaf: depths[leaf] for flag, leaf in zip(usable, leaves, strict=True) if flag}
    return Orthogonal(found, np.repeat(usable, sizes)) if found else None


def _like(tall: Array, weights: Array) -> Array:
    """The inverse of `as_tall`."""
    was_tall = weights.size >= weights.shape[-1] ** 2
    return (tall if was_tall else tall.T).reshape(weights.shape)


def _defect(tall: Array) -> Array:
    return product(tall.T, tall) - jnp.eye(tall.shape[1], dtype=tall.dtype)


def _retracted(tall: Array) -> Array:
    """One Newton-Schulz step towards the polar factor; or from far away, that factor by an SVD."""

    # Both read only their carry, or XLA would move their work out of the loops that skip it.
    def polar(given: tuple[Array, Array]) -> tuple[Array, Array]:
        left, _, right = jnp.linalg.svd(given[0], full_matrices=False)
        return product(left, right), jnp.zeros_like(given[1])

    def checked(given: tuple[Array, Array]) -> tuple[Array, Array]:
        # A large matrix has a large Frobenius norm. That of the square bounds ‖defect‖₂ better.
        return when(norm(product(given[1], given[1])) > _NEAR**2, polar, given)

    square = jnp.sum((defect := _defect(tall)) ** 2)
    tall, defect = when(jnp.isfinite(square) & (square > _NEAR**2), checked, (tall, defect))
    return tall - product(tall, defect) / 2
