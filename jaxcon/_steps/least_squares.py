"""The damped Gauss-Newton subproblem, solved in the space of its rows:

    min ½‖r + J d‖² + ½ damping ‖d - centre‖²   subject to   c + A d = 0  (or ≤ 0)

The residual rows are eliminated by one Cholesky factorisation. What remains is `project` on the
constraints, with the Schur complement as their Gram matrix.
"""

import functools
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg

from jaxcon._arrays import PyTree, add, all_finite, epsilon, is_double, select
from jaxcon._linalg.cholesky import DIAGONAL_ULPS
from jaxcon._linalg.factored import Block, FactoredRows
from jaxcon._linalg.iterative import GivenSolver
from jaxcon._linalg.jacobian import Gram, GramSolver, matrix_solver, shifted_cholesky, solved_by
from jaxcon._linalg.matrix import product
from jaxcon._steps.projection import project

# In float32 the factorisation needs more damping than is good for the step. Up to this many steps
# of conjugate gradients, on products with the rows themselves, take it off again.
_REFINEMENTS = 10
_REFINED = 1e-6  # The relative residual at which they stop: float32 shows no less.
# They take it down to these shares of the rounding. Any lower, and they end too far from converged.
LEAST_DAMPING, _LEAST_SOFTNESS = 0.25, 0.1
# Rounding in a Gram matrix's least eigenvalue grows by about this many ulps with each row.
_ULPS_PER_ROW = 1 / 8

Duals = tuple[Array, Array]  # For the residual's rows, and for the constraints'.


class Direction(NamedTuple):
    step: PyTree
    multipliers: Array


def rounding(like: Array, rows: int) -> float:
    """The share of its diagonal by which rounding can make a Gram matrix indefinite."""
    return epsilon(like) * (DIAGONAL_ULPS + _ULPS_PER_ROW * rows)


def compressed(residual: FactoredRows, like: PyTree) -> FactoredRows:
    """One row for each variable, by QR. The sum of squares changes only by a constant."""
    leaves = jax.tree.leaves(residual.dense().rows)
    columns = [leaf.reshape(len(leaf), -1) for leaf in (*leaves, residual.values)]
    triangle = jnp.linalg.qr(jnp.concatenate(columns, axis=1), mode="r")[:-1]
    ends = list(accumulate(column.shape[1] for column in columns[:-1]))
    *pieces, values = jnp.split(triangle, ends, axis=1)
    rows = [a.reshape(len(a), *leaf.shape[1:]) for a, leaf in zip(pieces, leaves, strict=True)]
    return FactoredRows([Block(values[:, 0], list(rows))], like)


def damped_step(
    residual: FactoredRows,
    constraints: FactoredRows,
    num_equalities: int,
    centre: PyTree,
    damping: Array,
    softness: Array,
    guess: Array,
    solver: GivenSolver = None,
) -> Direction:
    """Solve the subproblem.

    Args:
        residual: r and J.
        constraints: c and A.
        num_equalities: The rows of A after these are inequalities.
        centre: The step that is taken in directions that no row sees.
        damping: Positive.
        softness: Of the constraints, as a share of the Schur complement's diagonal.
        guess: Multipliers to start from.
        solver: In place of Cholesky.
    """
    gram, own, values = residual.gram(), constraints.gram(), constraints.values
    least = rounding(gram, len(gram) + len(own))
    safe = jnp.maximum(damping, least * jnp.diagonal(gram))
    explained, eliminated = _elimination(gram, safe, residual.cross(constraints), solver)
    schur = own - explained
    floor = least * jnp.where(jnp.diagonal(own) > 0, jnp.diagonal(own), 1)
    wanted = jnp.maximum(softness, _LEAST_SOFTNESS * least) * jnp.maximum(
        jnp.diagonal(schur), floor
    )
    shift = jnp.maximum(wanted, floor)
    complement = solved_by(Gram(schur), solver)

    def hold(image: Array) -> Array:
        zeros, start = jnp.zeros_like(image), guess / damping
        found = project(complement, zeros, -image, num_equalities, guess=start, softness=shift)
        return found.multipliers

    def transposed(duals: Duals) -> PyTree:
        return add(residual.rmatvec(duals[0]), constraints.rmatvec(duals[1]))

    missed = residual.values + residual.matvec(centre), values + constraints.matvec(centre)
    duals = eliminated(hold, missed)
    is_equality = jnp.arange(len(values)) < num_equalities
    if not is_double(gram):
        active = is_equality | (duals[1] > 0)

        def system(duals: Duals) -> Duals:
            step = transposed(duals)
            held = constraints.matvec(step) + wanted * duals[1]
            return residual.matvec(step) + damping * duals[0], jnp.where(active, held, 0)

        roughly = functools.partial(eliminated, complement.gram_solver(shift, active))
        right = missed[0], jnp.where(active, missed[1], 0)
        refined = cg(system, right, duals, tol=_REFINED, maxiter=_REFINEMENTS, M=roughly)[0]
        duals = select(all_finite(refined), refined, duals)
    forces = jnp.where(is_equality, duals[1], jnp.maximum(duals[1], 0))
    return Direction(add(centre, transposed(duals), -1.0), damping * forces)


def _elimination(
    gram: Array, shift: Array, cross: Array, solver: GivenSolver
) -> tuple[Array, Callable[[GramSolver, Duals], Duals]]:
    """With G = gram + diag(shift): crossᵀ G⁻¹ cross, and the whole solve from the Schur one."""
    if solver is not None:
        inverse = matrix_solver(solver, gram + jnp.diag(shift))
        response = jax.vmap(inverse, 1, 1)(cross)

        def by_solver(solve: GramSolver, right: Duals) -> Duals:
            forces = solve(right[1] - product(right[0], response))
            return inverse(right[0]) - product(response, forces), forces

        explained = product(cross.T, response)
        return (explained + explained.T) / 2, by_solver
    factor = shifted_cholesky(gram, shift)
    coupling = solve_triangular(factor, cross, lower=True)

    def by_factor(solve: GramSolver, right: Duals) -> Duals:
        half = solve_triangular(factor, right[0], lower=True)
        forces = solve(right[1] - product(half, coupling))
        rest = half - product(coupling, forces)
        return solve_triangular(factor, rest, lower=True, trans=1), forces

    return product(coupling.T, coupling), by_factor
