"""Quadratic programs take few iterations."""

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.cutest import sets
from jaxcon import PrimalDual, Status, minimize
from tests.problems import close

N = 40


def straight_line(x, target, gap):
    """Ill-conditioned rows, with the first stated twice: `gap` apart."""
    rows = jnp.diff(x, 2)
    return [rows, rows[0] - gap]


def distance(x, target, gap):
    return jnp.sum((x - target) ** 2)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_with_equalities_alone_it_is_one_step(storage):
    target, first = np.sin(np.arange(N)), np.arange(N) == 0
    given = dict(
        equality=straight_line,
        bounds=(np.where(first, 0, -np.inf), np.where(first, 0, np.inf)),
        solver=PrimalDual(linear_solver=storage),
    )
    solution = minimize(distance, np.ones(N), (target, 0.0), **given)
    assert solution.success and solution.steps == 1
    line = np.arange(N)
    close(solution.x, line * (line @ target) / (line @ line), atol=1e-7)
    assert minimize(distance, np.ones(N), (target, 1.0), **given).status == Status.INFEASIBLE


def test_a_degenerate_program_with_many_active_bounds():
    """IPOPT takes 23 iterations to this optimum."""
    solution = minimize(**sets.build("maros_meszaros", "QPCBLEND").keywords())
    assert solution.success and solution.steps <= 35
    close(solution.objective, -7.8425e-3, atol=1e-6)
