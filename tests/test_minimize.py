import gc
import tracemalloc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from jaxcon import Status, minimize
from tests.problems import HS71, HS71_X, close, distance, rosenbrock


def test_pytrees_in_and_out():
    solution = minimize(
        lambda x: distance(x["a"], 3.0) + (x["b"][0] + 1) ** 2,
        {"a": jnp.zeros((2, 2)), "b": (1, None), "name": "kept"},
        equality=lambda x: {"corner": x["a"][0, 0]},
        bounds=({"a": None, "b": 0, "name": None}, 2),
    )
    close(solution.x["a"], [[0, 2], [2, 2]], atol=1e-6)
    close(solution.multipliers.equality["corner"], 6, atol=1e-6)
    close(solution.multipliers.upper["a"], [[0, 2], [2, 2]], atol=1e-6)
    close(solution.multipliers.lower["b"][0], 2, atol=1e-6)
    assert solution.x["name"] == "kept" and solution.multipliers.inequality is None


def test_an_equinox_model():
    model, inputs = eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0)), jnp.ones(1)
    solution = minimize(
        lambda m: sum(jnp.sum(layer.weight**2) for layer in m.layers),
        model,
        equality=lambda m: m(inputs) - 1,
    )
    assert solution.success
    close(solution.x(inputs), [1], atol=1e-6)


def test_new_data_cause_one_trace_each_and_no_growth():
    traces = []

    def objective(x, centre):
        traces.append(1)
        return distance(x, centre)

    def solve(count):
        for i in range(count):
            solution = minimize(
                objective, np.zeros(2), (i / 1000,), bounds=(-1.0 - i, 2), compile=True
            )
        return solution

    solve(20)
    tracemalloc.start()
    arrays = len(jax.live_arrays())
    close(solve(1000).x, [0.999, 0.999], atol=1e-6)
    gc.collect()
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert len(traces) == 1020 and grown < 300_000 and len(jax.live_arrays()) <= arrays


def test_history_progress_and_the_step_limit(capsys):
    solution = minimize(rosenbrock, [-1.2, 1.0], max_steps=5, history=True, progress=True)
    jax.effects_barrier()
    assert solution.status == Status.STEP_LIMIT and solution.steps == 5 and not solution.success
    assert "max_steps" in solution.message and "5/5" in capsys.readouterr().err
    close(solution.history.objective[0], 24.2)
    assert len(solution.history.violation) == 6 and solution.objective < 24.2


def test_a_warm_start_halves_the_steps():
    cold = minimize(**HS71)
    moved = HS71 | {"args": (HS71["args"][0] * 1.01,)}
    warm = minimize(**moved, warm_start=cold)
    assert warm.success and warm.steps <= cold.steps / 2
    close(warm.x, minimize(**moved).x, atol=1e-6)
    with pytest.raises(ValueError, match="warm_start"):
        minimize(**HS71 | {"equality": None}, warm_start=cold)


def test_a_loop_of_your_own():
    problem, solver = jaxcon.Problem(**HS71), jaxcon.PrimalDual()
    state = solver.init(problem)
    close(solver.current(problem, state), HS71["x0"])
    while not state.done:
        state = solver.step(problem, state)
    assert solver.step(problem, state).steps == state.steps == minimize(**HS71).steps
    close(solver.solution(problem, state).x, HS71_X, atol=1e-6)


@pytest.mark.parametrize("chunk_size", [None, 3])
def test_members_of_a_batch_do_not_affect_each_other(chunk_size):
    solve = jax.vmap(
        lambda p: minimize(**HS71 | {"args": (p,)}, chunk_size=chunk_size, compile=False)
    )
    solve = jax.jit(solve) if chunk_size else solve
    healthy = np.linspace([38.0, 24.0], [42.0, 26.0], 8)
    mixed = healthy.copy()
    mixed[2], mixed[5] = np.nan, [200, 25]
    expected, found, others = solve(healthy), solve(mixed), np.array([0, 1, 3, 4, 6, 7])
    assert found.status[2] == Status.NON_FINITE and found.status[5] == Status.INFEASIBLE
    close(found.x[others], expected.x[others], rtol=1e-13)
    assert "6 of 8 succeeded" in str(found) and len(str(found).splitlines()) < 10


