"""The state of the default primal-dual method, and the problem in natural units."""

from typing import NamedTuple

import jax.numpy as jnp
import lineax as lx
from jax import Array

from jaxcon._arrays import Scalar, concatenate, is_double
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.scaling import Units
from jaxcon._solvers.primal_dual.quasi_newton import BfgsModel

# Each gap that can grow without limit costs this times the barrier for each unit of length, or the
# barrier would push it to infinity, or x to a pole of the row (κ_d of Wächter and Biegler, 3.7).
TILT = 1e-5
# The usual first penalty: ten times as steep as an objective may be in natural units.
PENALTY = 1e3


class Settings(NamedTuple):
    tolerance: Tolerance
    restarts: int
    first_barrier: float
    adaptive: bool  # Whether the first attempt is bold, and adapts the barrier.
    linear_solver: lx.AbstractLinearSolver | None


class Iterate(NamedTuple):
    """A primal-dual point in natural units.

    `gaps` holds x - lower, upper - x and the slacks, and `duals` their multipliers. Gaps are
    carried rather than recomputed, so they can shrink below the spacing of floats at a bound.
    """

    x: Array
    equality_multipliers: Array
    gaps: Array
    duals: Array


class Weights(NamedTuple):
    """What defines the current subproblem and how far its model is trusted."""

    barrier: Array
    penalty: Array
    reference: Array  # The multipliers that the penalty is centred on.
    reference_violation: Array  # ‖r‖ when they were taken.
    damping: Array  # The least shift of the Hessian; it grows when steps have to be cut.
    last_shift: Array


class Filter(NamedTuple):
    """Recent (violation, barrier objective) pairs that a trial point must not be worse than."""

    violations: Array
    objectives: Array
    ceiling: Array  # On the violation.


class Attempt(NamedTuple):
    """Progress since the last restart, and what earlier attempts found."""

    age: Array
    idle: Array  # Iterations since the KKT error last fell by a tenth.
    record: Array  # That error.
    failures: Array  # Line searches in a row.
    stuck: Array  # Iterations in a row at a stationary point of the violation.
    escapes: Array  # Steps along negative curvature from a point that passed the KKT test.
    restarts: Array
    mark: Array  # The violation and the objective at the last restart in place.
    least_violation: Array  # Over all attempts.
    least_violating: Array  # That point, in the user's units.
    was_stuck: Array

    @property
    def is_first(self) -> Array:
        """Whether none has stalled. Later ones keep to cautious rules, which suit hard cases."""
        return (self.restarts == 0) & jnp.isinf(self.mark[0])


class Region(NamedTuple):
    """For a sum of squares: how far its model is trusted, in natural units, and which it is."""

    radius: Array  # Zero until the first step of an attempt.
    curvatures: Array  # Of each variable, which weigh it in the region's norm.
    step: Array  # The last.
    exact: Array  # Whether the next Hessian is the objective's own, and not Gauss-Newton's.
    model: BfgsModel | None


class PrimalDualState(NamedTuple):
    iterate: Iterate
    units: Units
    weights: Weights
    filter: Filter
    attempt: Attempt
    memory: BfgsModel | Region | None

    @property
    def region(self) -> Region | None:
        return self.memory if isinstance(self.memory, Region) else None

    @property
    def model(self) -> BfgsModel | None:
        """That of the Hessian, if there is no exact one."""
        return self.memory.model if isinstance(self.memory, Region) else self.memory

    def with_model(self, model: BfgsModel) -> "PrimalDualState":
        return self._replace(memory=self.region._replace(model=model) if self.region else model)


class Scaled:
    """The problem in natural units, with the layout of its gaps."""

    def __init__(self, problem: FlatProblem, units: Units, leeway: Scalar = 0.0) -> None:
        self.problem, self.units, self.leeway = problem, units, leeway
        self.lower, self.upper = problem.lower / units.variables, problem.upper / units.variables
        self.movable = problem.lower < problem.upper
        self.below = jnp.isfinite(problem.lower) & self.movable
        self.above = jnp.isfinite(problem.upper) & self.movable
        self.num_slacks = problem.num_rows - problem.num_equalities
        self.present = self.join(self.below, self.above, jnp.ones(self.num_slacks, bool))

    @property
    def num_gaps(self) -> Array:
        return jnp.sum(self.present.astype(self.lower.dtype))

    @property
    def starts_freely(self) -> bool:
        """Whether the barrier waits for a bound to be met, lest it pull x out of its basin."""
        return self.problem.has_bounds and not self.problem.num_rows

    def by_precision(self, pair: tuple[float, float]) -> float:
        """The first in double precision, and the second in single."""
        return pair[0 if is_double(self.lower) else 1]

    def join(self, lower: Array, upper: Array, slacks: Array) -> Array:
        """One entry for each gap. A side with no bounds at all takes no room."""
        sides = [lower] * self.problem.has_lower + [upper] * self.problem.has_upper
        return concatenate([*sides, slacks])

    def split(self, gaps: Array) -> tuple[Array, Array, Array]:
        size, zeros = self.problem.size, self.problem.zeros(self.problem.size)
        middle, end = size * self.problem.has_lower, len(gaps) - self.num_slacks
        return (
            gaps[:middle] if self.problem.has_lower else zeros,
            gaps[middle:end] if self.problem.has_upper else zeros,
            self.slacks(gaps),
        )

    def slacks(self, gaps: Array) -> Array:
        return gaps[len(gaps) - self.num_slacks :]

    def pad(self, inequalities: Array) -> Array:
        """One entry for each row: zeros for the equalities, then these."""
        return concatenate([self.problem.zeros(self.problem.num_equalities), inequalities])

    def inequalities(self, rows: Array) -> Array:
        return rows[self.problem.num_equalities :]

    def multipliers(self, iterate: Iterate, barrier: Scalar = 0.0) -> Array:
        """Those of the rows; in the subproblem of `barrier`, less the tilt of the slacks."""
        slacks = self.slacks(iterate.duals) - TILT * barrier
        return concatenate([iterate.equality_multipliers, slacks])

    def user_multipliers(self, iterate: Iterate, barrier: Scalar = 0.0) -> Array:
        return self.multipliers(iterate, barrier) * self.units.objective / self.units.rows

    def masked(self, values: Array, fill: Scalar = 0.0) -> Array:
        return jnp.where(self.present, values, fill)

    def values(self, x: Array) -> tuple[Array, Array]:
        objective, constraints = self.problem.values(x * self.units.variables)
        return objective / self.units.objective, self.relaxed(constraints / self.units.rows)

    def relaxed(self, rows: Array) -> Array:
        return rows - jnp.where(self.problem.is_equality, 0, self.leeway)


def turn(view: Scaled, restarts: Array, settings: Settings) -> Array:
    """The number of a start. After a bold attempt, x0 has a second, cautious one."""
    again = settings.adaptive & (view.num_gaps > 0)
    return jnp.maximum(restarts - again.astype(restarts.dtype), 0)
