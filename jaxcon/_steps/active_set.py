"""The optimality conditions for one active set, and Newton's method on them.

Polishing a solution and differentiating it both solve this system.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxcon._arrays import PyTree, concatenate, is_double, largest, ratio
from jaxcon._linalg.iterative import Apply
from jaxcon._linalg.kkt import kkt_system
from jaxcon._linalg.matrix import Dense, Matrix, scaled
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.scaling import Units

# A force is typical at this share of the largest entry of the gradient, in natural units.
_TYPICAL_FORCE = 1e-2
# The regularisation of the rows, in double and in single precision. A band is not pivoted, so it
# needs about the square root of epsilon.
_PIVOTED, _UNPIVOTED = (1e-10, 1e-5), (1e-8, 3e-4)
_PRIMAL_SHARE = 1e-2  # Of the pivoted one, for the variables.


class Springs(NamedTuple):
    """Constraints that give way to a force. They enter the conditions' derivative alone."""

    rows: Array  # The compliance of each: how far it gives for a unit of its multiplier.
    lower: Array  # The stiffness of each bound: its force for a unit of distance.
    upper: Array


class Active(NamedTuple):
    """The rows and the bounds that hold as equalities."""

    rows: Array
    lower: Array
    upper: Array
    step_size: Array  # Of the proximal operator in the conditions.
    springs: Springs | None = None

    @property
    def pinned(self) -> Array:
        return self.lower | self.upper


def typical_force(gradient: Array, units: Units) -> Array:
    """The size of an ordinary entry of the gradient, in natural units."""
    largest_force = largest(gradient * units.variables)
    return jnp.maximum(jnp.minimum(units.objective, 1), _TYPICAL_FORCE * largest_force)


def natural_step_size(gradient: Array, units: Units) -> Array:
    """The step size at which a typical force moves x by its natural unit."""
    return jnp.max(units.variables) ** 2 / typical_force(gradient, units)


def spring_forces(problem: FlatProblem, springs: Springs, x: Array) -> tuple[Array, Array]:
    """The multipliers of the lower and the upper bounds, up to constants."""
    of_lower = springs.lower * jnp.where(springs.lower > 0, problem.lower - x, 0)
    return of_lower, springs.upper * jnp.where(springs.upper > 0, x - problem.upper, 0)


def conditions(problem: FlatProblem, active: Active, solution: Array) -> Array:
    """Constant along solutions, (x, multipliers), for as long as the active set holds."""
    x, multipliers = jnp.split(solution, [problem.size])
    stationarity, constraints = problem.lagrangian_gradient(x, multipliers), problem.constraints(x)
    if problem.prox is not None:
        landed = problem.prox(x - active.step_size * stationarity, active.step_size)
        stationarity = (x - landed) / active.step_size
    if active.springs is not None:
        upward, downward = spring_forces(problem, active.springs, x)
        stationarity += downward - upward
        constraints -= active.springs.rows * multipliers
    return _assemble(problem, active, solution, stationarity, constraints)


def _assemble(
    problem: FlatProblem, active: Active, solution: Array, stationarity: Array, constraints: Array
) -> Array:
    x, multipliers = jnp.split(solution, [problem.size])
    top = jnp.where(active.lower, x - problem.lower, stationarity)
    top = jnp.where(active.upper, x - problem.upper, top)
    return concatenate([top, jnp.where(active.rows, constraints, -multipliers)])


def conditions_product(
    hessian: Apply, jacobian: Matrix, active: Active, vector: Array, transposed: bool
) -> Array:
    """The product with the conditions' Jacobian or its transpose, where there is no prox."""
    size, held = jacobian.shape[1], concatenate([active.pinned, ~active.rows])
    own = jnp.where(held, concatenate([vector[:size], -vector[size:]]), 0)
    dx, dy = jnp.split(jnp.where(held, 0, vector) if transposed else vector, [size])
    top, bottom = hessian(dx) + jacobian.rmatvec(dy), jacobian.matvec(dx)
    if active.springs is not None:
        top += (active.springs.lower + active.springs.upper) * dx
        bottom -= active.springs.rows * dy
    changes = concatenate([top, bottom])
    return own + changes if transposed else jnp.where(held, own, changes)


