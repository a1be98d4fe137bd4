"""The base class of solvers."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx

from jaxcon._arrays import PyTree, concatenate, select
from jaxcon._problem import options
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.flattening import flatten
from jaxcon._problem.layout import Layout, is_number
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.problem import AdaptedProblem, Problem
from jaxcon._problem.scaling import first_order_units
from jaxcon._problem.solution import Solution
from jaxcon._problem.sparsity import Structure
from jaxcon._problem.storage import choose_storage
from jaxcon._programs.compilation import compiled
from jaxcon._solvers import conclusion, driver
from jaxcon._solvers.driver import Budget, Report, SolverState, WarmStart
from jaxcon._solvers.lbfgs.state import LbfgsState

_REMEDIES = {
    "inequality": "PrimalDual(), or ProjectedLBFGS() or ADIC() with a gradient oracle",
    "bounds": "PrimalDual(), or ProjectedLBFGS() or ADIC() with a gradient oracle",
    "regularizer": "ProjectedLBFGS() or ProximalGradient()",
    "gradient": "ProjectedLBFGS() or ADIC()",
}
_NOISY_TOLERANCE = 1e-2  # Each further digit would cost a hundred times the samples.
_TRUSTED_STATIONARITY = 0.1  # Below it, a failed solve's multipliers have at least a digit right.


class Solver(eqx.Module):
    """What all solvers share. Pass one to `minimize`, or drive it with `init` and `step`.

    Attributes:
        tol: The violation and stationarity to reach. None follows the precision of x0.
        linear_solver: How derivatives are stored and systems solved. "auto" goes by cost, and a
            lineax solver takes the place of the factorisation.
    """

    tol: float | None = eqx.field(static=True, default=None)
    linear_solver: options.LinearSolver = eqx.field(static=True, default="auto", kw_only=True)

    _max_steps: ClassVar[int]
    _takes: ClassVar[tuple[str, ...]]  # Which of the arguments in _REMEDIES.
    _storages: ClassVar[tuple[str, ...]] = ("dense",)
    _second_order: ClassVar[bool] = False
    _published: ClassVar[bool] = False  # Whether it keeps to its paper's rules.
    _name: ClassVar[str | None] = None  # The call that makes it, if that is not its class.
    _double: ClassVar[tuple[float, float]]  # The default target, and what is still accepted.
    _single: ClassVar[tuple[float, float]]

    def __check_init__(self) -> None:
        options.check_tol(self.tol)
        options.check_linear_solver(self.linear_solver, self._storages)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """An earlier release's pickle lacks the newer fields."""
        vars(self).update({f.name: f.default for f in dataclasses.fields(self)}, **stored)

    def init(self, problem: Problem, warm_start: Any = None) -> SolverState:
        """The state at the start. `warm_start` is an earlier solution to begin from; or for
        `ProjectedLBFGS`, its state on a like problem, whose curvature is then kept too.
        """
        if isinstance(getattr(warm_start, "method", None), LbfgsState):
            return _resumed(self, self._flatten(problem), warm_start.method)
        return _init(self, self._flatten(problem), conclusion.variables_only(warm_start))

    def step(self, problem: Problem, state: SolverState) -> SolverState:
        """One iteration, with no limit on their number. A state that is `done` stays as it is."""
        return _step(self, self._flatten(problem), state)

    def current(self, problem: Problem, state: SolverState) -> PyTree:
        """The current iterate, shaped like x0."""
        layout = Layout.of(eqx.filter(problem.x0, eqx.is_inexact_array))
        return eqx.combine(layout.unflatten(state.iterate), problem.x0)

    def solution(self, problem: Problem, state: SolverState) -> Solution:
        """The best point so far, judged as `minimize` would. For derivatives, use `minimize`."""
        return conclusion.with_constants(_solution(self, self._flatten(problem), state), problem.x0)

    def structure(self, problem: Problem) -> Structure:
        """How `minimize` with this solver would differentiate the problem and solve its systems."""
        flat = self._flatten_mended(problem)
        return Structure.of(flat.storage, flat.sparsity, flat.reason)

    @abc.abstractmethod
    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree: ...

    @abc.abstractmethod
    def _advance(
        self, problem: FlatProblem, state: PyTree, budget: Budget
    ) -> tuple[PyTree, Report]: ...

    @property
    def _label(self) -> str:
        return self._name or f"{type(self).__name__}()"

    @property
    def _lineax(self) -> lx.AbstractLinearSolver | None:
        return options.custom_solver(self.linear_solver)

    @property
    def _noisy_tolerance(self) -> float:
        return _NOISY_TOLERANCE if self.tol is None else self.tol

    def _tolerance(self, problem: FlatProblem) -> Tolerance:
        return Tolerance.choose(self.tol, problem.start, self._double, self._single)

    @property
    def _reports_units(self) -> bool:
        """Whether it finds natural units and tests each component. A published method does not."""
        return not self._published

    def _judge(
        self,
        problem: FlatProblem,
        state: SolverState,
        may_retreat: jax.Array | bool = True,
        smoothed: jax.Array | bool = False,
    ) -> tuple[conclusion.Point, conclusion.Verdict]:
        if not self._reports_units:
            state = state._replace(best=state.best._replace(units=first_order_units(problem)))
        tolerances = self._tolerance(problem), self._noisy_tolerance
        return conclusion.judge(
            problem, state, *tolerances, self._reports_units, may_retreat, smoothed
        )

    def _iterate(self, problem: FlatProblem, state: SolverState, max_steps: int) -> SolverState:
        return driver.advance(self._advance, problem, state, self._tolerance(problem), max_steps)

    def _flatten(self, problem: Problem) -> FlatProblem:
        flat = flatten(problem)
        given = {
            "regularizer": flat.regularizer is not None,
            "gradient": flat.oracle is not None,
            "inequality": flat.num_rows > flat.num_equalities,
            "bounds": flat.has_bounds,
        }
        for name in given:
            if given[name] and name not in self._takes:
                raise ValueError(
                    f"`solver` {self._label} cannot take `{name}`. Use {_REMEDIES[name]}."
                )
        wanted, offered = options.storage_for(self.linear_solver), self._storages_for(flat)
        if self._lineax is not None:  # It gets a dense matrix, or products if that is too large.
            if problem._sparsity is not None:
                raise ValueError('`sparsity` cannot go with a lineax `linear_solver`. Use "auto".')
            offered = tuple(storage for storage in offered if storage in ("dense", "matrix_free"))
        return choose_storage(flat, wanted, offered, self._second_order, problem._sparsity)

    def _flatten_mended(self, problem: Problem) -> FlatProblem:
        """As `minimize` takes it."""
        return self._flatten(AdaptedProblem.of(problem))

    def _storages_for(self, problem: FlatProblem) -> tuple[str, ...]:
        return self._usable_storages

    @property
    def _usable_storages(self) -> tuple[str, ...]:
        return self._storages


