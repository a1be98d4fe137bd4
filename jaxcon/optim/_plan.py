"""How each row is held. It is chosen here, once, from what tracing shows."""

import collections
from collections.abc import Iterator

import jax
import numpy as np
import optax

from jaxcon._arrays import PyTree
from jaxcon.optim._core.holders import Holder
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._exact import stiefel
from jaxcon.optim._exact.holders import last_holder
from jaxcon.optim._exact.step import Parts
from jaxcon.optim._minibatch.step import Minibatch
from jaxcon.optim._state import table


def stages(problem: TrainingProblem, parts: Parts) -> list[tuple[Holder, TrainingProblem]]:
    """The holders in the order that a step meets them, each with the rows that are left by then."""
    found: list[tuple[Holder, TrainingProblem]] = []
    if problem.constraints.sampled and not problem.exact_rows.all():
        found.append((Minibatch(~problem.exact_rows), problem))
        problem = problem.only(problem.exact_rows)
    if (closed := stiefel.find(problem)) is not None:
        found.append((closed, problem))
        problem = problem.only(~closed.rows)
    return [*found, (last_holder(problem, parts), problem)]


def describe(found: list[tuple[Holder, TrainingProblem]]) -> list[str]:
    """For each row, how it is held."""
    how: list[str] = []
    for holder, _ in reversed(found):
        later = iter(how)
        how = [holder.how if own else next(later) for own in holder.rows]
    return how


def plan(optimizer: optax.GradientTransformation, params: PyTree) -> str:
    """A table of how each constraint of a jaxcon optimizer is held, for such parameters."""
    if not hasattr(optimizer.init, "plan"):
        raise TypeError("`plan` needs a jaxcon optimizer itself, with no `optax.chain` round it.")
    problem, how = optimizer.init.plan(params)

    def lines() -> Iterator[list[str]]:
        positions = problem.named(np.arange(problem.num_rows))
        for path, rows in jax.tree.leaves_with_path(positions):
            name = jax.tree_util.keystr(path, simple=True, separator="/")
            for way, count in collections.Counter(how[row] for row in rows.ravel()).items():
                yield [name, f"{count} row{'s' * (count > 1)}", way]
        for name in ("bounds", "regularizer"):
            if getattr(problem.constraints, name) is not None:
                yield [name, "", "proximal: exactly, in every step"]

    return table(list(lines()))
