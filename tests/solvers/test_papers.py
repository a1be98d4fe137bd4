"""The published methods behave as published, and noise is never mistaken for success."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.cutest import judge, sets
from benchmarks.papers.noise import keys_from, noisy_keywords
from jaxcon import (
    ADIC,
    ADSwitch,
    PrimalDual,
    Problem,
    ProximalGradient,
    Status,
    minimize,
    papers,
)
from tests.problems import HS71_X, close, distance, nearest_on_sphere, recording


@pytest.mark.parametrize("name", ["BT2", "HS6", "HS42", "HS78"])
def test_adswitch_takes_the_published_number_of_steps(name):
    published = int(sets.table("adswitch_table_a1")[name]["iterations"])
    solution = minimize(**sets.build("adswitch", name).keywords(), solver=papers.ADSwitch())
    assert solution.success and abs(solution.steps - published) <= max(5, 0.02 * published)


def test_primal_dual_solves_a_convex_qp_in_one_step():
    solution = minimize(
        distance,
        jnp.zeros(3),
        (jnp.arange(3.0),),
        lambda x, p: x.sum() - 6,
        solver=papers.SPDOPT(),
    )
    assert solution.success and solution.steps == 1
    close(solution.x, [1, 2, 3])


def test_primal_dual_converges_superlinearly():
    solution = minimize(
        **sets.build("equality", "BT2").keywords(), solver=papers.SPDOPT(1e-12), history=True
    )
    errors = np.maximum(solution.history.violation, solution.history.stationarity)[: solution.steps]
    rates = (errors[1:] / errors[:-1])[-3:]
    assert solution.success and np.all(np.diff(rates) < 0) and rates[-1] < 1e-2


def iterates(solver, problem, count):
    state, found = solver.init(problem), []
    for _ in range(count):
        state = solver.step(problem, state)
        found.append(solver.current(problem, state))
    return np.array(found)


def test_adswitch_follows_its_formulas_with_other_constants():
    eta, beta, offset, delta, theta = 0.7, 0.5, 0.3, 0.2, 0.1
    centre, x, accumulator, expected = np.array([2.0, 1.0, 2.0]), np.array([1.0, 0, 0]), 0.0, []
    problem = Problem(distance, x, (centre,), lambda x, p: x @ x - 1)
    for _ in range(12):
        c, row, gradient = x @ x - 1, 2 * x, np.asarray(jax.grad(distance)(x, centre))
        g = gradient - row * (row @ gradient) / (row @ row)
        alpha = eta / np.sqrt(accumulator + g @ g + offset)
        if abs(c) <= beta * alpha * np.linalg.norm(g):
            x, accumulator = x - alpha * g, accumulator + g @ g
        else:
            x = x - min(1 / (row @ row + delta), theta) * c * row
        expected.append(x)
    constants = dict(switch_ratio=beta, offset=offset, damping=delta)
    solver = papers.ADSwitch(learning_rate=eta, normal_reach=theta, **constants)
    close(iterates(solver, problem, 12), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "earlier", "constant"),
    [
        (papers.ADIC, ADIC, {"learning_rate": 0.5}),
        (papers.SPDOPT, PrimalDual, {"penalty": 1.0}),
        (papers.ProximalGradient, ProximalGradient, {"step_size": 0.1}),
    ],
)
def test_a_method_is_what_its_earlier_name_gives_until_a_constant_changes(
    method, earlier, constant
):
    problem = Problem(**nearest_on_sphere([2.0, 1.0, 2.0]))
    published = iterates(method(), problem, 4)
    assert isinstance(earlier.paper(), earlier) and isinstance(earlier.paper(), method)
    np.testing.assert_array_equal(iterates(earlier.paper(), problem, 4), published)
    assert np.abs(iterates(method(**constant), problem, 4) - published).max() > 1e-6


@pytest.mark.parametrize("name", papers.__all__)
def test_every_constant_is_checked(name):
    method = getattr(papers, name)
    for field in dataclasses.fields(method):
        for bad in (0, -1.0, np.nan, "1"):
            with pytest.raises(ValueError, match=field.name):
                method(**{field.name: bad})


@pytest.mark.parametrize("name", ["BT4", "HS39"])
def test_the_default_solves_degenerate_problems(name):
    problem = sets.build("degenerate", name)
    solution = minimize(**problem.keywords())
    assert solution.success and judge.solved(*judge.measurer(problem)(solution.x))


@pytest.mark.parametrize(
    "solver", [ADSwitch(), ADIC(), papers.ADSwitch()], ids=["adswitch", "adic", "paper"]
)
def test_the_objective_is_evaluated_only_for_the_result(solver):
    points, problem = [], nearest_on_sphere([2.0, 1.0, 2.0])
    oracle = dict(gradient=lambda x, key, p: 2 * (x - p), key=jax.random.key(0))
    solution = minimize(
        **problem | oracle | {"objective": recording(distance, points)}, solver=solver
    )
    jax.effects_barrier()
    assert solution.success and solution.stationarity < 1e-6 and len(points) == 1


def noisy_runs(solver, **options):
    centre = jnp.array([2.0, 1.0, 2.0])

    def oracle(x, key, p):
        return 2 * (x - p) * (1 + 0.25 * jax.random.normal(key, x.shape))

    def solve(key):
        return minimize(
            **nearest_on_sphere(centre) | {"objective": None},
            gradient=oracle,
            key=key,
            solver=solver,
            **options,
        )

    runs = jax.vmap(solve)(jax.random.split(jax.random.key(0), 8))
    return runs, np.abs(runs.x - centre / 3).max(axis=1)


def test_noise_is_averaged_away():
    runs, errors = noisy_runs(None)
    assert runs.success.all() and errors.max() < 3e-3


def test_a_noisy_solve_ends_feasible_even_if_its_samples_run_out():
    def solve(key):
        keywords = noisy_keywords(sets.build("small", "HS71"))
        return minimize(**keywords, args=(0.5,), key=key, tol=1e-6, max_steps=300)

    runs = jax.vmap(solve)(keys_from(0, 4))
    assert (runs.status == Status.STEP_LIMIT).all() and not runs.success.any()
    assert runs.violation.max() <= 1e-6 and np.abs(runs.x - np.array(HS71_X)).max() < 0.05


def test_noise_may_be_undefined_in_a_fixed_variable():
    def gradient(x, key):
        return jnp.array([x[0] - 1 + 0.1 * jax.random.normal(key), 1 / x[1]])

    box = (np.array([-5.0, 0.0]), np.array([5.0, 0.0]))
    solution = minimize(None, [0.0, 0.0], gradient=gradient, key=jax.random.key(0), bounds=box)
    assert solution.success and abs(solution.x[0] - 1) < 1e-2


def test_runaway_multipliers_are_forgotten():
    """Rows and bounds pin some variables here, so the subproblem's multipliers have no bound."""
    problem = sets.build("small", "SSEBNLN")
    solution = minimize(
        **noisy_keywords(problem), args=(0.05,), key=jax.random.key(0), solver=ADIC(), max_steps=12
    )
    assert solution.violation < 1e-4
    assert problem.objective(solution.x) < 1.001 * sets.best_known("small", "SSEBNLN")


def test_one_lucky_sample_is_no_success():
    runs, errors = noisy_runs(papers.ADSwitch(tol=0.1))
    lucky = (runs.status == Status.CONVERGED) & (errors > 0.05)
    assert lucky.any() and not (runs.success & (errors > 0.1)).any()
    assert np.all(runs.stationarity > errors)


@pytest.mark.parametrize("solver", [ADIC("lp"), papers.ADSwitch()], ids=["lp", "paper"])
def test_a_tiny_objective_does_not_pass_at_the_start(solver):
    solution = minimize(
        lambda x: 1e-16 * x[1], [1.0, 0.0], equality=lambda x: x @ x - 1, solver=solver
    )
    assert solution.steps == 0 and not solution.success


def test_a_nan_objective_beside_an_oracle_is_no_success():
    oracle = dict(gradient=lambda x, key: 2 * x, key=jax.random.key(0))
    assert not minimize(lambda x: jnp.nan * x, 1.0, **oracle).success