def constant(default: float, below: float = math.inf) -> Any:
    """A keyword that must be a positive number, and less than `below`."""
    return eqx.field(static=True, default=default, kw_only=True, metadata={"below": below})


class PublishedMethod(Solver):
    _published = True

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, below = getattr(self, field.name), field.metadata.get("below")
            if below is not None and not (is_number(value) and 0 < value < below):
                raise ValueError(
                    f"`{field.name}` must be a Python number in (0, {below}), not {value!r}."
                )


def with_tol(solver: Solver, tol: float | None) -> Solver:
    """The `solver` and `tol` that a front was given, checked and made one."""
    if not isinstance(solver, Solver):
        raise TypeError(f"`solver` must be an instance such as PrimalDual(), not {solver!r}.")
    options.check_tol(tol)
    if tol is None:
        return solver
    if solver.tol not in (None, tol):
        raise ValueError(f"`tol` is {tol}, but `solver` has tol={solver.tol}. Give only one.")
    changed = object.__new__(type(solver))  # A user's solver may have any `__init__`.
    vars(changed).update(vars(solver), tol=tol)
    return changed


@compiled
def _init(solver: Solver, problem: FlatProblem, warm_start: Solution | None) -> SolverState:
    problem, warm = started_from(problem, warm_start)
    return _step(solver, problem, driver.begin(solver, problem, warm, history=0))


@compiled
def _resumed(solver: Solver, problem: FlatProblem, earlier: LbfgsState) -> SolverState:
    problem = dataclasses.replace(problem, start=problem.clip(earlier.x))
    state = driver.begin(solver, problem, None, history=0)
    kept = {name: getattr(earlier, name) for name in ("multipliers", "secants", "step_size")}
    return _step(solver, problem, state._replace(method=state.method._replace(**kept)))


@compiled
def _step(solver: Solver, problem: FlatProblem, state: SolverState) -> SolverState:
    stepped = solver._iterate(problem.prepared(), state, options.UNLIMITED)
    return select(state.done, state, stepped)


@compiled
def _solution(solver: Solver, problem: FlatProblem, state: SolverState) -> Solution:
    return conclusion.to_solution(problem, state, *solver._judge(problem, state))


def started_from(
    problem: FlatProblem, earlier: Solution | None
) -> tuple[FlatProblem, WarmStart | None]:
    """The problem with an earlier solution's x as its start, and that solution's multipliers."""
    if earlier is None:
        return problem, None

    def read(name: str, layout: Layout, tree: PyTree) -> jax.Array:
        tree = eqx.filter(tree, eqx.is_inexact_array)
        found = Layout.of(tree)
        if found.shapes != layout.shapes:
            raise ValueError(
                f"`warm_start` has {name} of shapes {list(found.shapes)}, but this problem has "
                f"{list(layout.shapes)}. Pass `x0=earlier.x` instead to reuse the point alone."
            )
        return jax.lax.stop_gradient(layout.flatten(tree, problem.start.dtype))

    layouts, multipliers = problem.layouts, earlier.multipliers
    x = read("x", layouts.x, earlier.x)
    equality = read("equality multipliers", layouts.equality, multipliers.equality)
    inequality = read("inequality multipliers", layouts.inequality, multipliers.inequality)
    warm = WarmStart(
        concatenate([equality, inequality]),
        read("bound multipliers", layouts.x, multipliers.lower),
        read("bound multipliers", layouts.x, multipliers.upper),
    )
    # A failed solve's multipliers may be huge or NaN, and would mislead the next.
    trusted = earlier.success | (earlier.stationarity < _TRUSTED_STATIONARITY)
    warm = jax.tree.map(lambda z: jnp.where(trusted & jnp.isfinite(z), z, 0), warm)
    start = problem.clip(jnp.where(jnp.isfinite(x), x, problem.start))
    return dataclasses.replace(problem, start=start), warm
