"""Judging the point that a solver ends on, and returning it in the user's pytrees."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, epsilon, jitter, largest, select, while_loop
from jaxcon._problem.componentwise import first_order_error, with_relative_error
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint, Residuals, Tolerance, bound_multipliers, residuals
from jaxcon._problem.oracle import CONFIDENCE, LEAST_SAMPLES, estimate_gradient, stream
from jaxcon._problem.scaling import Units
from jaxcon._problem.solution import Diagnosis, Multipliers, Solution
from jaxcon._problem.status import Status, first_of, has
from jaxcon._problem.surroundings import Findings, look_around
from jaxcon._solvers.driver import Report, SolverState

_JUDGE_STREAM = 2**31 - 1  # No step has this number, so the test draws samples of its own.
_SAMPLE_ULPS = 4  # A smaller standard error is rounding, as when a GPU sums in any order.
_PATTERN_MISMATCH = 1e-3  # A relative difference in Jᵀv that single precision cannot explain.
# A narrow kink rounds a gradient as coarsely as a valley that hides a slope. So only this share of
# that rounding raises doubt, which the narrowest width alone does not reach.
_SMOOTHED_SHARE = 1e-5


class Point(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Array
    objective: Array
    multipliers: Array
    lower: Array
    upper: Array


class Verdict(NamedTuple):
    """The parts that do not."""

    success: Array
    status: Array
    residuals: Residuals
    noisy: Array
    units: Units
    diagnosis: Diagnosis


def judge(
    problem: FlatProblem,
    state: SolverState,
    tolerance: Tolerance,
    noisy_tolerance: float,
    measures_components: bool,
    may_retreat: Array | bool = True,
    smoothed: Array | bool = False,
) -> tuple[Point, Verdict]:
    """Test the best point afresh. If it fails, a better last iterate or start takes its place.

    Of the solver's own figures it takes the scales, and if the solver `measures_components`, its
    word that a point does not pass. Unless `may_retreat`, neither is returned. If the point
    is `smoothed`, most of the rounding in its gradient is that of the kinks' widths.
    """
    start = Report.unmeasured(problem, problem.start)._replace(units=state.best.units)
    last = start._replace(x=state.iterate, multipliers=state.best.multipliers)
    skips_last = jnp.all(last.x == state.best.x) | (state.violation > tolerance.accept)

    @jax.jit  # So that it is traced once, for its shapes and for the loop.
    def assess(report: Report) -> tuple[Point, Verdict]:
        return _assess(
            problem, report, state.status, tolerance, noisy_tolerance, measures_components, smoothed
        )

    # A loop, so that the functions are compiled once for all three.
    def attempt(carry: tuple[Array, Point, Verdict]) -> tuple[Array, Point, Verdict]:
        count, kept = carry[0], carry[1:]
        point, verdict = assess(select(count == 0, state.best, select(count == 1, last, start)))
        feasible = [v.residuals.infeasibility <= tolerance.accept for v in (verdict, kept[1])]
        worse = ~(feasible[1] & (kept[0].objective <= point.objective))
        take = (count == 0) | (feasible[0] & jnp.isfinite(point.objective) & worse)
        status = jnp.where(count == 0, verdict.status, kept[1].status)
        verdict = verdict._replace(success=verdict.success & (count == 0), status=status)
        following = jnp.where((count == 0) & skips_last, 2, count + 1)
        return following, *select(take, (point, verdict), kept)

    def wanted(carry: tuple[Array, Point, Verdict]) -> Array:
        count, _, verdict = carry
        failed = state.done & ~verdict.success & ~has(verdict.status, Status.UNBOUNDED)
        return (count == 0) | ((count <= 2) & may_retreat & failed)

    def assess_either() -> tuple[Point, Verdict]:
        if may_retreat is False or problem.objective is None:
            return assess(state.best)
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(assess, start))
        first: Any = jnp.int32(0), *blank
        return while_loop(wanted, attempt, first, state.best)[1:]

    point, verdict = assess_either()
    stalled_there = verdict.success & has(state.status, Status.STALLED)
    status = jnp.where(stalled_there, jnp.int32(Status.CONVERGED), verdict.status)
    return point, verdict._replace(status=status)


def _assess(
    problem: FlatProblem,
    report: Report,
    status: Array,
    tolerance: Tolerance,
    noisy_tolerance: float,
    measures_components: bool,
    smoothed: Array | bool,
) -> tuple[Point, Verdict]:
    x, units = report.x, report.units
    multipliers = problem.excess(report.multipliers)  # None is negative for an inequality.
    uncertainty: Scalar = 0.0
    noisy = jnp.asarray(False)
    if problem.oracle is not None:
        count = jnp.maximum(2 * report.samples, LEAST_SAMPLES)
        mean, spread = estimate_gradient(problem, x, stream(problem, _JUDGE_STREAM), count)
        noisy = jnp.any(spread * units.variables > _SAMPLE_ULPS * epsilon(x) * units.objective)
        uncertainty = CONFIDENCE * spread
    rounding = jnp.where(smoothed, _SMOOTHED_SHARE * report.rounding, report.rounding)
    feasible = report.residuals.infeasibility <= tolerance.accept
    # An oracle's user may have no objective to spare: it is evaluated for the result alone.
    probes = feasible & (problem.oracle is None)
    # Nor is there anything to find round a point that was cut short on a visible slope.
    probes &= ~has(status, Status.STEP_LIMIT) | (report.residuals.error <= 2 * tolerance.accept)
    (objective, gradient, constraints, forces), findings = look_around(
        problem, x, multipliers, rounding, units, tolerance, probes
    )
    gradient = gradient if problem.oracle is None else mean
    unbalanced = gradient + forces
    at = KKTPoint(x, multipliers, constraints, gradient, unbalanced)
    measured = residuals(problem, at, units, report.rounding, uncertainty)
    if measures_components:
        error = jnp.where(report.residuals.error <= tolerance.accept, problem.zeros(), jnp.inf)
    else:
        error = first_order_error(problem, at, units, tolerance)
    if problem.squares is not None:  # It has a floor, even if no finite x reaches that.
        stranded = findings.diverges | findings.stranded
        if problem.storage == "dense" and not (problem.num_rows or problem.squares.is_linear):
            inexact = objective > epsilon(x) * units.objective
            stranded |= problem.squares.is_on_plateau(x, problem.x0, inexact)
        findings = Findings(jnp.asarray(False), stranded)
    error = jnp.where(findings.diverges | findings.stranded, jnp.inf, error)
    status = _revised(status, findings, measured.error <= tolerance.accept)
    measured = with_relative_error(measured, jnp.where(noisy, 0, error), tolerance)

    if problem.regularizer is not None:
        objective += problem.regularizer(x)
    outside = largest(_outside(problem, x))
    measured = measured._replace(violation=jnp.maximum(measured.violation, outside))
    allowed = jnp.where(noisy, noisy_tolerance, tolerance.accept).astype(x.dtype)
    success = (
        (measured.infeasibility <= tolerance.accept)
        & (measured.stationarity <= allowed)
        & (outside == 0)
        & (jnp.isfinite(objective) | (problem.objective is None))
        & ~has(status, Status.UNBOUNDED)
    )
    point = Point(x, objective, multipliers, *bound_multipliers(problem, x, unbalanced, units))
    limits = tolerance.accept * jnp.minimum(units.rows, 1)
    diagnosis = _diagnose(problem, at, objective, limits, allowed)
    return point, Verdict(success, status, measured, noisy, units, diagnosis)


def _outside(problem: FlatProblem, x: Array) -> Array:
    """How far each variable is beyond a bound that is crossed, or too far off to iterate with."""
    lower, upper = problem.stated_bounds or (problem.lower, problem.upper)
    return jnp.fmax(jnp.fmax(lower - x, x - upper), 0)


def _revised(status: Array, findings: Findings, passes_in_norm: Array) -> Array:
    """A solve that was cut short on a visible slope may yet have reached a minimum."""
    cut_short = has(status, Status.RUNNING) | (has(status, Status.STEP_LIMIT) & ~passes_in_norm)
    revised = first_of(
        (findings.diverges & ~cut_short, Status.UNBOUNDED),
        (findings.stranded & has(status, Status.CONVERGED), Status.STALLED),
    )
    return jnp.where(has(revised, Status.RUNNING), status, revised)


def _diagnose(
    problem: FlatProblem, at: KKTPoint, objective: Array, limits: Array, tolerance: Array
) -> Diagnosis:
    x, _, constraints, gradient, unbalanced = at

    def named(values: Array) -> dict[str, PyTree]:
        equality, inequality = split_rows(problem, values, jnp.maximum)
        return {"equality": equality, "inequality": inequality}

    def broken(values: Array) -> Array:
        return ~jnp.all(jnp.isfinite(values))

    excess = jnp.abs(problem.excess(constraints))
    rows = named(jnp.where(excess > limits, excess, 0))
    if problem.has_lower and problem.has_upper:
        outside = _outside(problem, x)
        rows["bounds (lower > upper) of x"] = problem.layouts.x.unflatten(outside, jnp.maximum)
    non_finite = named(~jnp.isfinite(constraints)) | {
        "x0 or bounds": broken(x),
        "objective": broken(objective) & (problem.objective is not None),
        "the objective's gradient": broken(gradient),
        "the constraints' derivatives": broken(unbalanced) & ~broken(gradient),
    }
    mismatch = jnp.asarray(False)
    if problem.sparsity is not None and problem.sparsity.given:
        probe = jitter(constraints)
        true = problem.forces(x, probe)[1]
        missed = problem.jacobian(x).rmatvec(probe) - true
        mismatch = largest(missed) > _PATTERN_MISMATCH * largest(true)
    return Diagnosis(rows, non_finite, tolerance, mismatch)


def split_rows(problem: FlatProblem, values: Array, *join: Any) -> tuple[PyTree, PyTree]:
    """One value for each row, as the pytrees of the equalities and the inequalities."""
    equalities = problem.layouts.equality.unflatten(values[: problem.num_equalities], *join)
    return equalities, problem.layouts.inequality.unflatten(values[problem.num_equalities :])


def to_solution(
    problem: FlatProblem, state: SolverState, point: Point, verdict: Verdict
) -> Solution:
    """Its x holds the variables alone: see `with_constants`."""
    unflatten = problem.layouts.x.unflatten
    return Solution(
        x=unflatten(point.x),
        objective=point.objective,
        success=verdict.success,
        status=verdict.status,
        steps=jnp.maximum(state.steps, 0),
        violation=verdict.residuals.violation,
        stationarity=verdict.residuals.stationarity,
        multipliers=Multipliers(
            *split_rows(problem, point.multipliers), unflatten(point.lower), unflatten(point.upper)
        ),
        _diagnosis=verdict.diagnosis,
        history=state.history,
    )


def with_constants(solution: Solution, x0: PyTree) -> Solution:
    """The solution, with the leaves of x0 that are not variables put back in x."""
    if len(jax.tree.leaves(solution.x)) == len(jax.tree.leaves(x0)):
        return solution
    return dataclasses.replace(solution, x=eqx.combine(solution.x, x0))


def variables_only(solution: Solution | None) -> Solution | None:
    """The reverse, for a warm start: plain objects among those leaves must not reach a `jit`."""
    if solution is None:
        return None
    if not isinstance(solution, Solution):
        raise TypeError("`warm_start` must be an earlier Solution. Pass a starting point as `x0`.")
    return solution._extended(Solution, x=eqx.filter(solution.x, eqx.is_inexact_array))
