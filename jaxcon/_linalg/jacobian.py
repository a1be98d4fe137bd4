"""A constraint Jacobian as steps see it: products, and solves with J P Jᵀ + diag(shift).

Variables may be any pytree, and are never flattened, so sharded parameters stay sharded.
"""

import abc
import operator
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree, add_at, dot, is_double, take, while_loop
from jaxcon._linalg.cholesky import cholesky, cholesky_solve, succeeded
from jaxcon._linalg.iterative import GivenSolver, by_conjugate_gradients, by_lineax
from jaxcon._linalg.matrix import Dense, Pattern, Sparse
from jaxcon._linalg.sparse_kkt import SparseSystem

Linear: TypeAlias = Callable[[PyTree], PyTree]
GramSolver: TypeAlias = Callable[[Array], Array]

# Up to this many rows, a product for each is quicker than one product of very thin matrices.
_FEW_ROWS = 4
# The least shift of a row, as a share of its squared norm: above the rounding in a Gram matrix.
_DOUBLE_SHIFT, _SINGLE_SHIFT = 1e-12, 1e-6
# If Cholesky fails all the same, the shift grows by this factor at a time, up to the second.
# That passes the diagonal in float32, as the rounding of a Schur complement can.
_SHIFT_GROWTH, _MOST_GROWTH = 10, 1e9


class Jacobian(Protocol):
    def matvec(self, tangent: PyTree) -> Array: ...

    def rmatvec(self, cotangent: Array) -> PyTree: ...

    def squared_row_norms(self) -> Array: ...

    def gram_solver(self, shift: Array, rows: Array, metric: Linear | None = None) -> GramSolver:
        """Solves with J metric Jᵀ + diag(shift) on the marked rows; the others get zero."""


class Stored(abc.ABC):
    """A Jacobian that can form its Gram matrix, and solves with it by Cholesky."""

    @abc.abstractmethod
    def gram(self, metric: Linear | None = None) -> Array:
        """J metric Jᵀ."""

    def gram_solver(self, shift: Array, rows: Array, metric: Linear | None = None) -> GramSolver:
        gram = jnp.where(rows[:, None] & rows, self.gram(metric), 0)
        factor = shifted_cholesky(gram, jnp.where(rows, shift, 1))
        return lambda right: cholesky_solve(factor, jnp.where(rows, right, 0))


class Linearization(NamedTuple):
    """Constraints at a point.

    Attributes:
        constraints: Their values c, as a vector.
        jacobian: J, with `matvec(d)` for J d and `rmatvec(y)` for Jᵀy. A d is a pytree like x.
    """

    constraints: Array
    jacobian: Jacobian


def least_shift(jacobian: Jacobian) -> Array:
    """For each row, a shift just large enough to make dependent rows harmless."""
    squares = jacobian.squared_row_norms()
    share = _DOUBLE_SHIFT if is_double(squares) else _SINGLE_SHIFT
    return share * jnp.where(squares > 0, squares, 1)


class Rows(Stored):
    """The Jacobian stored whole: a pytree like the variables, with a leading axis of rows."""

    def __init__(self, rows: PyTree) -> None:
        self.rows = rows

    def matvec(self, tangent: PyTree) -> Array:
        return _contract(self.rows, tangent, 0)

    def rmatvec(self, cotangent: Array) -> PyTree:
        return jax.tree.map(
            lambda r: jnp.tensordot(cotangent, r, 1, precision="highest"), self.rows
        )

    def squared_row_norms(self) -> Array:
        return jax.vmap(lambda row: dot(row, row))(self.rows)

    def cross(self, other: "Rows") -> Array:
        """This Jacobian times the other's transpose."""
        count = len(jax.tree.leaves(other.rows)[0])
        if not 0 < count <= _FEW_ROWS:
            return _contract(self.rows, other.rows, 1)
        singles = (jax.tree.map(operator.itemgetter(i), other.rows) for i in range(count))
        return jnp.stack([self.matvec(row) for row in singles], axis=1)

    def gram(self, metric: Linear | None = None) -> Array:
        return self.cross(self if metric is None else Rows(jax.vmap(metric)(self.rows)))


