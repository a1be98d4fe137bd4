"""Models as people write them: tables, choices, ranges, complex numbers, and absent elements."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon
from jaxcon import between, minimize
from jaxcon._programs.passes.smoothing import _network
from tests.problems import close, distance

RANDOM = np.random.default_rng(0)
MATRIX, TARGETS = RANDOM.normal(size=(40, 4)), RANDOM.normal(size=40)


@pytest.mark.parametrize(
    ("values", "start", "answer"), [([1.0, 0, 1], 0.5, 1), ([0.0, 1, 1], 1, 0)]
)
def test_a_table(values, start, answer):
    solution = minimize(
        lambda x: jnp.interp(x, np.arange(3.0), np.array(values)), start, bounds=(0, 2)
    )
    assert solution.success and solution.steps < 300
    close(solution.x, answer, atol=1e-6)


def test_a_sum_of_cost_tables():
    prices = np.sort(np.random.default_rng(1).uniform(1, 9, (8, 5)))
    tables, knots = np.c_[np.zeros(8), np.cumsum(2 * prices, axis=1)], np.linspace(0, 10, 6)
    costs = jax.vmap(jnp.interp, (0, None, 0))
    solution = minimize(
        lambda x: costs(x, knots, tables).sum(),
        np.full(8, 4),
        (),
        lambda x: x.sum() - 33,
        None,
        (0, 10),
    )
    cheapest = np.sort(prices, axis=None)
    assert solution.success
    close(solution.objective, 2 * cheapest[:16].sum() + cheapest[16], rtol=1e-8)


@pytest.mark.parametrize(
    "loss", [lambda e: jnp.where(e > 0, e, -0.3 * e), lambda e: jax.nn.leaky_relu(e, -0.3)]
)
def test_a_quantile_fit_by_a_choice(loss):
    costs, rows = np.repeat([0, 1, 0.3], [4, 40, 40]), np.c_[MATRIX, -np.eye(40), np.eye(40)]
    best = scipy.optimize.linprog(
        costs, None, None, rows, TARGETS, [(None, None)] * 4 + [(0, None)] * 80
    )
    solution = minimize(lambda x: loss(MATRIX @ x - TARGETS).sum(), np.zeros(4))
    assert solution.success
    close(solution.objective, best.fun, rtol=1e-8)


def test_a_choice_between_curved_pieces_and_its_derivative():
    solve = lambda at: minimize(
        lambda x: jnp.where(x <= at, (x - at - 1) ** 2, 3 * (x - at) + 1), 3.0
    )
    assert solve(1.0).success
    close(jax.value_and_grad(lambda at: solve(at).x)(1.0), [1, 1], rtol=1e-5)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: jnp.where(x >= 0, x + 9, 5 - x),
        lambda x: jax.lax.cond(x > 1, lambda: x + 9, lambda: 5 - x),
    ],
    ids=["where", "cond"],
)
def test_the_high_side_of_a_jump_is_no_solution(objective):
    solution = minimize(objective, 3.3, max_steps=200)
    assert not (solution.success and solution.objective > 9)


@pytest.mark.parametrize("worst", [lambda e: jnp.sort(e)[-5:], lambda e: jax.lax.top_k(e, 5)[0]])
def test_the_mean_of_the_worst(worst):
    costs, rows = np.repeat([0, 1, 0.2], [4, 1, 40]), np.c_[MATRIX, -np.ones(40), -np.eye(40)]
    best = scipy.optimize.linprog(
        costs, rows, TARGETS, bounds=[(None, None)] * 5 + [(0, None)] * 40
    )
    solution = minimize(lambda x: worst(MATRIX @ x - TARGETS).mean(), np.zeros(4))
    assert solution.success
    close(solution.objective, best.fun, rtol=1e-8)


def test_the_network_sorts():
    for count in range(2, 70):
        entries = given = RANDOM.random(count)
        for partners in _network(count):
            pair = entries, entries[partners]
            entries = np.where(np.arange(count) < partners, np.minimum(*pair), np.maximum(*pair))
        assert np.array_equal(entries, np.sort(given))


def test_a_guard_whose_test_has_an_infinite_slope_keeps_finite_derivatives():
    objective = lambda x: jnp.where(jnp.sqrt(x[0]) > 9, 0, distance(x, np.array([-1, 2])))
    close(minimize(objective, np.array([-3.0, 0])).x, [-1, 2])


def test_the_kink_of_an_inner_linear_program():
    def value(p):
        return minimize(
            lambda t: t, 3.0, inequality=lambda t: jnp.array([p - 1, 2 - 2 * p]) - t
        ).objective

    solution = minimize(value, 3.0)
    assert solution.success and solution.steps < 100
    close(solution.x, 1, rtol=1e-6)


def test_a_hidden_kink_passes_only_where_it_is_stationary():
    def highest(x):
        planes = jnp.stack([x[0] + x[1], -x[0], -x[1] - 1])
        return planes[jnp.argmax(planes)]

    solution = minimize(highest, np.array([3.3, 1]), max_steps=150)
    assert not solution.success or solution.objective < -1 / 3 + 1e-5
    assert minimize(highest, np.array([3.3, 1]), equality=lambda x: x[1] - 1).success


def test_an_absent_element():
    rows = lambda n: jnp.stack([n[0] + n[1], n.sum() - 1])
    entropy = lambda n: jnp.sum(n * jnp.log(n))
    solution = minimize(entropy, np.ones(3) / 3, equality=rows, bounds=(0, None))
    assert solution.success and solution.steps < 20
    close(solution.x, [0, 0, 1], atol=1e-12)
    forces = jax.grad(lambda n: entropy(n) + solution.multipliers.equality @ rows(n))(solution.x)
    close(forces, solution.multipliers.lower, atol=1e-7)
    assert not solution.multipliers.upper.any()


def test_a_trace_of_an_element_is_not_taken_for_none():
    def solve(feed):
        rows = lambda n: [n[0] + n[1] - feed, n[2] - 1]
        return minimize(lambda n: jnp.sum(n * jnp.log(n)), np.ones(3), (), rows, None, (0, None))

    close(solve(1e-7).x, [5e-8, 5e-8, 1], rtol=1e-4)
    assert not solve(-1e-3).success


def test_a_row_that_forces_to_upper_bounds():
    solution = minimize(
        distance, np.zeros(3), np.zeros(3), None, lambda x, _: 3 - x[0] - 2 * x[1], (-1, 1)
    )
    assert solution.success and solution.violation < 1e-14
    close(solution.x, [1, 1, 0], atol=1e-8)
    close(solution.multipliers.inequality, 2)
    close(solution.multipliers.upper, [0, 2, 0], atol=1e-8)


def test_aux_is_that_at_the_solution_with_its_derivative():
    solve = lambda p: minimize(lambda x: ((x - p) ** 2, {"product": x * p}), 0.0, has_aux=True)
    close(jax.value_and_grad(lambda p: solve(p).aux["product"])(3.0), [9, 6])
    plain = minimize(jnp.square, 1.0, warm_start=pickle.loads(pickle.dumps(solve(3.0))))
    assert plain.success and plain.aux is None
    with pytest.raises(ValueError, match="has_aux=True"):
        minimize(lambda x: (x**2, x), 0.0)


def test_two_sides_from_one_evaluation():
    calls = []

    def sizes(x, _):
        calls.append(x)
        return {"radius": x @ x, "parts": x}

    rows = between({"radius": 1, "parts": [0.5, -np.inf]}, sizes, {"radius": 4, "parts": None})
    solution = minimize(distance, np.ones(2), np.array([-1, -3.0]), inequality=[rows])
    assert solution.success and len(calls) == 1
    close(solution.x, [0.5, -(3.75**0.5)], rtol=1e-7)
    lower, upper = solution.multipliers.inequality[0]
    assert lower["parts"][0] > 1 and upper["radius"] > 0.1 and lower["radius"] < 1e-7
    assert minimize(jnp.sum, np.ones(2), inequality=between(4, lambda x: x @ x, 4)).success
    with pytest.raises(ValueError, match="`lower` above"):
        minimize(jnp.sum, np.ones(2), inequality=between(4, lambda x: x, 1))


def test_complex_variables_and_equalities():
    def solve(angle):
        row = lambda z: z["a"] * z["r"] - jnp.exp(1j * angle)
        cost = lambda z: (z["a"] * z["a"].conj()).real + z["r"] ** 2
        return minimize(cost, {"a": 1j, "r": 2}, equality=row, bounds=({"a": None, "r": 0}, None))

    close(
        jax.jvp(lambda angle: solve(angle).x["a"], (0.5,), (1.0,)),
        np.exp(0.5j) * np.array([1, 1j]),
        1e-6,
    )
    close(jaxcon.project(np.array([1j, 3]), equality=jnp.sum).x, [0.5j - 1.5, 1.5 - 0.5j])
    with pytest.raises(TypeError, match="complex numbers"):
        minimize(jnp.abs, 1j, inequality=lambda z: z)
