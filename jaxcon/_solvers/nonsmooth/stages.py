"""From one smooth subproblem to the next: how to narrow the kinks, and when that is enough."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import epsilon, is_double, jitter, largest, select, stack
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.scaling import Units, natural_units
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.driver import Report
from jaxcon._solvers.nonsmooth.subproblem import Subproblem
from jaxcon._solvers.nonsmooth.widths import (
    Certificate,
    no_widths,
    only_valleys,
    survey,
    with_widths,
)

# A level is a kink's width as a share of its argument's change. With these two, a stage takes about
# five Newton steps; the total varies little for a narrowing of 0.1 to 0.3.
_FIRST_LEVEL, NARROWING = 0.1, 0.2
_OFFSET = 1e-2  # The start moves by this share of its size, off any bound and any concave kink.
# A size is raised to this share of what the evidence suggests, so a fair start keeps its own.
_EVIDENCE_SHARE = 0.1
# Solving goes on until the errors are this share of what the tolerance accepts.
AIM = 0.1
# Rows conflict if, below this level, a stage leaves this share of a violation of this many levels.
_CONFLICT_LEVEL, _CONFLICT_SHARE, _CONFLICT_SIZE = 1e-3, 0.9, 100.0
# Rounding a kink lifts the objective by several times what its slope can mislead by. So only this
# share of that lift counts as error.
_LIFT_SHARE = 0.1
# A close fit's objective is far smaller than its change, and its digits count. So the last stage
# may shift it by this many tolerances of itself, unless it is within this many such shifts of zero.
_OWN_TOLERANCES, _ZERO_SHIFTS = 10.0, 5.0


class _Limits(NamedTuple):
    """What rounding allows in one precision. A subgradient is known to epsilon over the level."""

    accept: float  # The widest level that counts as no smoothing,
    target: float  # the one to aim for,
    least: float  # and the narrowest, for as long as the point has not settled.
    settled: float  # A stage moves a settled point by this share of its size,
    unsettled: float  # and an acceptable one by no more than this.
    zero: float  # A start below this share of its unit says nothing of a variable's size.
    shrinkage: float  # Sizes follow the variables down to this share of the start's.
    vanished: float  # An objective below this share of its change counts as zero.


_DOUBLE = _Limits(1e-6, 1e-8, 1e-12, 1e-6, 1e-3, 1e-7, 1e-6, 1e-3)
_SINGLE = _Limits(1e-3, 1e-4, 1e-6, 1e-3, 3e-2, 1e-3, 1e-3, 1e-2)


def _limits(x: Array) -> _Limits:
    return _DOUBLE if is_double(x) else _SINGLE


def least_sizes(problem: FlatProblem, units: Units) -> Array:
    """What a variable near zero is measured against: its start, or else its natural unit."""
    given, room = jnp.abs(problem.x0), problem.upper - problem.lower
    sizes = jnp.where(given > _limits(given).zero * units.variables, given, units.variables)
    return jnp.where(room > 0, jnp.minimum(sizes, room), sizes)


class Answer(NamedTuple):
    """What a stage offers as the solution, with the user's own functions there."""

    x: Array
    objective: Array
    rows: Array
    gap: Array  # An estimate of how far the objective is from its optimum.


