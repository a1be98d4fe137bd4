"""Small problems, and ways to put a solver in a chosen state on them."""

import jax.numpy as jnp
import numpy as np

from jaxcon import PrimalDual, Problem, Status
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.scaling import Units
from jaxcon._solvers.primal_dual.state import Scaled, Settings
from jaxcon._solvers.primal_dual.subproblem import Subproblem
from tests.problems import directly

SOLVER, TOLERANCE = PrimalDual(), Tolerance(1e-8, 1e-6)
SETTINGS = Settings(TOLERANCE, 4, 0.1, True, None)
LINE = Problem(lambda x: x @ x, np.ones(2), equality=lambda x: x[0] - 1)
BOXED = Problem(lambda x: x.sum(), np.full(2, 2.0), (), lambda x: x[0] - x[1], bounds=(1, None))


def changed(method, **parts):
    """A solver's own state, with some fields of its parts replaced."""

    def part(old, fields):
        given = {k: jnp.asarray(v, getattr(old, k).dtype) for k, v in fields.items()}
        return old._replace(**given)

    return method._replace(**{k: part(getattr(method, k), v) for k, v in parts.items()})


def opened(problem, **parts):
    """In the user's units, a step after the start."""
    method = SOLVER.init(problem).method
    ones = Units.ones(method.iterate.x, len(method.units.rows))
    return changed(method._replace(units=ones), **parts)


def stepped(problem, **parts):
    state = SOLVER.init(problem)
    state = state._replace(
        method=opened(problem, **parts), status=0 * state.status + Status.RUNNING
    )
    return SOLVER.step(problem, state)


def inspect(function, problem, flat=None, **parts):
    """The function of the subproblem and the state."""
    flat, method = flat or SOLVER._flatten(problem), opened(problem, **parts)

    def run():
        view = Scaled(flat.prepared(), method.units)
        point = view.problem.expand(method.iterate.x, view.multipliers(method.iterate))
        given = method.iterate, method.weights, SETTINGS, jnp.asarray(False), False
        return function(Subproblem(view, point, *given), method)

    return directly(run)
