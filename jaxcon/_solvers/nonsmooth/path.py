"""Following the solutions of ever less smoothed problems to that of the kinked one.

`PrimalDual` is not used for this. Its filter, and a barrier that falls far faster than the widths
can, let it step out of the narrow valleys that Newton's method must stay in here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, epsilon, largest, select, when
from jaxcon._linalg.matrix import absolute
from jaxcon._problem.flat import Expansion, FlatProblem, huge
from jaxcon._problem.optimality import GRADIENT_ROUNDING, KKTPoint, Tolerance
from jaxcon._problem.scaling import Units
from jaxcon._problem.status import Status, first_of, has
from jaxcon._solvers.driver import Budget, Report, WarmStart
from jaxcon._solvers.nonsmooth.stages import AIM, NARROWING, Stage
from jaxcon._solvers.nonsmooth.subproblem import Direction
from jaxcon._solvers.nonsmooth.widths import has_choices, with_widths
from jaxcon._solvers.primal_dual import quasi_newton

# A point is centred when its squared Newton decrement is this share of the barrier. A model of the
# Hessian may hide most of the decrement, so it must show far less.
_CENTRED, _CENTRED_BY_MODEL = 1e-2, 1e-5
# A shift of the Hessian above this shows a concave kink or a saddle, and hides the decrement.
_MOST_SHIFT = 1.0
# Newton's method needs this many steps from a centred point to reach rounding.
_POLISHING = 3
_GROWTH = 3.0  # Sizes are taken afresh once a variable has outgrown its own by this factor.
# A `where` shows its kink only from near by, so with one they are also taken after so many steps.
_RESURVEY = 10
# A stage is given up after these steps; slow ones take 200. Once an earlier stage passes, only
# rounding can make one slow, and the second figure holds.
_STAGE_STEPS, _LATE_STAGE_STEPS = 500, 20


class PathState(NamedTuple):
    x: Array
    multipliers: Array
    stage: Stage
    age: Array  # The steps in this stage; -1 before the first.
    centred: Array  # How many of them in a row were from centred points.
    last_shift: Array
    memory: quasi_newton.BfgsModel | None


class Path(NamedTuple):
    """`units` are the natural ones, which its points are judged in."""

    units: Units
    tolerance: Tolerance
    has_hessian: bool
    reached: Array  # The size of each variable where the solve as written left off.

    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PathState:
        stage, count = Stage.first(problem, self.units), jnp.int32(0)
        memory = None if self.has_hessian else quasi_newton.blank_memory(problem)
        rows = problem.zeros(problem.num_rows)
        return PathState(stage.previous, rows, stage, count - 1, count, problem.zeros(), memory)

    def advance(
        self, point: Expansion, problem: FlatProblem, state: PathState, budget: Budget
    ) -> tuple[PathState, Report]:
        """`point` is at the state's x, multipliers and widths.

        The first call only takes the sizes, so that the survey is compiled once.
        """
        x, sub, fresh = state.x, state.stage.subproblem, state.age < 0
        live, memory = budget.live & ~fresh, state.memory
        if memory is not None:
            anew = (state.stage.number == 0) & (state.age <= 0)
            given = memory, x, state.multipliers, sub.units, anew
            point, memory = quasi_newton.with_model(problem, point, *given)
        newton = sub.direction(problem, x, point, state.last_shift, live)
        report = self._report(problem, state, point, newton)
        enough = (_CENTRED if self.has_hessian else _CENTRED_BY_MODEL) * sub.barrier
        enough = jnp.maximum(enough, epsilon(x) * self.has_hessian)  # Below that it is rounding.
        centred = live & (newton.decrement <= enough) & (newton.shift <= _MOST_SHIFT)
        precise = report.residuals.stationarity <= AIM * self.tolerance.accept
        precise |= state.centred >= _POLISHING
        solved = centred & (precise | ~state.stage.is_narrow(self.tolerance))

        def change(stage: Stage) -> Stage:
            answer = stage.answer(problem, x, x + newton.x, point.objective, newton.multipliers)
            own = self._report(problem, state, point._replace(constraints=answer.rows), newton)
            following = stage.following(problem, answer, own, x + newton.x, self.tolerance)
            stage = select(fresh, stage.enlarged(problem, point, self.reached), stage)
            return select(solved, following, stage).rescaled(problem, x)

        changing = fresh | solved | jnp.any(jnp.abs(x) > _GROWTH * sub.units.variables)
        patience = _RESURVEY if has_choices(problem) else 0
        if patience:
            changing |= state.age % patience == patience - 1
        stage = when(budget.live & changing, change, state.stage)
        # The solutions near a line as the level falls, so the last two foretell the next.
        trend = jnp.where(solved & (stage.number > 1), stage.previous - state.stage.previous, 0)
        move, decrement = newton.x + NARROWING * trend, jnp.where(changing, 0, newton.decrement)
        smooth = with_widths(problem, stage.subproblem.widths).prepared()
        length = stage.subproblem.search(smooth, x, move, decrement, live)

        passed = stage.best.residuals.error <= self.tolerance.accept
        slow = state.age >= jnp.where(passed, _LATE_STAGE_STEPS, _STAGE_STEPS)
        stuck = ~changing & (slow | ((length == 0) & ~centred & (state.age >= patience)))
        far = largest(x / state.stage.least) > huge(x)
        feasible = report.residuals.violation <= self.tolerance.accept * largest(x)
        unbounded = far & feasible & (point.objective < 0)
        status = first_of((unbounded, Status.UNBOUNDED), (far | stuck, Status.STALLED))
        share = jnp.where(solved, 1, length)
        multipliers = state.multipliers + share * (newton.multipliers - state.multipliers)
        stepped = PathState(
            x=jnp.where(length > 0, problem.clip(x + length * move), x),
            multipliers=jnp.where(all_finite(multipliers), multipliers, state.multipliers),
            stage=stage,
            age=jnp.where(solved, 0, state.age + 1),
            centred=jnp.where(centred & ~solved, state.centred + 1, 0),
            last_shift=jnp.where(newton.shift > 0, newton.shift, state.last_shift),
            memory=memory,
        )
        status = jnp.where(has(status, Status.RUNNING), stage.status, status)
        return stepped, report._replace(status=status)

    def _report(
        self, problem: FlatProblem, state: PathState, point: Expansion, newton: Direction
    ) -> Report:
        x, multipliers, sizes = state.x, newton.multipliers, state.stage.subproblem.units.variables
        curvature = absolute(point.hessian, finite=True).matvec(sizes)
        rounding = GRADIENT_ROUNDING * epsilon(x) * curvature * float(self.has_hessian)
        gradients = point.gradient, point.gradient + point.jacobian.rmatvec(multipliers)
        at = KKTPoint(x, multipliers, point.constraints, *gradients)
        return Report.of(problem, at, self.units, rounding)
