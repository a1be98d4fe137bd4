"""The constraints of a training problem, as functions of a pytree of parameters."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcon._arrays import PyTree, Scalar, concatenate, largest, nodes_of
from jaxcon._linalg.sharding import replicated
from jaxcon._problem.bounds import bounded_leaves, compact, read_bounds
from jaxcon._problem.box import Box, Prox, check_regularizer, step_prox
from jaxcon._problem.flat import excess, without_vacuous
from jaxcon._problem.flattening import flat_rows
from jaxcon._problem.layout import Layout
from jaxcon._problem.per_example import PerExample, parts
from jaxcon._problem.problem import Function
from jaxcon._problem.storage import MATRIX_FREE_ENTRIES
from jaxcon._programs.passes.leaf_dependence import dependence
from jaxcon.optim._core.keywords import Constraints
from jaxcon.optim._core.terms import Indexed, Terms, as_rows, check_terms, indexed_rows
from jaxcon.optim._state import RowMultipliers

# Above this, "auto" is matrix-free: factorising the Gram matrix would cost more than CG does.
_MOST_DENSE_ROWS = 2000


class Part(NamedTuple):
    """One function of a constraint or a residual, and the number of its rows."""

    name: str
    function: Function
    size: int

    @property
    def one_sided(self) -> bool:
        return self.name == "inequality"

    @property
    def per_example(self) -> bool:
        return isinstance(self.function, PerExample)

    @property
    def reads_batch(self) -> bool:
        """Whether it has a row for each example in `args`."""
        return isinstance(self.function, PerExample) and not self.function.data


class TrainingProblem:
    """The constraints at some parameters and arguments.

    `x` holds the float leaves of the parameters, in at least float32.
    """

    def __init__(
        self,
        constraints: Constraints,
        params: PyTree,
        args: Any = None,
        terms: Terms | None = None,
        validation: Any = None,
    ) -> None:
        if params is None:
            raise ValueError(
                "A jaxcon optimizer needs `params`: call `update(grads, state, params)`."
            )
        self.keywords, self.validation = constraints, validation
        self.terms = constraints.terms if terms is None else terms
        self.constraints = constraints if self.terms is None else _with(constraints, self.terms)
        self.has_new_args = args is not None
        args = constraints.args if args is None else args
        self.args = args if type(args) is tuple else (args,)
        self.has_holes = bool(nodes_of(optax.MaskedNode, params))
        self.params, self.rest = eqx.partition(params, eqx.is_inexact_array)
        leaves = jax.tree.leaves(self.params)
        if not leaves or any(map(jnp.iscomplexobj, leaves)):
            raise ValueError("`params` must hold real floating-point arrays.")
        self.dtype = jnp.float64 if any(a.dtype == jnp.float64 for a in leaves) else jnp.float32
        self.x = self.widen(self.params)
        self.lower, self.upper = read_bounds(constraints.bounds, self.x)
        if constraints.regularizer is not None:
            check_regularizer(
                constraints.regularizer, self.x, bounded_leaves(self.lower, self.upper)
            )
        self.has_prox = any(
            p is not None for p in (self.lower, self.upper, constraints.regularizer)
        )
        self.widens = True
        try:
            self._count_rows()
        except TypeError:
            if all(leaf.dtype == self.dtype for leaf in leaves):
                raise
            self.widens = False  # As `lax.conv` does, the model insists on its own precision.
            self._count_rows()

    def _count_rows(self) -> None:
        jax.eval_shape(self.values, self.x)
        self.residual_parts = self._split("residual", self.constraints.residual)
        self.num_equalities = self.layouts[0].size
        self.num_rows = self.num_equalities + self.layouts[1].size
        self.is_equality = np.arange(self.num_rows) < self.num_equalities

    def only(self, kept: np.ndarray) -> "TrainingProblem":
        """The same problem with just the flagged rows, in their order."""
        if kept.all():
            return self
        functions: dict[str, list[Function]] = {"equality": [], "inequality": []}
        ends = np.cumsum([part.size for part in self.parts])
        for part, flags in zip(self.parts, np.split(kept, ends[:-1]), strict=True):
            if flags.any():
                functions[part.name].append(_some_rows(part.function, flags))
        other = copy.copy(self)
        for cached in ("parts", "exact_rows"):
            vars(other).pop(cached, None)
        given: dict[str, Any] = {name: found or None for name, found in functions.items()}
        other.constraints = dataclasses.replace(self.constraints, **given)
        other._count_rows()
        return other

    def validated(self) -> "TrainingProblem":
        """The problem on the validation batch."""
        params = eqx.combine(self.params, self.rest)
        if self.terms is None:
            other = TrainingProblem(self.keywords, params, self.validation)
        else:
            terms = check_terms("`validation`", self.validation)
            other = TrainingProblem(self.keywords, params, self.args, terms)
        if other.layouts != self.layouts or indexed_rows(self.terms):
            raise ValueError(
                "`validation` must give the same constraints as the training batch, in the same "
                "shapes, and none may be `indexed`."
            )
        return other

    def present_values(self) -> Array:
        return self.values(self.x)

    def widen(self, tree: PyTree) -> PyTree:
        """The leaves that go with float parameters, in the working precision."""

        def one(param: Array | None, leaf: Array | None) -> Array | None:
            if param is not None and leaf is None:
                raise ValueError(
                    "The gradient is None for a float parameter. Give `init` and `update` only the "
                    "trainable part of the model, and let the constraints close over the rest."
                )
            return None if param is None else jnp.asarray(leaf, self.dtype)

        return jax.tree.map(one, self.params, tree, is_leaf=lambda node: node is None)

    def zeros(self, *shape: int) -> Array:
        return jnp.zeros(shape, self.dtype)

    def values(self, x: PyTree, args: tuple[Any, ...] | None = None) -> Array:
        params, given = self.whole(x), self.constraints
        args = self.args if args is None else args
        try:
            equalities = self._flat("equality", given.equality, params, args)
            inequalities = self._flat("inequality", given.inequality, params, args)
        except Exception as error:
            if self.has_holes:
                raise TypeError(
                    "A constraint failed on parameters that `optax.masked` or `partition` had cut "
                    "down. Put jaxcon outside, as in `constrain(optax.partition(...), ...)`."
                ) from error
            if isinstance(error, TypeError) and "'NoneType'" in str(error):
                error.add_note(
                    "If `params` is a filtered Equinox model, pass the whole model instead."
                )
            elif type(error).__name__ == "TraceContextError" or "number of leaves" in str(error):
                error.add_note(
                    "Constraints get the parameters of a Flax NNX model alone. Pass the rest of "
                    "its state in `args`, and call `nnx.merge(graphdef, params, rest, copy=True)`; "
                    "or return them in `Terms`, and use `jaxcon.optim.value_and_grad`."
                )
            elif not self.args and isinstance(error, TypeError) and "argument" in str(error):
                error.add_note(
                    "If it takes a batch, give an example as `args=(batch,)`, from which `init` "
                    "takes the shapes, and each batch to `update` as `constraint_args=(batch,)`."
                )
            raise
        self.layouts: tuple[Layout, Layout] = equalities[0], inequalities[0]
        return concatenate([equalities[1], without_vacuous(inequalities[1])])

    @functools.cached_property
    def exact_rows(self) -> np.ndarray:
        """The rows that are no minibatch estimates.

        Those are all but the `Terms`. With none, they are the per-example rows, and the rows that
        do not read `args`, provided that others do, so that it holds the batch.
        """
        sizes = [part.size for part in self.parts]
        if self.terms is not None:
            return np.repeat([not isinstance(p.function, _Given) for p in self.parts], sizes) > 0
        data, rest = eqx.partition(self.args, eqx.is_array)
        sets = dependence(lambda data: self.values(self.x, eqx.combine(data, rest)), data)[0]
        reads = np.broadcast_to(sets, self.num_rows).astype(bool)
        pointwise = np.repeat([p.per_example for p in self.parts], sizes)
        return (~reads & reads.any()) | pointwise.astype(bool)

    def leaves_read(self) -> list[bool]:
        """For each leaf of x, whether a row may depend on it."""
        leaves = range(len(jax.tree.leaves(self.x)))
        read = functools.reduce(int.__or__, dependence(self.values, self.x)[0].flat, 0)
        return [bool(read >> leaf & 1) for leaf in leaves]

    def fresh_rows(self) -> Array:
        """The per-example rows of `constraint_args`, which are other rows in the next step."""
        flags = [jnp.full(p.size, self.has_new_args and p.reads_batch) for p in self.parts]
        return concatenate(flags or [jnp.zeros(0, bool)])

    @functools.cached_property
    def parts(self) -> list[Part]:
        """The functions that make up the constraints, with the equalities first."""
        given = self.constraints
        return self._split("equality", given.equality) + self._split("inequality", given.inequality)

    def _split(self, name: str, constraint: Function | None) -> list[Part]:
        def size(function: Function) -> int:
            return jax.eval_shape(lambda x: self.rows(Part(name, function, 0), x), self.x).size

        found = [Part(name, function, size(function)) for function in parts(constraint)]
        return [part for part in found if part.size]

    def whole(self, x: PyTree, moves: PyTree | None = None) -> PyTree:
        """The parameters at x. Leaves whose flag in `moves` is False are constants."""
        if moves is not None:
            x = jax.tree.map(lambda a, b, flag: a if flag else b, x, self.x, moves)
        if not self.widens:
            x = jax.tree.map(lambda wide, own: wide.astype(own.dtype), x, self.params)
        return eqx.combine(x, self.rest)

    def rows(self, part: Part, x: PyTree, moves: PyTree | None = None) -> Array:
        values = self._flat(part.name, part.function, self.whole(x, moves), self.args)[1]
        return without_vacuous(values) if part.one_sided else values

    def _flat(
        self, name: str, function: Function | None, params: PyTree, args: tuple[Any, ...]
    ) -> tuple[Layout, Array]:
        def gathered(*inputs: Any) -> PyTree:
            assert function is not None
            # Rebuilt, so that Flax NNX lets the function change the variables among them.
            rows = function(*jax.tree.map(lambda leaf: leaf, inputs))
            if nodes_of(Indexed, rows):
                raise TypeError(
                    "An `indexed` constraint goes in `Terms`, for `jaxcon.optim.value_and_grad`."
                )
            return jax.tree.map(replicated, rows)

        return flat_rows(name, None if function is None else gathered, params, args, self.zeros())

    @property
    def matrix_free(self) -> bool:
        entries = self.num_rows * Layout.of(self.x).size
        too_large = entries > MATRIX_FREE_ENTRIES or self.num_rows > _MOST_DENSE_ROWS
        wanted = self.constraints.storage
        return wanted == "matrix_free" or (wanted == "auto" and too_large)

    def excess(self, values: Array) -> Array:
        return excess(values, self.num_equalities)

    def violation(self, values: Array) -> Array:
        return largest(self.excess(values))

    @functools.cached_property
    def box(self) -> Box | None:
        if self.lower is None and self.upper is None:
            return None
        leaves, structure = jax.tree.flatten(self.x)

        def side(bounds: list[Any] | None, default: float) -> PyTree:
            given = [compact(bound) for bound in bounds or [np.asarray(default)] * len(leaves)]
            return jax.tree.unflatten(structure, [b.astype(self.dtype) for b in given])

        return Box(side(self.lower, -jnp.inf), side(self.upper, jnp.inf))

    def prox(self, size: Scalar) -> Prox | None:
        """The prox of `size` times the regulariser, plus the box, as a function of the step."""
        given = self.constraints.regularizer
        return step_prox(self.x, self.box, None if given is None else lambda x: given.prox(x, size))

    def named(self, multipliers: Array) -> RowMultipliers:
        parts = jnp.split(multipliers, [self.num_equalities])
        return RowMultipliers(
            *(layout.unflatten(p) for layout, p in zip(self.layouts, parts, strict=True))
        )

    def first_multipliers(self) -> Array:
        given = self.constraints.multipliers
        if given is None:
            return self.zeros(self.num_rows)
        blank = self.named(self.zeros(self.num_rows))
        try:
            sides = RowMultipliers(*(0.0 if side is None else side for side in given))
            full = jax.tree.map(jnp.full_like, blank, jax.tree.broadcast(sides, blank))
        except (TypeError, ValueError) as error:
            raise ValueError(
                "`multipliers` must be a pair (equality, inequality), as `diagnostics(state)."
                f"multipliers` is, with numbers or the shapes {jax.tree.map(jnp.shape, blank)}."
            ) from error
        flat = self.flat(full)
        wrong = ~jnp.isfinite(flat) | (~self.is_equality & (flat < 0))
        if not isinstance(wrong, jax.core.Tracer) and wrong.any():
            raise ValueError("`multipliers` must be finite, and not negative for an inequality.")
        return flat

    def flat(self, multipliers: RowMultipliers) -> Array:
        if tuple(Layout.of(part).shapes for part in multipliers) != tuple(
            a.shapes for a in self.layouts
        ):
            raise ValueError(
                "The constraints' shapes differ from those at `init`. They must not depend on the "
                "size of `constraint_args`: reduce over the batch, or keep its size fixed."
            )
        return Layout.of(multipliers).flatten(multipliers, self.dtype)


class _Given(eqx.Module):
    """Rows whose values are already known."""

    rows: PyTree

    def __call__(self, *_: Any) -> PyTree:
        return self.rows


def _with(constraints: Constraints, terms: Terms) -> Constraints:
    """With the terms' rows after the functions'."""

    def joined(function: Function | None, rows: PyTree) -> Any:
        if rows is None:
            return function
        if function is None:
            return _Given(rows)
        return {"functions": getattr(function, "functions", function), "terms": _Given(rows)}

    equality, inequality = map(
        joined, (constraints.equality, constraints.inequality), as_rows(terms)
    )
    return dataclasses.replace(constraints, equality=equality, inequality=inequality)


def _some_rows(function: Function, kept: np.ndarray) -> Function:
    """Only the flagged rows. A leaf with none is dropped, so that it is never computed."""

    def some(*inputs: Any) -> list[Array]:
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(function(*inputs))]
        pairs = zip(leaves, np.split(kept, np.cumsum([len(a) for a in leaves])[:-1]), strict=True)
        return [leaf if flags.all() else leaf[flags] for leaf, flags in pairs if flags.any()]

    return function if kept.all() else some