class Linearization:
    """The conditions near one point, for any active set. `at` is its expansion, if known."""

    def __init__(self, problem: FlatProblem, solution: Array, at: Expansion | None = None) -> None:
        self.problem, self.solution = problem, solution
        self.x, self.multipliers = jnp.split(solution, [problem.size])
        self.at = problem.expand(self.x, self.multipliers) if at is None else at
        self.lagrangian_gradient = self.at.gradient + self.at.jacobian.rmatvec(self.multipliers)

    def residual(self, active: Active) -> Array:
        if self.problem.prox is not None:
            return conditions(self.problem, active, self.solution)
        parts = self.lagrangian_gradient, self.at.constraints
        return _assemble(self.problem, active, self.solution, *parts)

    def with_prox(self, active: Active) -> Dense:
        """The Jacobian of the conditions, where the prox makes it unsymmetric."""
        return Dense(jax.jacfwd(lambda z: conditions(self.problem, active, z))(self.solution))

    def apply(self, active: Active, vector: Array, transposed: bool) -> Array:
        """The product with the conditions' Jacobian, or with its transpose."""
        if self.problem.prox is not None:
            matrix = self.with_prox(active)
            return matrix.rmatvec(vector) if transposed else matrix.matvec(vector)
        at = self.at
        return conditions_product(at.hessian.matvec, at.jacobian, active, vector, transposed)


class ActiveSystem:
    """The conditions' Jacobian, slightly regularised against redundant rows and flat directions.

    `measure` weighs an error in x in natural units; multipliers need not be unique, so theirs count
    for nothing. `typical` turns a right-hand side into the size of the answer to expect.
    """

    def __init__(self, near: Linearization, active: Active, units: Units) -> None:
        self.near, self.active, problem = near, active, near.problem
        dtype, length, precision = near.x.dtype, units.variables, 0 if is_double(near.x) else 1
        free, rows = (~active.pinned).astype(dtype), active.rows.astype(dtype)
        hessian = scaled(near.at.hessian, free, free)
        jacobian = scaled(near.at.jacobian, rows, free)

        # The curvature that a typical force would have over a typical distance, and the largest.
        least = jnp.max(length) ** 2 / active.step_size / jnp.maximum(1, largest(near.x / length))
        curvatures = jnp.maximum(least, jnp.abs(hessian.diagonal()) * length**2)
        most = largest(curvatures)
        steepness = scaled(jacobian, rows, length).largest(axis=1)
        steepness = jnp.where(steepness > 0, steepness, 1)
        dual = _PIVOTED[precision] * steepness**2 / most
        if problem.ordering is not None:
            compliance = scaled(jacobian, rows, length / jnp.sqrt(curvatures)).largest(axis=1) ** 2
            dual = jnp.maximum(dual, _UNPIVOTED[precision] * compliance)
        primal = _PRIMAL_SHARE * _PIVOTED[precision] * least / length**2
        self.shift = concatenate([primal * free, -dual * rows])
        self.measure = concatenate([free / length, 0 * rows])
        self.typical = concatenate([free * length / most, ratio(rows, steepness)])
        self.system = None
        if active.springs is not None:
            primal += active.springs.lower + active.springs.upper
            dual += active.springs.rows
        if problem.prox is None:
            diagonal = jnp.where(active.pinned, 1, primal), jnp.where(active.rows, dual, 1)
            self.system = kkt_system(hessian, jacobian, *diagonal, problem.ordering, pivoted=True)

    def factorize(self) -> PyTree:
        if self.system is not None:
            return self.system.factorize(self.near.problem.zeros())[0]
        matrix = self.near.with_prox(self.active).entries
        return jax.scipy.linalg.lu_factor(matrix + jnp.diag(self.shift))

    def approximate(self, factor: PyTree, right: Array, transposed: bool) -> Array:
        if self.system is None:
            return jax.scipy.linalg.lu_solve(factor, right, trans=int(transposed))
        return concatenate(self.system.solve(factor, *jnp.split(right, [len(self.near.x)])))

    def newton_step(self, factor: PyTree) -> Array:
        right, size = -self.near.residual(self.active), len(self.near.x)
        held = concatenate([self.active.pinned, ~self.active.rows])
        known = jnp.where(held, concatenate([right[:size], -right[size:]]), 0)
        rest = right - self.near.apply(self.active, known, False)
        return known + self.approximate(factor, rest, False)
