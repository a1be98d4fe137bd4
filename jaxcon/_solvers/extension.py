"""The public way to add a solver."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, all_finite
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint, is_converged, is_progress
from jaxcon._problem.options import check_choice
from jaxcon._problem.oracle import estimate_gradient, stream
from jaxcon._problem.scaling import Units, first_order_units
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.first_order import with_component_test
from jaxcon._solvers.solver import Solver

_OPTIONAL = ("inequality", "bounds", "regularizer", "gradient")


class VectorProblem:
    """The problem as an `AbstractSolver` sees it, with the variables and the rows as vectors.

    Attributes:
        lower: The variables' lower bounds, with -inf for none.
        upper: Their upper bounds, with inf for none.
        is_equality: For each row, whether it must be 0. The others come last, and must be ≤ 0.
    """

    def __init__(self, problem: FlatProblem, step: Array | int) -> None:
        self._problem, self._step = problem, step
        self.lower, self.upper, self.is_equality = problem.lower, problem.upper, problem.is_equality

    def objective(self, x: Array) -> Array:
        """f(x), without the regulariser. NaN if only a gradient oracle was given."""
        return self._problem.smooth_objective(x)

    def gradient(self, x: Array) -> Array:
        """∇f(x). With an oracle, one sample, whose key changes with each iteration."""
        key = stream(self._problem, self._step)
        return estimate_gradient(self._problem, x, key, jnp.int32(1)).gradient

    def constraints(self, x: Array) -> Array:
        """The value of each row."""
        return self._problem.constraints(x)

    def jacobian(self, x: Array) -> Array:
        """The rows' derivatives, as a dense matrix of rows × variables."""
        return self._problem.jacobian(x).dense()

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """The second derivative of f + multipliers · constraints, as a dense matrix."""
        return self._problem.expand(x, multipliers).hessian.dense()

    def prox(self, x: Array, step_size: Scalar) -> Array:
        """The u within the bounds that minimises ½‖u − x‖² + step_size · r(u)."""
        prox = self._problem.prox
        return self._problem.clip(x if prox is None else prox(x, jnp.asarray(step_size, x.dtype)))


class ExtensionState(NamedTuple):
    x: Array
    multipliers: Array
    own: PyTree  # The subclass's.
    units: Units
    record: Array  # The least KKT error.
    idle: Array  # The iterations since then.


class AbstractSolver(Solver):
    """The base class for a solver of your own: an Equinox module that defines `advance`.

    jaxcon runs the loop, stops it, and judges the result, so the solver works with `jit`, `vmap`,
    derivatives of the solution, warm starts and `history`. Its default `max_steps` is 10,000.

    Attributes:
        takes: A class attribute: which of "inequality", "bounds", "regularizer" and "gradient" it
            handles beside equalities. A problem with another is refused.
        tol: A keyword, as for `ProjectedLBFGS`.
    """

    # A keyword, so that a subclass's own fields come first and need no default.
    tol: float | None = eqx.field(static=True, default=None, kw_only=True)

    takes: ClassVar[tuple[str, ...]] = ()

    _max_steps = 10_000
    _double, _single = (1e-7, 1e-6), (1e-5, 1e-4)

    def __check_init__(self) -> None:
        for name in (self.takes,) if isinstance(self.takes, str) else self.takes:
            check_choice("takes", name, _OPTIONAL)

    def start(self, problem: VectorProblem, x: Array) -> PyTree:
        """The solver's own state at the first x: a pytree of arrays. By default there is none."""
        return None

    @abc.abstractmethod
    def advance(
        self, problem: VectorProblem, x: Array, multipliers: Array, state: PyTree
    ) -> tuple[Array, Array, PyTree]:
        """One iteration: the next x, multipliers and state, each in the shape that it had.

        The multipliers y are those of f + y · constraints, and start at zero or from a warm start.
        jaxcon clips x to the bounds, and stops when x and y together meet the KKT conditions.
        """

    @property
    def _takes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.takes

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> ExtensionState:
        x = problem.start
        multipliers = problem.zeros(problem.num_rows) if warm is None else warm.multipliers
        own = jax.tree.map(_as_array, self.start(VectorProblem(problem, 0), x))
        units, record = first_order_units(problem), problem.zeros() + jnp.inf
        return ExtensionState(x, multipliers, own, units, record, jnp.int32(0))

    def _advance(
        self, problem: FlatProblem, state: ExtensionState, budget: Budget
    ) -> tuple[ExtensionState, Report]:
        view, tolerance = VectorProblem(problem, budget.steps), self._tolerance(problem)
        x, units = state.x, state.units
        signed = problem.excess(state.multipliers)  # None is negative for an inequality.
        gradient = jnp.where(problem.lower < problem.upper, view.gradient(x), 0)
        constraints, forces = problem.forces(x, signed)
        at = KKTPoint(x, signed, constraints, gradient, gradient + forces)
        report = Report.of(problem, at, units)
        report = with_component_test(problem, at, report, tolerance, budget.live)
        error, progress = report.residuals.error, is_progress(report.residuals.error, state.record)
        idle = jnp.where(progress, 0, state.idle + 1)
        passes = is_converged(error, idle, tolerance)
        finite = all_finite(x, state.multipliers, gradient, constraints)
        status = first_of((~finite, Status.NON_FINITE), (passes, Status.CONVERGED))
        report = report._replace(status=status)
        given = (x, state.multipliers, state.own)
        x, multipliers, own = self._like(given, self.advance(view, *given))
        record = jnp.where(progress, error, state.record)
        return ExtensionState(problem.clip(x), multipliers, own, units, record, idle), report

    def _like(self, given: tuple[PyTree, ...], returned: PyTree) -> tuple[PyTree, ...]:
        """What `advance` returned, checked, and in the precision of what it was given."""
        expected, found = (jax.tree.map(jnp.shape, tree) for tree in (given, returned))
        if found != expected:
            raise TypeError(
                f"`advance` of {self._label} must return (x, multipliers, state) in the shapes "
                f"that it was given, {expected}, but it returned {found}."
            )

        def cast(old: Array, new: Array) -> Array:
            if not eqx.is_inexact_array(old) and eqx.is_inexact_array(jnp.asarray(new)):
                raise TypeError(
                    f"`advance` of {self._label} returned a float where its state held "
                    f"{old.dtype}. Start it as a float, such as 1.0."
                )
            return jnp.asarray(new, old.dtype)

        return jax.tree.map(cast, given, returned)


def _as_array(leaf: PyTree) -> Array:
    """With a fixed type, as a loop's carry needs."""
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array
