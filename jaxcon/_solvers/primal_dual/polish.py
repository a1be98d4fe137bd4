"""From an interior solution to one that lies exactly on its active constraints."""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import concatenate
from jaxcon._problem.componentwise import relative_tolerance, sizes_from_hessian
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Residuals
from jaxcon._problem.scaling import natural_units
from jaxcon._problem.solution import Solution
from jaxcon._programs.compilation import compiled
from jaxcon._solvers import driver
from jaxcon._solvers.conclusion import to_solution
from jaxcon._solvers.solver import Solver, started_from
from jaxcon._steps.active_set import Active, ActiveSystem, Linearization, natural_step_size

# A constraint is active if its distance is within this many times its multiplier: a weakly active
# one ends with the two about as small as each other.
_LENIENCY = 100


def polish(solver: Solver, problem: FlatProblem, solution: Solution) -> Solution:
    """The solution after one Newton step on its active set, if that is no worse. Not for jit."""
    if not solution.success:
        return solution
    polished, close = _newton_step(solver, problem, solution)
    errors = [max(float(s.violation), float(s.stationarity)) for s in (polished, solution)]
    return polished if polished.success and close and errors[0] <= errors[1] else solution


@compiled
def _newton_step(
    solver: Solver, problem: FlatProblem, solution: Solution
) -> tuple[Solution, Array]:
    """The new solution, and whether it is as near the old one as that is known to be accurate."""
    flat, warm = started_from(problem, solution)
    assert warm is not None
    x = flat.start
    rows = flat.is_equality | (_LENIENCY * warm.multipliers > -flat.constraints(x))
    at_lower = _LENIENCY * warm.lower >= x - flat.lower
    at_upper = _LENIENCY * warm.upper >= flat.upper - x
    x = jnp.where(at_lower, flat.lower, jnp.where(at_upper, flat.upper, x))
    near = Linearization(flat, concatenate([x, jnp.where(rows, warm.multipliers, 0)]))
    units = natural_units(flat, x, near.at, near.at.hessian.diagonal())
    active = Active(
        rows, at_lower, at_upper & ~at_lower, natural_step_size(near.at.gradient, units)
    )
    system = ActiveSystem(near, active, units)
    x, multipliers = jnp.split(near.solution + system.newton_step(system.factorize()), [flat.size])

    state = driver.begin(solver, flat, warm, history=0)
    best = state.best._replace(
        x=flat.clip(x),
        multipliers=multipliers,
        residuals=Residuals(*flat.zeros(3)),  # Its components are resolved if it is near.
        units=units,
    )
    state = state._replace(best=best, status=solution.status, steps=solution.steps)
    sizes = sizes_from_hessian(flat, flat.start, near.at, units).variables
    accuracy = relative_tolerance(solver._tolerance(flat), x).accept
    close = jnp.all(jnp.abs(best.x - flat.start) <= accuracy * sizes)
    return to_solution(flat, state, *solver._judge(flat, state, may_retreat=False)), close
