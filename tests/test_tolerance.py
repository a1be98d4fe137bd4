"""`tol=` on the fronts is the solver's own."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from tests.problems import HS71


def test_it_is_as_if_the_solver_had_it():
    solver = jaxcon.PrimalDual()
    loose, usual = jaxcon.minimize(**HS71, solver=solver, tol=1e-2), jaxcon.minimize(**HS71)
    assert loose.success and loose.steps < usual.steps and solver.tol is None
    same = jaxcon.minimize(**HS71, solver=jaxcon.PrimalDual(1e-2), tol=1e-2)
    np.testing.assert_array_equal(loose.x, same.x)


def test_it_reaches_a_solver_with_a_constructor_of_its_own():
    class Descent(jaxcon.AbstractSolver):
        rate: float

        def __init__(self, percent):
            self.rate = percent / 100

        def advance(self, problem, x, multipliers, state):
            return x - self.rate * problem.gradient(x), multipliers, state

    found = jaxcon.minimize(lambda x: (x - 1) ** 2, 0.0, solver=Descent(25), tol=1e-2)
    assert found.success and 1e-5 < found.stationarity <= 1e-2


FRONTS = {
    "fit": lambda **k: jaxcon.least_squares(lambda x: jnp.exp(x) - np.arange(1.0, 4), 0.0, **k),
    "polytope": lambda **k: jaxcon.project(
        np.array([1.1, 0.7, -0.3]), equality=lambda x: x @ np.sqrt([2.0, 3, 5]) - 1, **k
    ),
    "sphere": lambda **k: jaxcon.project(np.array([1.1, 0.7]), equality=lambda x: x @ x - 1, **k),
}


@pytest.mark.parametrize("front", FRONTS)
def test_success_is_judged_by_it(front):
    found = FRONTS[front](tol=1e-3)
    assert found.success and "1e-03" in found.message
    with pytest.raises(ValueError, match="`tol` must be a positive"):
        FRONTS[front](tol=0)
    with pytest.raises(ValueError, match="Give only one"):
        FRONTS[front](tol=1e-3, solver=jaxcon.PrimalDual(1e-4))
