"""What every solver promises."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon import ADIC, ADSwitch, PrimalDual, Problem, ProximalGradient, Status, minimize
from tests.problems import HS71, HS71_X, close, lowers_for_cuda_without_callbacks, nearest_on_sphere

GENERAL = {
    "primal_dual": PrimalDual(),
    "bfgs": PrimalDual(hessian="bfgs"),
    "adic": ADIC(),
    "adic_lp": ADIC("lp"),
    "adic_scaled": ADIC("scaled"),
    "proximal_gradient": ProximalGradient(),
}
SOLVERS = GENERAL | {
    "adswitch": ADSwitch(),
    "adswitch_descent": ADSwitch(normal_step="steepest_descent"),
    "adswitch_cg": ADSwitch(normal_step="truncated_cg", linear_solver="matrix_free"),
    "primal_dual_paper": PrimalDual.paper(),
    "adswitch_paper": ADSwitch.paper(),
    "adic_paper": ADIC.paper(tol=1e-5),
    "proximal_gradient_paper": ProximalGradient.paper(),
}
JITTED = "primal_dual", "adic", "adswitch_paper"  # As batches. Alone, every one is compiled.
SAVED = Path(__file__).parent.parent / "saved"
POINTS = np.array([[2.0, 1.0, 2.0], [np.nan, 0.0, 0.0], [0.0, 1.2, 0.9]])


@pytest.mark.parametrize("name", SOLVERS)
def test_jit_vmap_grad_and_a_nan_member(name):
    def solve(p):
        solution = minimize(**nearest_on_sphere(p), solver=SOLVERS[name])
        return solution.x[0], solution

    with jax.numpy_dtype_promotion("strict"):
        mapped = jax.vmap(jax.grad(solve, has_aux=True))
        gradients, batch = (jax.jit(mapped) if name in JITTED else mapped)(POINTS)
        alone = minimize(**nearest_on_sphere(POINTS[0]), solver=SOLVERS[name], compile=True)
    assert alone.success
    close(alone.x, batch.x[0], atol=1e-4)
    assert batch.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert batch.success.tolist() == [True, False, True]
    assert np.isfinite(batch.x).all() and np.isnan(gradients[1]).all()
    good = POINTS[::2]
    radii = np.linalg.norm(good, axis=1)
    close(batch.x[::2], good / radii[:, None], atol=1e-4)
    close(batch.multipliers.equality[::2], radii - 1, atol=1e-4)
    close(gradients[::2], jax.vmap(jax.grad(lambda p: p[0] / jnp.linalg.norm(p)))(good), atol=1e-4)


@pytest.mark.parametrize("name", SOLVERS)
def test_it_lowers_for_cuda(name):
    def solve(p):
        return minimize(**nearest_on_sphere(p), solver=SOLVERS[name])

    assert lowers_for_cuda_without_callbacks(solve, POINTS[0])


@pytest.mark.parametrize("name", GENERAL)
def test_inequalities_and_bounds(name):
    solution = minimize(**HS71, solver=GENERAL[name])
    assert solution.success, solution.message
    close(solution.x, HS71_X, atol=5e-5)
    close(np.hstack(solution.multipliers), [0.1614686, 0.5522937, 1.0878712, *[0] * 7], atol=5e-5)
    assert solution.x.min() >= 1


@pytest.mark.parametrize("name", ["primal_dual", "adswitch", "adic", "adswitch_paper"])
def test_float32_with_a_rank_deficient_jacobian(name):
    problem = nearest_on_sphere(np.float32([2, 1, 2]))
    twice = {"equality": lambda x, p: [x @ x - 1, 3 * (x @ x - 1)]}
    solution = minimize(**problem | twice, solver=SOLVERS[name])
    assert solution.success and solution.x.dtype == solution.objective.dtype == jnp.float32
    close(solution.x, np.array([2, 1, 2]) / 3, atol=1e-3)


@pytest.mark.parametrize("name", ["primal_dual", "bfgs", "adic", "adic_lp"])
def test_a_state_saved_by_the_first_release_resumes(name):
    problem, solver = Problem(**HS71), SOLVERS[name]
    blank = solver.init(problem)
    state = eqx.tree_deserialise_leaves(SAVED / f"solver_{name}.eqx", blank)
    assert state.steps == 3
    while not state.done:
        state = solver.step(problem, state)
    close(solver.current(problem, state), HS71_X, atol=5e-5)
