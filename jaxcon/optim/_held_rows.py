"""A projected step on all the rows, or on a working set if they are many and per-example."""

import functools

import jax

from jaxcon._arrays import add, varying_axes, varying_like
from jaxcon._linalg.jacobian import Linearization
from jaxcon.optim import _sampled, _stiefel, _working_set
from jaxcon.optim._linearization import linearize
from jaxcon.optim._moving import moved_by
from jaxcon.optim._projected_step import HeldRows, Rule, projector_for, step
from jaxcon.optim._transformation import Context, Result
from jaxcon.optim._working_set import WorkingSet

# The per-example rows that one step holds. Inequalities take several factorisations a step.
_MOST_ROWS = {"equality": 512, "inequality": 128}
# A sample that is tried first, and is enough if its equalities nearly depend on each other.
_FEW_ROWS = _MOST_ROWS | {"equality": 64}


def advance(context: Context, rule: Rule) -> Result:
    """The step on the exact rows, after any minibatch rows have entered the gradient."""
    if context.memory.averages is not None:
        return _sampled.advance(context, functools.partial(advance, rule=rule), rule.settling)
    problem = context.problem
    if not (problem.num_rows or problem.has_prox):
        update, inner_state = context.inner(context.gradient)
        return Result(update, problem.zeros(0), problem.zeros(0), context.memory, inner_state)
    if rule.inner is not None:
        touched = [problem.has_prox or read for read in problem.leaves_read()]
        moving = moved_by(rule.inner, context.inner_state, problem.x, touched)
        rule = rule._replace(inner=None, moving=moving)
    if (orthogonal := _stiefel.find(problem)) is not None:
        result = _stiefel.advance(context, orthogonal, functools.partial(advance, rule=rule))
    else:
        result = _projected(context, rule)
    return result._replace(moving=rule.moving)


def _projected(context: Context, rule: Rule) -> Result:
    problem = context.problem
    if problem.constraints.storage != "auto" or not any(part.per_example for part in problem.parts):
        return _on_all(context, rule, linearize(problem, rule.moving))

    def prepare(most: dict[str, int]) -> tuple[WorkingSet, Linearization]:
        counts = _working_set.quotas(problem, problem.parts, most)
        working = _working_set.choose(problem, counts, context.multipliers, context.steps)
        return working, linearize(problem, rule.moving, chosen=working.chosen)

    def take(working: WorkingSet, rows: Linearization) -> Result:
        result = _on_some(context, rule, working, rows)
        return varying_like(result, context.gradient, working.values)

    # JAX cannot vmap a branch whose condition differs between the devices of a `shard_map`.
    branches = not varying_axes((problem.x, problem.args))
    if problem.num_equalities <= 2 * _FEW_ROWS["equality"] or not branches:
        return take(*prepare(_MOST_ROWS))
    # The small step is taken outside the branch, where it shares its Gram matrix with the test.
    working, rows = prepare(_FEW_ROWS)
    projector = projector_for(problem, rule, rows.jacobian, working.num_equalities)
    enough, small = _working_set.spans_the_rest(projector), take(working, rows)
    return jax.lax.cond(enough, lambda: small, lambda: take(*prepare(_MOST_ROWS)))


def _on_all(context: Context, rule: Rule, rows: Linearization) -> Result:
    return step(context, rule, HeldRows(rows, context.problem.num_equalities, slice(None)))


def _on_some(context: Context, rule: Rule, working: WorkingSet, rows: Linearization) -> Result:
    problem, memory, at = context.problem, context.memory, working.positions
    if len(at) == problem.num_rows:
        return _on_all(context, rule, rows)
    outside, force = _working_set.outside_force(problem, working, context.multipliers, rule.moving)
    restricted = context._replace(
        gradient=add(context.gradient, force),
        multipliers=context.multipliers[at],
        memory=memory._replace(step_multipliers=memory.step_multipliers[at]),
    )
    result = step(restricted, rule, HeldRows(rows, working.num_equalities, at))
    stopped = memory.step_multipliers.at[at].set(result.memory.step_multipliers)
    return result._replace(
        values=working.values,
        multipliers=outside.at[at].set(result.multipliers),
        memory=result.memory._replace(step_multipliers=stopped),
    )
