"""The regularised KKT system, factorised once and solved often.

    [ H + diag(primal) + shift I      J^T      ] [dx]   [top   ]
    [ J                           -diag(dual)  ] [dy] = [bottom]

Its inertia is right when H + diag(primal) + shift I + J^T diag(1 / dual) J is positive definite.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import jax.scipy.linalg
import lineax as lx
from jax import Array, lax

from jaxcon._arrays import PyTree, concatenate, epsilon, is_double, while_loop
from jaxcon._linalg.banded import BandedSystem
from jaxcon._linalg.cholesky import cholesky, cholesky_solve, succeeded, with_diagonal
from jaxcon._linalg.jacobian import matrix_solver
from jaxcon._linalg.matrix import SMALL, Dense, Matrix, Sparse, product
from jaxcon._linalg.ordering import Ordering
from jaxcon._linalg.sparse_kkt import SparseSystem

# Algorithm IC of Wächter and Biegler (2006): the first shift ever and the least, and the factors
# by which a shift falls from the last, grows, and grows when there was no last.
_FIRST_SHIFT, _LEAST_SHIFT = 1e-4, 1e-20
_FALL, _GROWTH, _FIRST_GROWTH = 3, 8, 100
_MOST_SHIFT = 1e40, 1e30  # In double precision, and short of overflow in single.
_OVER_DAMPING = 4  # A shift closer than this to the one that has just failed would likely fail too.
# For the test of inertia, a row's regularisation is at least this power of epsilon times its
# square: Cholesky then keeps a third of the Hessian's digits.
_INERTIA_EXPONENT = 0.625


class System(Protocol):
    def blank(self) -> PyTree:
        """A placeholder shaped like a factorisation."""

    def factorize(self, shift: Array) -> tuple[PyTree, Array]:
        """A factorisation, and whether the inertia is right."""

    def solve(self, factor: PyTree, top: Array, bottom: Array) -> tuple[Array, Array]:
        """dx and dy."""


class CondensedSystem:
    """Eliminates dy, so that one Cholesky factorisation both solves and tests the inertia.

    It loses the digits of H below eps / dual, so `dual` must stay well above eps.
    """

    def __init__(self, hessian: Matrix, jacobian: Matrix, primal: Array, dual: Array) -> None:
        rows = jacobian.dense()
        weighted = rows / dual[:, None]
        if rows.size * len(primal) <= SMALL:
            gram = jnp.sum(weighted[:, :, None] * rows[:, None, :], axis=0)
        else:
            gram = product(weighted.T, rows)
        self.jacobian, self.dual, self.primal = jacobian, dual, primal
        self.matrix = hessian.dense() + gram

    def blank(self) -> Array:
        return jnp.zeros_like(self.matrix)

    def shifted(self, shift: Array) -> Array:
        return with_diagonal(self.matrix, self.primal + shift)

    def factorize(self, shift: Array) -> tuple[Array, Array]:
        factor = cholesky(self.shifted(shift))
        return factor, succeeded(factor)

    def solve_condensed(self, factor: Array, right: Array) -> Array:
        return cholesky_solve(factor, right)

    def solve(self, factor: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        dx = self.solve_condensed(factor, top + self.jacobian.rmatvec(bottom / self.dual))
        return dx, (self.jacobian.matvec(dx) - bottom) / self.dual


class PivotedSystem:
    """LU of the whole matrix: slower, but accurate however small `dual` is."""

    def __init__(self, hessian: Matrix, jacobian: Matrix, primal: Array, dual: Array) -> None:
        rows = jacobian.dense()
        top_left = hessian.dense() + jnp.diag(primal)
        self.matrix = jnp.block([[top_left, rows.T], [rows, -jnp.diag(dual)]])
        self.is_primal = jnp.arange(len(self.matrix)) < len(primal)
        # LU does not show the inertia. This test of it errs only towards a larger shift.
        tiny = jnp.finfo(dual).tiny
        floor = epsilon(dual) ** _INERTIA_EXPONENT * jacobian.largest(axis=1) ** 2 + tiny
        self.condensed = CondensedSystem(hessian, jacobian, primal, jnp.maximum(dual, floor))

    def blank(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.matrix), jnp.zeros(len(self.matrix), jnp.int32)

    def shifted(self, shift: Array) -> Array:
        return self.matrix + jnp.diag(jnp.where(self.is_primal, shift, 0))

    def factorize(self, shift: Array) -> tuple[tuple[Array, Array], Array]:
        lu, _, order = lax.linalg.lu(self.shifted(shift))
        return (lu, order), self.condensed.factorize(shift)[1]

    def solve(self, factor: tuple[Array, Array], top: Array, bottom: Array) -> tuple[Array, Array]:
        lu, order = factor
        both = concatenate([top, bottom])[order]
        both = jax.scipy.linalg.solve_triangular(lu, both, lower=True, unit_diagonal=True)
        both = jax.scipy.linalg.solve_triangular(lu, both)
        return both[: len(top)], both[len(top) :]


class _CondensedByLineax(CondensedSystem):
    """Cholesky still tests the inertia. The user's solver gets the positive definite matrix."""

    def __init__(self, solver: lx.AbstractLinearSolver, *parts: Any) -> None:
        super().__init__(*parts)
        self.solver = solver

    def factorize(self, shift: Array) -> tuple[Array, Array]:
        return self.shifted(shift), super().factorize(shift)[1]

    def solve_condensed(self, factor: Array, right: Array) -> Array:
        return matrix_solver(self.solver, factor)(right)