class Stage(NamedTuple):
    """A subproblem, and what the earlier ones have shown."""

    subproblem: Subproblem
    least: Array  # What each variable is measured against near zero, before the `shrinkage`.
    shrinkage: Array
    number: Array  # Of those that have been solved.
    previous: Array  # The last one's solution,
    objective: Array  # the objective of its answer,
    violation: Array  # and its violation of the user's rows, relative to their changes.
    best: Report  # The latest solution, unless an earlier one passes and it does not,
    certificate: Certificate  # and what gives its subgradients.
    found: Array  # Whether one has passed, or has lacked only the digits of its objective.
    status: Array

    @classmethod
    def first(cls, problem: FlatProblem, units: Units) -> "Stage":
        """It has yet to be `enlarged` and `rescaled`."""
        least = least_sizes(problem, units)
        sizes = jnp.maximum(jnp.abs(problem.start), least)
        margin = _OFFSET * jnp.minimum(sizes, problem.upper - problem.lower)
        x = problem.start + margin * jitter(sizes)
        x = jnp.clip(x, problem.lower + margin, problem.upper - margin)
        zero, rows, widths = problem.zeros(), problem.zeros(problem.num_rows), no_widths(problem)
        return cls(
            subproblem=Subproblem(zero + _FIRST_LEVEL, units, widths, rows, x),
            least=least,
            shrinkage=zero + 1,
            number=jnp.int32(0),
            previous=x,
            objective=zero + jnp.inf,
            violation=zero + jnp.inf,
            best=Report.unmeasured(problem, x),
            certificate=Certificate(x, widths),
            found=jnp.asarray(False),
            status=jnp.int32(Status.RUNNING),
        )

    def is_narrow(self, tolerance: Tolerance) -> Array:
        """Whether its solution may pass for that of the user's problem."""
        return self.subproblem.level <= max(_limits(self.previous).accept, tolerance.accept)

    def enlarged(self, problem: FlatProblem, start: Expansion, reached: Array) -> "Stage":
        """With larger least sizes, where the solve as written has `reached` far beyond them.

        A variable that it left on a kink shows no size. So each may grow by as much as any has, up
        to the length over which it matters at the start. Too small a size would hold it in place.
        """
        lengths = natural_units(problem, self.previous, start, start.hessian.diagonal(), True)
        grown = self.least * largest(reached / self.least)
        sizes = jnp.minimum(jnp.minimum(grown, lengths.variables), problem.upper - problem.lower)
        return self._replace(least=jnp.fmax(self.least, _EVIDENCE_SHARE * sizes))

    def rescaled(self, problem: FlatProblem, x: Array) -> "Stage":
        """With the sizes, changes and widths that hold at x."""
        sub = self.subproblem
        sizes = jnp.maximum(jnp.abs(x), self.shrinkage * self.least)
        seen = survey(with_widths(problem, sub.widths).prepared(), x, sizes, level=sub.level)
        changes = Units(sizes, seen.objective, seen.rows)
        widths = sub.level * seen.kinks  # At first a ridge keeps its own, so that x rolls off it.
        widths = jnp.where(self.number > 0, only_valleys(problem, x, widths, sub.estimates), widths)
        return self._replace(subproblem=sub._replace(units=changes, widths=widths))

    def answer(
        self, problem: FlatProblem, x: Array, solution: Array, rounded: Array, multipliers: Array
    ) -> "Answer":
        """The better of x and of where the solutions lead at no width, by an exact penalty.

        `solution` is x after one more Newton step, and `rounded` the smoothed objective at x.
        """
        limit = solution + NARROWING / (1 - NARROWING) * (solution - self.previous)
        points = stack([x, problem.clip(limit)])
        objectives, rows = lax.map(with_widths(problem, no_widths(problem)).values, points)
        penalties = [2 * jnp.sum(jnp.abs(multipliers * problem.excess(rows[i]))) for i in (0, 1)]
        is_better = objectives[1] + penalties[1] <= objectives[0] + penalties[0]
        is_better &= jnp.isfinite(objectives[1]) & (self.number > 0)
        x, objective, own = select(
            is_better, *((points[i], objectives[i], rows[i]) for i in (1, 0))
        )
        gap = jnp.maximum(
            _LIFT_SHARE * jnp.abs(rounded - objectives[0]), jnp.abs(objectives[0] - objective)
        )
        return Answer(x, objective, own, gap + jnp.sum(jnp.abs(multipliers * own)))

    def following(
        self, problem: FlatProblem, answer: Answer, report: Report, end: Array, tolerance: Tolerance
    ) -> "Stage":
        """The next, once this one is solved. It too has yet to be `rescaled`.

        `report` is of the last iterate, measured with the smoothed gradients and the answer's rows.
        """
        sub, limits, accept = self.subproblem, _limits(end), tolerance.accept
        size, gap, changes = jnp.abs(answer.objective), answer.gap, sub.units
        moved = largest((end - self.previous) / changes.variables)
        valid = self.is_narrow(tolerance) & (moved <= max(limits.unsettled, accept**0.5))
        doubt = jnp.maximum(
            gap / jnp.maximum(size, changes.objective),
            jnp.where(valid, 0, jnp.maximum(sub.level, 2 * accept)),
        )
        stationarity = jnp.maximum(report.residuals.stationarity, doubt)
        proof, measured = Certificate(report.x, sub.widths), report.residuals
        error = jnp.maximum(measured.infeasibility, stationarity)
        better = (error <= accept) | (jnp.isfinite(error) & ~(self.best.residuals.error <= accept))
        # An objective that still moves between stages fails the test, unless it is tending to zero.
        shift = jnp.abs(answer.objective - self.objective) + epsilon(size) * changes.objective
        unsettled = (shift > _OWN_TOLERANCES * accept * size) & (size > _ZERO_SHIFTS * shift)
        found = self.found | (error <= accept)
        stationarity = jnp.maximum(stationarity, 2 * accept * unsettled.astype(size.dtype))
        report = report._replace(x=answer.x, residuals=measured._replace(stationarity=stationarity))
        error = report.residuals.error
        best, certificate = select(better, (report, proof), (self.best, self.certificate))

        converged = (sub.level <= max(limits.target, tolerance.target)) & (error <= AIM * accept)
        converged &= gap <= AIM * accept * jnp.maximum(size, limits.vanished * changes.objective)
        converged &= moved <= max(limits.settled, accept)
        violation = largest(problem.excess(answer.rows) / changes.rows)
        conflict = jnp.maximum(_CONFLICT_SHARE * self.violation, _CONFLICT_SIZE * sub.level)
        status = first_of(
            (converged, Status.CONVERGED),
            ((sub.level <= _CONFLICT_LEVEL) & (violation > conflict), Status.INFEASIBLE),
            (sub.level <= limits.least, Status.STALLED),
        )

        # Where all variables turn out below half their sizes, those shrink and not the level.
        extent = largest(report.x / self.least)
        shrink = (2 * extent < self.shrinkage) & (self.shrinkage > limits.shrinkage)
        level = jnp.where(shrink, sub.level, NARROWING * sub.level)
        return Stage(
            subproblem=sub._replace(level=level, estimates=report.multipliers),
            least=self.least,
            shrinkage=jnp.where(shrink, NARROWING * self.shrinkage, self.shrinkage),
            number=self.number + 1,
            previous=end,
            objective=answer.objective,
            violation=jnp.where(shrink, jnp.inf, violation),
            best=best,
            certificate=certificate,
            found=found,
            status=status,
        )