class DisjointRows(Stored):
    """A Jacobian whose rows share no entry, as norms of layers do. It is stored as their sum.

    `owners` has for each leaf its row, or None, or its entries' rows in an array that broadcasts.
    """

    def __init__(self, total: PyTree, owners: list[int | np.ndarray | None], count: int) -> None:
        self.total, self.owners, self.count = total, owners, count

    def matvec(self, tangent: PyTree) -> Array:
        leaves = jax.tree.leaves(self.total)
        sums = jnp.zeros(self.count, leaves[0].dtype)
        for row, leaf, other in zip(self.owners, leaves, jax.tree.leaves(tangent), strict=True):
            if isinstance(row, np.ndarray):
                shared = tuple(axis for axis, length in enumerate(row.shape) if length == 1)
                sums = add_at(sums, row.ravel(), jnp.sum(leaf * other, shared).ravel())
            elif row is not None:
                sums += jnp.where(np.arange(self.count) == row, dot(leaf, other), 0)
        return sums

    def rmatvec(self, cotangent: Array) -> PyTree:
        weights = iter([0 if row is None else take(cotangent, row) for row in self.owners])
        return jax.tree.map(lambda leaf: next(weights) * leaf, self.total)

    def squared_row_norms(self) -> Array:
        return self.matvec(self.total)

    def gram(self, metric: Linear | None = None) -> Array:
        if metric is None:
            return jnp.diag(self.squared_row_norms())
        units = jnp.eye(self.count, dtype=jax.tree.leaves(self.total)[0].dtype)
        return lax.map(lambda unit: self.matvec(metric(self.rmatvec(unit))), units)


def _contract(rows: PyTree, other: PyTree, kept: int) -> Array:
    """Sum over the variables' axes; `other` keeps its first `kept`."""

    def one(a: Array, b: Array) -> Array:
        axes = (tuple(range(1, a.ndim)), tuple(range(kept, b.ndim)))
        return lax.dot_general(a, b, (axes, ((), ())), precision="highest")

    return jax.tree.reduce(operator.add, jax.tree.map(one, rows, other))


def shifted_cholesky(gram: Array, shift: Array) -> Array:
    """The factor of gram + diag(shift). While rounding makes it fail, the shift grows."""

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        growth = carry[0]
        factor = cholesky(gram + jnp.diag(growth * shift))
        return _SHIFT_GROWTH * growth, factor, ~succeeded(factor) & (growth < _MOST_GROWTH)

    start = (jnp.ones((), gram.dtype), jnp.zeros_like(gram), jnp.asarray(True))
    return while_loop(lambda carry: carry[2], attempt, start, gram, shift)[1]


class Gram(Stored):
    """A Jacobian known only by JJᵀ, acting on the span of its rows.

    A vector Jᵀa of that span is stored as a.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def matvec(self, tangent: Array) -> Array:
        return Dense(self.matrix).matvec(tangent)

    def rmatvec(self, cotangent: Array) -> Array:
        return cotangent

    def squared_row_norms(self) -> Array:
        return jnp.diagonal(self.matrix)

    def gram(self, metric: Linear | None = None) -> Array:
        assert metric is None, "A prox leaves the span of the rows."
        return self.matrix


class DiagonalGram(NamedTuple):
    """A `Gram` of orthogonal rows."""

    squares: Array

    def matvec(self, tangent: Array) -> Array:
        return self.squares * tangent

    def squared_row_norms(self) -> Array:
        return self.squares


class SparseRows:
    """A sparse Jacobian of a flat vector. It solves through the augmented system, on the host."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix

    def matvec(self, tangent: Array) -> Array:
        return self.matrix.matvec(tangent)

    def rmatvec(self, cotangent: Array) -> Array:
        return self.matrix.rmatvec(cotangent)

    def squared_row_norms(self) -> Array:
        squares = Sparse(self.matrix.entries**2, self.matrix.pattern)
        return squares.matvec(jnp.ones(self.matrix.shape[1], squares.entries.dtype))

    def gram_solver(self, shift: Array, rows: Array, metric: Linear | None = None) -> GramSolver:
        assert metric is None, "The sparse path takes no bounds or regulariser."
        size, nothing = self.matrix.shape[1], np.zeros(0, int)
        ones = jnp.ones(size, shift.dtype)
        empty = Sparse(shift[:0], Pattern(nothing, nothing, (size, size)))
        kept = self.matrix.map(lambda entry, row, _: jnp.where(row, entry, 0), rows, ones)
        system = SparseSystem(empty, kept, ones, jnp.where(rows, shift, 1))
        factor = system.factorize(jnp.zeros((), shift.dtype))[0]
        return lambda right: system.solve(factor, 0 * ones, jnp.where(rows, -right, 0))[1]