def test_nested_vmap_with_traced_bounds_that_may_be_empty():
    def solve(centre, lower):
        return minimize(distance, 0.0, (centre,), bounds=(lower, 1.0), chunk_size=2)

    grid = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(
        jnp.array([-1, 0.5, 3]), jnp.array([0.0, 2.0])
    )
    close(grid.x[0], [0, 0.5, 1], atol=1e-6)
    assert (grid.status[1] == Status.INFEASIBLE).all() and "lower > upper" in grid.message


def test_throw():
    def solve(level):
        return minimize(jnp.square, 1.0, equality=lambda x: x**2 - level, throw=True).x

    with pytest.raises(jaxcon.SolveError, match="infeasible") as caught:
        solve(-1.0)
    close(caught.value.solution.violation, 1, atol=1e-6)
    close(jax.jit(solve)(4.0), 2)
    with pytest.raises(Exception, match="infeasible"):
        jax.jit(solve)(-1.0).block_until_ready()


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"objective": lambda x: x}, r"`objective` must return a scalar.*\(2,\)"),
        ({"objective": None}, "gradient="),
        ({"objective": lambda x: float(x[0])}, "cannot trace `objective`.*jax.numpy"),
        ({"x0": jnp.ones(2) * 1j, "bounds": (0, None)}, "cannot limit a complex"),
        ({"x0": {}}, "`x0` holds no numbers"),
        ({"bounds": ([0, 3], 2)}, r"`bounds`.*x\[1\].*lower <= upper"),
        ({"bounds": (np.nan, None)}, "`bounds`"),
        ({"bounds": (np.zeros(3), None)}, r"`bounds\[0\]` has shape \(3,\)"),
        ({"bounds": [(0, 1), (0, 1)]}, "SciPy"),
        ({"bounds": ((0, 1), (0, 1))}, "SciPy"),
        ({"bounds": ({"a": 0}, None)}, r"`bounds\[0\]` holds a dict"),
        ({"equality": [jnp.sum, 1.0]}, r"`equality\[1\]` must be a function"),
        ({"inequality": lambda x: x < 1}, "`inequality` returned booleans"),
        ({"equality": lambda x: None}, "`equality` returned None"),
        ({"gradient": lambda x, key: x}, "`key`"),
        ({"gradient": lambda x, key: x[0], "key": jax.random.key(0)}, "`gradient` returned shapes"),
        ({"solver": jaxcon.ADSwitch(), "bounds": (0, 1)}, "ADSwitch.*cannot take `bounds`.*ADIC"),
        ({"solver": jaxcon.PrimalDual.paper(), "inequality": jnp.sum}, r"paper\(\) cannot take"),
        ({"solver": jaxcon.PrimalDual(), "regularizer": jaxcon.L1(1)}, "ProximalGradient"),
        ({"solver": jaxcon.PrimalDual}, "`solver` must be an instance"),
        ({"regularizer": jaxcon.GroupLasso(1), "bounds": (0, 1)}, "`regularizer`.*`inequality`"),
        ({"max_steps": -1}, "`max_steps`"),
    ],
)
def test_mistakes_name_the_argument_and_the_remedy(keywords, expected):
    with pytest.raises((ValueError, TypeError), match=expected):
        minimize(**{"objective": jnp.sum, "x0": jnp.ones(2)} | keywords)


def test_a_dense_problem_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="GiB.*sparse"):
        minimize(jnp.sum, np.ones(10**5), solver=jaxcon.PrimalDual(linear_solver="dense"))