class _WholeByLineax(PivotedSystem):
    """The user's solver gets the whole matrix, which is indefinite."""

    def __init__(self, solver: lx.AbstractLinearSolver, *parts: Any) -> None:
        super().__init__(*parts)
        self.solver = solver

    def blank(self) -> Any:
        return jnp.zeros_like(self.matrix)

    def factorize(self, shift: Array) -> tuple[Any, Array]:
        return self.shifted(shift), self.condensed.factorize(shift)[1]

    def solve(self, factor: Any, top: Array, bottom: Array) -> tuple[Array, Array]:
        state = self.solver.init(lx.MatrixLinearOperator(factor), {})
        both, result, _ = self.solver.compute(state, concatenate([top, bottom]), {})
        both = jnp.where(result == lx.RESULTS.successful, both, jnp.nan)
        return both[: len(top)], both[len(top) :]


def kkt_system(
    hessian: Matrix,
    jacobian: Matrix,
    primal: Array,
    dual: Array,
    ordering: Ordering | None,
    pivoted: bool = False,
    num_slacks: int = 0,
    solver: lx.AbstractLinearSolver | None = None,
) -> System:
    """The system in its matrices' storage. `pivoted` lets a dense one have a tiny `dual`.

    The last `num_slacks` rows are those of slacks.
    """
    if isinstance(hessian, Sparse) and isinstance(jacobian, Sparse):
        if ordering is not None:
            return BandedSystem(ordering, hessian, jacobian, primal, dual)
        return SparseSystem(hessian, jacobian, primal, dual, num_slacks)
    assert isinstance(hessian, Dense)
    if solver is not None:
        kind = _WholeByLineax if pivoted else _CondensedByLineax
        return kind(solver, hessian, jacobian, primal, dual)
    return (PivotedSystem if pivoted else CondensedSystem)(hessian, jacobian, primal, dual)


class Correction(NamedTuple):
    factor: PyTree
    shift: Array
    attempts: Array  # More than one means that the matrix was indefinite at the least shift.
    ok: Array


def correct_inertia(system: System, least: Array, last: Array, live: Array) -> Correction:
    """Raise the shift from `least` until the inertia is right; `last` is the previous such shift.

    Nothing runs unless `live`.
    """
    limit = _MOST_SHIFT[0 if is_double(least) else 1]

    def wanted(tried: Correction) -> Array:
        return live & ~tried.ok & (tried.shift < limit)

    def attempt(tried: Correction) -> Correction:
        first = jnp.where(last > 0, jnp.maximum(last / _FALL, _LEAST_SHIFT), _FIRST_SHIFT)
        first = jnp.maximum(_OVER_DAMPING * least, first)
        later = jnp.where(last > 0, _GROWTH * tried.shift, _FIRST_GROWTH * tried.shift)
        shift = jnp.where(tried.attempts == 0, least, jnp.where(tried.attempts == 1, first, later))
        # Under vmap, this step runs for members that do not need it. The host skips a NaN.
        factor, ok = system.factorize(jnp.where(wanted(tried), shift, jnp.nan))
        return Correction(factor, shift, tried.attempts + 1, ok)

    untried = Correction(system.blank(), least, jnp.int32(0), jnp.asarray(False))
    return while_loop(wanted, attempt, untried)
