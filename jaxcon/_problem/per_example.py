"""Constraints in parts: lists and dicts of functions, and rows that each read one example."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, concatenate
from jaxcon._linalg.factored import Block, FactoredRows
from jaxcon._problem.layout import Layout
from jaxcon._problem.traced import call_user
from jaxcon._programs.passes import backward

# A function, or a list or dict of them.
Constraint = Callable[..., PyTree] | list[Any] | tuple[Any, ...] | dict[Any, Any]

_MOST_BACKWARD_PASSES = 256  # For a plain function with more rows than variables.


class PerExample(eqx.Module):
    """What `per_example` returns. Its data are leaves, so they are traced like `args`."""

    function: Callable[..., PyTree]
    data: tuple[Any, ...]

    def __call__(self, x: PyTree, *args: Any) -> PyTree:
        arrays, one = self.examples(args)
        return jax.vmap(lambda example: one(x, example))(arrays)

    def examples(self, args: tuple[Any, ...]) -> tuple[PyTree, Callable[[PyTree, PyTree], PyTree]]:
        """The arrays that are mapped over, and the function of x and one slice of them."""
        arrays, shared = eqx.partition(self.data or args, _has_axis)
        _check_lengths(arrays, "data" if self.data else "args")
        return arrays, lambda x, example: self.function(x, *eqx.combine(example, shared))


def per_example(function: Callable[..., PyTree], *data: Any) -> Callable[..., PyTree]:
    """Rows that each read one example, so that one batched backward pass gives their Jacobian.

    The result is a function `rows(x, *args)`, for `equality`, `inequality` or a residual. Pass it
    as it is, or in a list or dict. Called inside another function, it is an ordinary `vmap`.

    Args:
        function: `function(x, *example)` for ONE example. It returns a scalar or any pytree.
        *data: Arrays, or pytrees of them, with one example along the leading axis. With none, the
            examples are `args`, which can be drawn afresh for each step; with some, `args` is
            ignored. Scalars are shared by all examples.

    Example:
        >>> rows = jaxcon.per_example(lambda w, point: w @ point - 1, jnp.eye(2))
        >>> print(rows(jnp.array([1.0, 3.0])))
        [0. 2.]
    """
    if not callable(function):
        raise TypeError(
            f"`per_example` takes a function of (x, *example), not a {type(function).__name__}."
        )
    if data:
        _check_lengths(eqx.filter(data, _has_axis), "data")
    return PerExample(function, data)


def _has_axis(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.ndim > 0


def _check_lengths(arrays: PyTree, name: str) -> None:
    lengths = [leaf.shape[0] for leaf in jax.tree.leaves(arrays)]
    if not lengths:
        raise ValueError(
            f"`per_example` found no array to map over in `{name}`. Give it arrays with one "
            "example along the leading axis, as `per_example(function, points)` or in `args`."
        )
    if len(set(lengths)) > 1:
        raise ValueError(
            f"`per_example` maps over the leading axis of every array in `{name}`, but their "
            f"lengths are {lengths}. Let the function close over what all examples share."
        )


class _Together(eqx.Module):
    """Several functions as one, whose output has the shape of their container."""

    functions: Any

    def __call__(self, x: PyTree, *args: Any) -> PyTree:
        def call(path: Any, function: Callable[..., PyTree]) -> PyTree:
            rows = function(x, *args)
            if rows is None:
                raise TypeError(
                    f"The constraint at {jax.tree_util.keystr(path)} returned None. Return an "
                    "array or a pytree of arrays."
                )
            return rows

        return jax.tree.map_with_path(call, self.functions, is_leaf=callable)


def as_function(name: str, constraint: Constraint | None) -> Callable[..., PyTree] | None:
    """One function for a constraint. A function, or None, is returned as it is."""
    if constraint is None or callable(constraint):
        return constraint
    for path, part in jax.tree.leaves_with_path(constraint, is_leaf=callable):
        if not callable(part):
            raise TypeError(
                f"`{name}{jax.tree_util.keystr(path)}` must be a function of (x, *args), not a "
                f"{type(part).__name__}. For several constraints, give a list or dict of functions."
            )
    return _Together(constraint)


def parts(constraint: Constraint | None) -> list[Callable[..., PyTree]]:
    """The functions of a constraint, in the order of its rows."""
    if isinstance(constraint, _Together):
        constraint = constraint.functions
    return jax.tree.leaves(constraint, is_leaf=callable)


def map_parts(
    change: Callable[[Callable[..., PyTree]], Callable[..., PyTree]],
    function: Callable[..., PyTree] | None,
) -> Callable[..., PyTree] | None:
    """What `as_function` returned, with each of its parts changed."""
    if isinstance(function, _Together):
        return _Together(jax.tree.map(change, function.functions, is_leaf=callable))
    return None if function is None else change(function)


def has_per_example(constraint: Constraint | None) -> bool:
    """Whether any part of a constraint came from `per_example`."""
    return any(isinstance(part, PerExample) for part in parts(constraint))


def jacobian_rows(
    name: str, constraint: Constraint | None, x: PyTree, args: tuple[Any, ...]
) -> PyTree:
    """The Jacobian: a pytree like the float leaves of x, each with a leading axis of rows.

    Rows are in the order of the flattened output. Plain parts take a pass for each row.
    """
    variables, rest = eqx.partition(x, eqx.is_inexact_array)
    blocks = [
        linearize_part(name, part, variables, lambda v: eqx.combine(v, rest), args)
        for part in parts(constraint)
    ]
    return FactoredRows(blocks, variables).dense().rows


def linearize_part(
    name: str,
    part: Callable[..., PyTree],
    variables: PyTree,
    whole: Callable[[PyTree], PyTree],
    args: tuple[Any, ...],
    chosen: Array | None = None,
    one_sided: bool = False,
) -> Block:
    """The rows of `part(whole(variables), *args)`, and their derivatives.

    Args:
        chosen: The positions of the rows that are wanted. None is all.
        one_sided: Whether the rows are inequalities, so that a slack one must spoil no other.
    """
    dtype = jnp.result_type(*jax.tree.leaves(variables))

    def outputs(function: Callable[..., PyTree], variables: PyTree, *inputs: Any) -> list[Array]:
        rows = call_user(name, function, whole(variables), *inputs)
        leaves = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(rows)]
        return leaves or [jnp.zeros(0, dtype)]

    if not isinstance(part, PerExample):
        return _plain_rows(
            lambda v: concatenate(outputs(part, v, *args)), variables, chosen, one_sided
        )

    arrays, one = part.examples(args)
    shapes = jax.eval_shape(jax.vmap(lambda example: outputs(one, variables, example)), arrays)
    count, widths = shapes[0].shape[0], [shape.shape[1] for shape in shapes]

    def row(example: PyTree, entry: Array) -> Block:
        def of_example(variables: PyTree) -> Array:
            return backward.without_repeats(
                lambda v: concatenate(outputs(one, v, example)), variables
            )

        values, pull_back = jax.vjp(of_example, variables)
        if one_sided and len(values) > 1:
            pull_back = backward.without_singularities(pull_back, variables, True)
        unit = _unit(values, entry)
        return Block(jnp.sum(values, where=unit > 0), backward.factored_gradient(pull_back, unit))

    if chosen is None and sum(widths) == 1:
        return jax.vmap(lambda example: row(example, jnp.int32(0)))(arrays)
    examples, entries = _positions(count, widths)
    if chosen is not None:
        examples, entries = examples[chosen], entries[chosen]
    return jax.vmap(row)(jax.tree.map(lambda a: jnp.asarray(a)[examples], arrays), entries)


def goes_forward(rows: int, variables: PyTree) -> bool:
    """Whether a plain function with this many rows is differentiated in forward mode."""
    return rows > max(_MOST_BACKWARD_PASSES, Layout.of(variables).size)


def _plain_rows(
    function: Callable[[PyTree], Array], variables: PyTree, chosen: Array | None, one_sided: bool
) -> Block:
    values, pull_back = jax.vjp(function, variables)
    if chosen is None and goes_forward(len(values), variables):
        with contextlib.suppress(TypeError):  # A `custom_vjp` has no forward mode.
            return Block(values, jax.tree.leaves(jax.jacfwd(function)(variables)))
    if one_sided and len(values) > 1:
        pull_back = backward.without_singularities(pull_back, variables, jnp.any(values < 0))
    positions = jnp.arange(len(values)) if chosen is None else chosen
    rows = jax.vmap(lambda row: pull_back(_unit(values, row)))(positions)
    return Block(values if chosen is None else values[chosen], jax.tree.leaves(rows))


def _unit(values: Array, position: Array) -> Array:
    """A unit cotangent, typed like the values under `shard_map` too."""
    return jnp.zeros_like(values) + (jnp.arange(len(values)) == position)


def _positions(count: int, widths: list[int]) -> tuple[Array, Array]:
    """Each row's example, and its place in that example's output, whose leaves have `widths`."""
    grids = [jnp.indices((count, width), jnp.int32).reshape(2, count * width) for width in widths]
    starts = np.cumsum([0, *widths[:-1]]).tolist()
    entries = [grid[1] + start for grid, start in zip(grids, starts, strict=True)]
    return concatenate([grid[0] for grid in grids]), concatenate(entries)
