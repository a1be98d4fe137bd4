"""What one forward pass gives: the loss, the constraints, and anything else."""

import dataclasses
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcon._arrays import PyTree, ratio


class Probe(NamedTuple):
    """What one backward pass measured. A mean of these over devices or microbatches is one too."""

    chosen: Array  # For the loss and each row, 1 if the gradient is its own alone.
    squares: Array  # The gradient's squared length in each leaf.
    trains: Array  # 1 if the step has a gradient to train with.
    entries: Array | None = None  # A sample of the gradient, if rows are compared by it.


class GivenWeights(NamedTuple):
    """In the state of an optimizer that needs no probes: the multipliers of the terms' rows."""

    rows: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """The loss and the constraints on one batch, as a function for `value_and_grad` returns them.

    Args:
        loss: A scalar, or None to ask only that the constraints hold.
        equality: A pytree of arrays whose means over batches are held at 0.
        inequality: A pytree of arrays whose means over batches are held at or below 0. An entry
            that is NaN, as a class's loss is when the batch lacks the class, is left out.
        aux: Anything else, such as batch statistics or metrics. It is handed back.
        probe: Set by `value_and_grad`, for `update` to read.
    """

    loss: Any = None
    _: dataclasses.KW_ONLY
    equality: PyTree = None
    inequality: PyTree = None
    aux: PyTree = None
    probe: Probe | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Indexed:
    """What `indexed` returns."""

    values: Array
    indices: Array
    size: int = dataclasses.field(metadata={"static": True})

    def mean(self, entries: Array) -> Array:
        """Over the examples whose values are finite; NaN if there are none."""
        usable = jnp.isfinite(self.values)
        total = jnp.sum(jnp.where(usable, entries, 0))
        return ratio(total, jnp.sum(usable, dtype=total.dtype), jnp.nan)


def indexed(values: ArrayLike, indices: ArrayLike, size: int) -> Indexed:
    """A constraint on each example of a data set, with a multiplier for each. Put it in `Terms`.

    A step reads and writes only the multipliers of its batch.

    Args:
        values: The constraint's value for each example of the batch, along the leading axis.
            One that is NaN, as padding can be made, is left out.
        indices: Each example's position in the data set, from 0 to `size - 1`. A batch with any
            other position is skipped.
        size: The number of examples in the data set.

    Example:
        >>> cap = jaxcon.optim.indexed(jnp.array([0.7, 0.2]) - 0.5, jnp.array([41, 7]), 1000)
        >>> terms = jaxcon.optim.Terms(inequality={"cap": cap})
    """
    if not isinstance(size, int | np.integer):
        raise TypeError(f"`size` must be the number of examples as a Python int, not {size!r}.")
    values, positions = jnp.asarray(values), jnp.asarray(indices)
    if not jnp.issubdtype(positions.dtype, jnp.integer) or positions.ndim != 1:
        raise TypeError(
            f"`indices` must be a vector of integers, not {positions.dtype}{list(positions.shape)}."
        )
    if values.shape[:1] != positions.shape or not jnp.issubdtype(values.dtype, jnp.floating):
        raise ValueError(
            f"`values` needs floats for each of the {len(positions)} indices along its leading "
            f"axis, but it is {values.dtype}{list(values.shape)}."
        )
    if not isinstance(indices, jax.core.Tracer):
        known = np.asarray(indices)
        if np.any(outside := (known < 0) | (known >= size)):
            raise ValueError(f"`indices` holds {known[outside][0]}, outside a data set of {size}.")
    wide = positions if positions.dtype.itemsize >= 4 else positions.astype(jnp.int32)
    return Indexed(values, wide, operator.index(size))


def is_indexed(node: object) -> bool:
    return isinstance(node, Indexed)


def check_terms(name: str, terms: object) -> Terms:
    """The terms, if they are of the right kind. `name` says where they came from."""
    if not isinstance(terms, Terms):
        raise TypeError(
            f"{name} must be a `jaxcon.optim.Terms(loss, inequality=...)`, not a "
            f"{type(terms).__name__}."
        )
    if terms.loss is not None and np.shape(terms.loss) != ():
        raise ValueError(f"The loss in {name} has shape {np.shape(terms.loss)}. Take its mean.")
    if not jax.tree.leaves((terms.equality, terms.inequality)):
        raise ValueError(f"{name} holds no constraint. Give it `equality=` or `inequality=`.")
    return terms


def as_example(terms: Terms) -> Terms:
    """The shapes of the constraints alone, as zeros."""

    def zeros(leaf: Any) -> Any:
        shaped = eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
        return np.zeros(leaf.shape, leaf.dtype) if shaped else leaf

    sides = jax.tree.map(zeros, (terms.equality, terms.inequality))
    return Terms(equality=sides[0], inequality=sides[1])


def as_rows(terms: Terms) -> tuple[PyTree, PyTree]:
    """The equalities and inequalities, with each `indexed` one as a row: its mean violation."""

    def side(rows: PyTree, violation: Any) -> PyTree:
        def one(node: Any) -> Any:
            return node.mean(violation(node.values)) if is_indexed(node) else node

        return jax.tree.map(one, rows, is_leaf=is_indexed)

    return side(terms.equality, jnp.abs), side(terms.inequality, jax.nn.relu)


def indexed_rows(terms: Terms | None) -> list[tuple[Indexed, int, bool]]:
    """Each `indexed` constraint, its row among the `as_rows`, and whether it is an equality."""
    found, row = [], 0
    for side in () if terms is None else ("equality", "inequality"):
        for node in jax.tree.leaves(getattr(terms, side), is_leaf=is_indexed):
            if is_indexed(node):
                found.append((node, row, side == "equality"))
            row += 1 if is_indexed(node) else np.size(node)
    return found
