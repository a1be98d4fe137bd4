"""Many variables and costly functions, for which the default does without a Hessian."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon
from benchmarks.design import tasks
from jaxcon import Problem, ProjectedLBFGS, Status, minimize
from tests.problems import close

CENTRE = np.random.default_rng(0).normal(size=20_000)


def coupled(x, shift=0.0):
    return jnp.sum((x - CENTRE - shift) ** 2) + x.sum() ** 2 / len(x)


def exact(shift=0.0):
    """Each variable is its centre less the mean of all, or zero."""
    at = lambda mean: np.maximum(CENTRE + shift - mean, 0)
    return at(scipy.optimize.brentq(lambda mean: at(mean).mean() - mean, 0, 9, xtol=1e-15))


def test_a_hessian_that_would_not_fit_is_done_without():
    found = minimize(coupled, 0 * CENTRE, bounds=(0, None))
    assert found.success and "ProjectedLBFGS, since" in found.message
    close(found.x, exact(), atol=1e-6)
    script = jaxcon.scipy.minimize(coupled, 0 * CENTRE, (), "L-BFGS-B", bounds=[(0, None)] * 20_000)
    assert script.success
    close(script.x, exact(), atol=1e-6)
    with pytest.raises(MemoryError, match="ProjectedLBFGS"):
        minimize(coupled, 0 * CENTRE, solver=jaxcon.PrimalDual())


@pytest.mark.parametrize(
    ("design", "first_order"),
    [(tasks.focusing, True), (lambda: tasks.nmf(200), True), (lambda: tasks.deblur(16), False)],
)
def test_the_choice_goes_by_the_cost_of_a_hessian(design, first_order):
    objective, x0, bounds, rows = design()
    found = jax.eval_shape(lambda: minimize(objective, x0, inequality=rows, bounds=bounds))
    assert found.method.startswith("ProjectedLBFGS") == first_order


def test_newton_takes_over_where_gradients_alone_fail(monkeypatch):
    monkeypatch.setattr("jaxcon._problem.storage._SLOW_STEP", 0)
    monkeypatch.setattr(ProjectedLBFGS, "_max_steps", 2)
    matrix = np.random.default_rng(0).normal(size=(200, 200))
    found = minimize(lambda x: jnp.sum(jnp.cosh(matrix @ x / 20 - 1)), np.zeros(200))
    assert found.success and not found.method


def test_the_derivative_of_a_large_solution():
    weights = np.sin(np.arange(20_000))
    read = lambda shift: weights @ minimize(coupled, 0 * CENTRE, shift, bounds=(0, None)).x ** 2
    wanted = weights @ (exact(1e-7) ** 2 - exact(-1e-7) ** 2) / 2e-7
    close(jax.grad(read)(0.0), wanted, rtol=1e-5)


def test_derivatives_by_products_are_those_of_the_matrix(monkeypatch):
    def solved(p):
        found = minimize(
            lambda x: jnp.sum((x - p[0] * CENTRE[:8]) ** 2) + jnp.sum(x[1:] * x[:-1]) / 2,
            np.zeros(8),
            equality=lambda x: x @ x - p[1],
            inequality=lambda x: jnp.array([x[2] + x[0] - p[2], x[1] - 9]),
            bounds=(p[3], None),
            solver=ProjectedLBFGS(),
        )
        return jnp.hstack(jax.tree.leaves((found.x, found.multipliers)))

    at = np.array([1, 1.5, 0.3, -0.2])
    wanted = jax.jacfwd(solved)(at)
    monkeypatch.setattr("jaxcon._solvers.differentiation.rule.is_too_large", lambda _: True)
    jax.clear_caches()
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(solved)(at), wanted, atol=1e-5)
    assert np.abs(wanted).max(axis=0).min() > 0.01


def test_a_simulator_runs_once_for_each_design_and_within_the_move_limit():
    log = []
    objective, x0, bounds, volume = tasks.topology("mbb", 24, 9, log)
    found = minimize(objective, x0, inequality=volume, bounds=bounds, max_steps=20)
    assert "no second derivative" in found.method and found.objective < log[0][0] / 2
    # The start is judged again at the end, and so is the answer.
    assert len(log) <= 24 and len(log) - len(set(log)) <= 2
    solver, problem = ProjectedLBFGS(move_limit=0.02), Problem(objective, x0, (), None, volume)
    state = solver.init(problem)
    for _ in range(3):
        before, state = state.iterate, solver.step(problem, state)
        assert 0 < np.abs(state.iterate - before).max() <= 0.02 + 1e-12


def test_it_stops_when_the_objective_has_settled():
    objective, x0, bounds, _ = tasks.deblur(16)
    rough, full = (
        minimize(objective, x0, bounds=bounds, solver=ProjectedLBFGS(ftol=ftol))
        for ftol in (1e-3, None)
    )
    assert rough.status == Status.SETTLED and not rough.success and "`ftol`" in rough.message
    assert rough.steps < full.steps / 2 and rough.objective < 1.01 * full.objective


def test_a_checkpoint_keeps_its_curvature_when_a_parameter_changes():
    scales, solver = np.geomspace(1, 1e3, 5), ProjectedLBFGS()
    at = lambda shift: Problem(lambda x, shift: scales @ (x - shift) ** 2, np.zeros(5), shift)

    def finished(problem, state):
        while not state.done:
            state = solver.step(problem, state)
        return state

    stored = pickle.loads(pickle.dumps(finished(at(1.0), solver.init(at(1.0)))))
    kept, lost = (
        finished(at(1.1), solver.init(at(1.1), earlier))
        for earlier in (stored, solver.solution(at(1.0), stored))
    )
    close(kept.iterate, 1.1, rtol=1e-5)
    assert kept.steps < lost.steps


def test_it_stays_off_a_bound_with_an_infinite_slope():
    faces = np.arange(1.0, 7)
    found = minimize(
        lambda w: w @ jnp.log(w),
        np.full(6, 1 / 6),
        equality=lambda w: jnp.array([w.sum() - 1, w @ faces - 5.5]),
        bounds=(0, None),
        solver=ProjectedLBFGS(),
    )
    assert found.success and found.steps < 50
    close(np.diff(np.log(found.x), 2), 0, atol=1e-4)


def test_a_large_sparse_script_of_least_squares():
    def broyden(x):
        return (3 - x) * x + 1 - jnp.pad(x[:-1], (1, 0)) - 2 * jnp.pad(x[1:], (0, 1))

    fit = jaxcon.scipy.least_squares(broyden, -np.ones(20_000))
    assert fit.success and fit.cost < 1e-12 and fit.jac.nnz < 60_000


def heat_sink(side=24):
    """A filter and a sharp projection make the limit on the material nonlinear."""

    def density(x):
        weights = jnp.outer(*[jnp.array([1, 2, 1]) / 4] * 2)
        smooth = jax.scipy.signal.convolve2d(jnp.pad(x, 1, "edge"), weights, "valid")
        return 0.5 + 0.5 * jnp.tanh(smooth - 0.5) / jnp.tanh(0.5)

    def temperature(x):
        k = 0.01 + 0.99 * density(x) ** 3

        def energy(t):
            flows = [(a[1:] + a[:-1]) * jnp.diff(b, axis=0) ** 2 for a, b in ((k, t), (k.T, t.T))]
            return sum(map(jnp.sum, flows)) / 4 + jnp.sum((k * t**2)[0, side // 2 - 2 :][:4])

        return jax.scipy.sparse.linalg.cg(jax.grad(energy), 0 * x + side**-2, tol=1e-9)[0].mean()

    return temperature, jnp.full((side, side), 0.35), (), None, lambda x: density(x).mean() - 0.35


def test_a_curved_limit_ends_feasible_on_any_budget_and_the_steps_do_not_swing():
    def solve(max_steps=None, **options):
        return minimize(*heat_sink(), (0, 1), solver=ProjectedLBFGS(**options), max_steps=max_steps)

    short, settled = solve(30), solve(200, ftol=1e-2, move_limit=0.05)
    assert short.status == Status.STEP_LIMIT and short.violation <= 1e-6
    whole = solve(300)
    assert whole.success and short.objective < 1.1 * whole.objective
    assert settled.status == Status.SETTLED and settled.objective < 1.05 * whole.objective


def test_long_vectors_take_the_steps_of_short_ones(monkeypatch):
    objective, x0, bounds, _ = tasks.deblur(34)  # It does not fill whole blocks of terms.

    def solve(mean):
        given = {"bounds": bounds, "solver": ProjectedLBFGS(), "max_steps": 16}
        return minimize(objective, x0, inequality=lambda x: x.mean() - mean, **given).x

    means, mesh = np.array([0.01, 9.0]), jax.sharding.Mesh(jax.devices()[:1], "d")
    wanted = list(map(solve, means))
    for module in ("state", "steps"):
        monkeypatch.setattr(f"jaxcon._solvers.lbfgs.{module}.LONG", 2)
    jax.clear_caches()
    close(solve(means[0]), wanted[0], atol=1e-8)
    mapped = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    close(jax.jit(mapped)(means), wanted, atol=1e-8)


def test_a_long_solve_tests_its_components_before_it_passes_and_seldom_sooner():
    scales, calls = np.geomspace(1, 300, len(CENTRE)), []

    def objective(x):
        jax.debug.callback(calls.append, x[0])
        return scales @ (x - CENTRE) ** 2

    problem, solver = Problem(objective, 0 * CENTRE), ProjectedLBFGS()
    step, state = eqx.filter_jit(solver.step), solver.init(problem)
    while not state.done:
        state = step(problem, state)
        assert state.done or state.stationarity > 1e-6
    assert len(calls) < state.steps + 15
    found = solver.solution(problem, state)
    assert found.success
    close(found.x, CENTRE, atol=1e-6)
