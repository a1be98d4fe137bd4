"""The linear system of every step on a polytope. With K the gradients of its limits:

    [ I   Kᵀ                   ] [dx]   [top   ]
    [ K   −diag(1 / stiffness) ] [dz] = [bottom]

A stiffness of zero leaves a limit out. The bounds are eliminated first, and then the variables or
the rows, so the cost is one Cholesky factorisation of the smaller order.
"""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import concatenate, epsilon, is_double
from jaxcon._fronts.projection.polytope import Polytope, rounding
from jaxcon._linalg.cholesky import DIAGONAL_ULPS, cholesky, cholesky_solve
from jaxcon._linalg.matrix import product
from jaxcon._platform import on_one_cpu

# Eliminating the rows loses digits, so it is kept for when it saves most of the work: above this
# many rows for each variable, and this many in all.
_TALL, _FEW_ROWS = 2, 32
# The compliance of a limit that holds, which makes redundant ones harmless. Rounding over it is
# noise in the multipliers; and where the rows are eliminated, in x too.
_LEAST_COMPLIANCE = 1e-12
_TALL_COMPLIANCE = (1e-10, 1e-4)  # In double and in single precision.
# From this order, a step's work outweighs the cost of starting its kernels for each member.
_LARGE_ORDER = 32


def is_tall(polytope: Polytope) -> bool:
    m, n = polytope.rows.shape
    return m > max(_TALL * n, _FEW_ROWS)


def suits_one_by_one(polytope: Polytope) -> bool:
    """Whether a batch is best solved a member at a time."""
    m, n = polytope.rows.shape
    order = n if is_tall(polytope) else m if polytope.sides else m - polytope.num_equalities
    return on_one_cpu() and order >= _LARGE_ORDER


def least_compliance(polytope: Polytope) -> float:
    if is_tall(polytope):
        return _TALL_COMPLIANCE[0 if is_double(polytope.offsets) else 1]
    return max(rounding(polytope.offsets), _LEAST_COMPLIANCE)


def row_products(polytope: Polytope) -> Array | None:
    """With no bounds, the Gram matrix of the inequalities serves every step and every member."""
    if polytope.sides or is_tall(polytope):
        return None
    inequalities = polytope.rows.entries[polytope.num_equalities :]
    return product(inequalities, inequalities.T)


class System:
    """The system, factorised. `gram` is the polytope's `row_products`."""

    def __init__(self, polytope: Polytope, gram: Array | None, stiffness: Array) -> None:
        self.polytope, rows = polytope, polytope.rows.entries
        self.of_rows, self.of_sides = polytope.split(stiffness)
        self.diagonal = sum(self.of_sides, jnp.ones(rows.shape[1], rows.dtype))
        if is_tall(polytope):
            matrix = product(rows.T * self.of_rows, rows)
            diagonal = self.diagonal + DIAGONAL_ULPS * epsilon(rows) * jnp.abs(matrix)
        else:
            # This scaling gives an absent row, and an orthonormal one, a row of the identity.
            self.scales = jnp.sqrt(self.of_rows / (1 + self.of_rows))
            gram = product(rows / self.diagonal, rows.T) if gram is None else gram
            self.skipped = len(rows) - len(gram)
            scales = self.scales[self.skipped :]
            matrix = scales[:, None] * gram * scales
            diagonal = 1 / (1 + self.of_rows[self.skipped :])
        on_diagonal = jnp.eye(len(matrix), dtype=bool)
        # Transposed, since LAPACK reads columns: that saves a copy.
        self.factor = cholesky(jnp.where(on_diagonal, matrix + diagonal, matrix).T)

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """dx and dz. `bottom` must be finite, even for absent limits."""
        rows, (targets, gaps) = self.polytope.rows, self.polytope.split(bottom)
        signs = [sign for sign, _ in self.polytope.sides]
        sides = list(zip(signs, self.of_sides, gaps, strict=True))
        top = sum((sign * stiffness * gap for sign, stiffness, gap in sides), top)
        if is_tall(self.polytope):
            dx = cholesky_solve(self.factor, top + rows.rmatvec(self.of_rows * targets))
            dy = self.of_rows * (rows.matvec(dx) - targets)
        else:
            right = self.scales * (rows.matvec(top / self.diagonal) - targets)
            tail = cholesky_solve(self.factor, right[self.skipped :])
            dy = self.scales * concatenate([right[: self.skipped], tail])
            dx = (top - rows.rmatvec(dy)) / self.diagonal
        of_bounds = (stiffness * (sign * dx - gap) for sign, stiffness, gap in sides)
        return dx, concatenate([dy, *of_bounds])
