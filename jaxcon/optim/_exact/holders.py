"""A projected step on all the rows, or on a working set if they are many and per-example."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcon._arrays import add, varying_axes, varying_like
from jaxcon._linalg.jacobian import Linearization
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.transformation import Context, Holder, Rest, Result
from jaxcon.optim._exact import working_set
from jaxcon.optim._exact.linearization import Linearizer, linearizer, stored_rows
from jaxcon.optim._exact.step import HeldRows, Parts, projected_step, projector_for
from jaxcon.optim._exact.working_set import WorkingSet

# The per-example rows that one step holds. Inequalities take several factorisations a step.
_MOST_ROWS = {"equality": 512, "inequality": 128}
# A sample that is tried first, and is enough if its equalities nearly depend on each other.
_FEW_ROWS = _MOST_ROWS | {"equality": 64}


def last_holder(problem: TrainingProblem, parts: Parts) -> Holder:
    """That of all the problem's rows, its bounds and its regulariser."""
    rows = np.ones(problem.num_rows, bool)
    if not (problem.num_rows or problem.has_prox):
        return Unconstrained(rows)
    if problem.constraints.storage == "auto" and any(part.per_example for part in problem.parts):
        return Sampling(rows, parts)
    return Projection(rows, parts, *linearizer(problem))


class Unconstrained(NamedTuple):
    rows: np.ndarray
    how: str = ""

    def step(self, context: Context, rest: Rest) -> Result:
        update, inner_state = context.inner(context.gradient)
        nothing = context.problem.zeros(0)
        return Result(update, nothing, nothing, context.memory, inner_state, inner_update=update)


class Projection(NamedTuple):
    rows: np.ndarray
    parts: Parts
    how: str
    linearize: Linearizer

    def step(self, context: Context, rest: Rest) -> Result:
        return _on_all(context, self.parts, self.linearize(context.moving))


class Sampling(NamedTuple):
    rows: np.ndarray
    parts: Parts
    how: str = "working set: at most {} equalities and {} inequalities".format(*_MOST_ROWS.values())

    def step(self, context: Context, rest: Rest) -> Result:
        problem = context.problem

        def prepare(most: dict[str, int]) -> tuple[WorkingSet, Linearization]:
            counts = working_set.quotas(problem, problem.parts, most)
            working = working_set.choose(problem, counts, context.multipliers, context.steps)
            return working, stored_rows(problem, context.moving, working.chosen)

        def take(working: WorkingSet, rows: Linearization) -> Result:
            result = _on_some(context, self.parts, working, rows)
            return varying_like(result, context.gradient, working.values)

        # JAX cannot vmap a branch whose condition differs between the devices of a `shard_map`.
        branches = not varying_axes((problem.x, problem.args))
        if problem.num_equalities <= 2 * _FEW_ROWS["equality"] or not branches:
            return take(*prepare(_MOST_ROWS))
        # The small step is taken outside the branch, where it shares its Gram matrix with the test.
        working, rows = prepare(_FEW_ROWS)
        projector = projector_for(context, rows.jacobian, working.num_equalities)
        enough, small = working_set.spans_the_rest(projector), take(working, rows)
        return jax.lax.cond(enough, lambda: small, lambda: take(*prepare(_MOST_ROWS)))


def _on_all(context: Context, parts: Parts, rows: Linearization) -> Result:
    held = HeldRows(rows, context.problem.num_equalities, slice(None))
    return projected_step(context, parts, held)


def _on_some(context: Context, parts: Parts, working: WorkingSet, rows: Linearization) -> Result:
    problem, memory, at = context.problem, context.memory, working.positions
    if len(at) == problem.num_rows:
        return _on_all(context, parts, rows)
    outside, force = working_set.outside_force(
        problem, working, context.multipliers, context.moving
    )
    restricted = context._replace(
        gradient=add(context.gradient, force),
        multipliers=context.multipliers[at],
        memory=memory._replace(step_multipliers=memory.step_multipliers[at]),
    )
    result = projected_step(restricted, parts, HeldRows(rows, working.num_equalities, at))
    stopped = memory.step_multipliers.at[at].set(result.memory.step_multipliers)
    return result._replace(
        values=working.values,
        multipliers=outside.at[at].set(result.multipliers),
        memory=result.memory._replace(step_multipliers=stopped),
    )