class MatrixFree:
    """The Jacobian through autodiff products alone, in O(n + m) memory; solves are by CG."""

    def __init__(self, matvec: Linear, rmatvec: Linear, squares: Array, cg_steps: int) -> None:
        self._matvec, self._rmatvec = matvec, rmatvec
        self.squares, self.cg_steps = squares, cg_steps

    @classmethod
    def linearize(
        cls, function: Callable[[PyTree], Array], x: PyTree, cg_steps: int
    ) -> tuple[Array, "MatrixFree"]:
        values, pull_back = jax.vjp(function, x)
        return values, cls.from_pull_back(values, lambda y: pull_back(y)[0], cg_steps)

    @classmethod
    def from_pull_back(cls, values: Array, rmatvec: Linear, cg_steps: int) -> "MatrixFree":
        def matvec(tangent: PyTree) -> Array:  # Not by jvp, which a custom_vjp would refuse.
            return jax.linear_transpose(rmatvec, values)(tangent)[0]

        # The rows' mean square norm, from one probe with aperiodic signs, stands for each row's.
        signs = jnp.where(jnp.sin(jnp.arange(len(values), dtype=values.dtype) ** 1.5) < 0, -1, 1)
        image = rmatvec(jnp.zeros_like(values) + signs)
        mean = dot(image, image) / max(len(values), 1)
        return cls(matvec, rmatvec, jnp.full_like(values, mean), cg_steps)

    def matvec(self, tangent: PyTree) -> Array:
        return self._matvec(tangent)

    def rmatvec(self, cotangent: Array) -> PyTree:
        return self._rmatvec(cotangent)

    def squared_row_norms(self) -> Array:
        return self.squares

    def gram_product(self, shift: Array, rows: Array, metric: Linear | None) -> GramSolver:
        """Products with the matrix of `gram_solver`, which is the identity on the other rows."""

        def apply(vector: Array) -> Array:
            image = self.rmatvec(jnp.where(rows, vector, 0))
            image = self.matvec(image if metric is None else metric(image))
            return jnp.where(rows, image + shift * vector, vector)

        return apply

    def gram_solver(self, shift: Array, rows: Array, metric: Linear | None = None) -> GramSolver:
        solve = by_conjugate_gradients(self.gram_product(shift, rows, metric), self.cg_steps)
        return lambda right: solve(jnp.where(rows, right, 0))


def solved_by(jacobian: Jacobian, solver: GivenSolver) -> Jacobian:
    """The Jacobian with that solver in place of its own. None keeps its own."""
    return jacobian if solver is None else _SolvedBy(jacobian, solver)


def matrix_solver(solver: lx.AbstractLinearSolver, matrix: Array) -> GramSolver:
    """Solves with a positive definite matrix, scaled to a unit diagonal as CG would want it."""
    scales = jax.lax.rsqrt(jnp.diagonal(matrix))
    scaled = scales[:, None] * matrix * scales
    solve = by_lineax(solver, Dense(scaled).matvec, scales, scaled)
    return lambda right: scales * solve(scales * right)


class _SolvedBy:
    def __init__(self, jacobian: Jacobian, solver: lx.AbstractLinearSolver) -> None:
        self.jacobian, self.solver = jacobian, solver

    def matvec(self, tangent: PyTree) -> Array:
        return self.jacobian.matvec(tangent)

    def rmatvec(self, cotangent: Array) -> PyTree:
        return self.jacobian.rmatvec(cotangent)

    def squared_row_norms(self) -> Array:
        return self.jacobian.squared_row_norms()

    def gram_solver(self, shift: Array, rows: Array, metric: Linear | None = None) -> GramSolver:
        if isinstance(self.jacobian, Stored):
            gram = jnp.where(rows[:, None] & rows, self.jacobian.gram(metric), 0)
            solve = matrix_solver(self.solver, gram + jnp.diag(jnp.where(rows, shift, 1)))
            return lambda right: solve(jnp.where(rows, right, 0))
        assert isinstance(self.jacobian, MatrixFree)
        apply, squares = self.jacobian.gram_product(shift, rows, metric), self.jacobian.squares
        unit = jnp.where(rows & (squares > 0), squares, 1)
        solve = by_lineax(self.solver, lambda vector: apply(vector) / unit, shift, None)
        return lambda right: solve(jnp.where(rows, right, 0) / unit)
