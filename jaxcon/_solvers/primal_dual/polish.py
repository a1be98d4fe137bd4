"""From an interior solution to one that lies exactly on its active constraints."""

import jax.numpy as jnp

from jaxcon._arrays import largest
from jaxcon._compilation import compiled
from jaxcon._linalg.kkt import kkt_system
from jaxcon._linalg.matrix import scaled
from jaxcon._problem.problem import Problem
from jaxcon._problem.scaling import natural_units
from jaxcon._solution import Solution
from jaxcon._solvers import driver
from jaxcon._solvers.conclusion import to_solution
from jaxcon._solvers.solver import Solver

# A weakly active constraint ends with a multiplier about as small as its distance.
_LENIENCY = 100


def polish(solver: Solver, problem: Problem, solution: Solution) -> Solution:
    """The solution after one Newton step on its active set, if that is no worse. Not for jit."""
    if not solution.success:
        return solution
    polished = _newton_step(solver, problem, solution)
    errors = [max(s.violation, s.stationarity) for s in (polished, solution)]
    near = largest(polished.x - solution.x) <= 1e-3 * largest(jnp.append(solution.x, 1))
    return polished if polished.success and near and errors[0] <= errors[1] else solution


@compiled
def _newton_step(solver: Solver, problem: Problem, solution: Solution) -> Solution:
    flat, warm = solver._prepare(problem, solution)
    assert warm is not None
    x = flat.start
    rows = flat.is_equality | (_LENIENCY * warm.multipliers > -flat.constraints(x))
    at_lower = _LENIENCY * warm.lower >= x - flat.lower
    at_upper = _LENIENCY * warm.upper >= flat.upper - x
    x = jnp.where(at_lower, flat.lower, jnp.where(at_upper, flat.upper, x))
    free, active = (~at_lower & ~at_upper).astype(x.dtype), rows.astype(x.dtype)
    multipliers = active * warm.multipliers
    point = flat.expand(x, multipliers)
    hessian, jacobian = scaled(point.hessian, free, free), scaled(point.jacobian, active, free)
    system = kkt_system(hessian, jacobian, 1 - free + 1e-14, 1 - active + 1e-12, pivoted=True)
    slope = point.gradient + point.jacobian.rmatvec(multipliers)
    dx, dy = system.solve(
        system.factorize(flat.zeros())[0], -free * slope, -active * point.constraints
    )

    state = driver.begin(solver, flat, warm, history=0)
    units = natural_units(flat, x, point, point.hessian.diagonal())
    best = state.best._replace(x=flat.clip(x + dx), multipliers=multipliers + dy, units=units)
    state = state._replace(best=best, status=solution.status, steps=solution.steps)
    return to_solution(flat, problem.x0, state, *solver._judge(flat, state))
