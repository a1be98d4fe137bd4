"""Inputs on which a test in norm, or a guess at the active set, gives a wrong answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from jaxcon import Status, minimize
from tests.problems import close, rosenbrock

SAMPLE = np.float32(1e-3 * np.random.default_rng(0).normal(size=500))
TIMES = np.linspace(0, 5, 50)


def entropy(x):
    return jnp.sum(x * jnp.log(x))


DOUBLE = {
    "a huge gradient": (
        dict(
            objective=lambda x: 0.01 * (x - jnp.log(x)),
            x0=0.01,
            inequality=lambda x: -1 / x,
            bounds=(0, None),
        ),
        1,
    ),
    "tiny data": (
        dict(
            objective=lambda v: jnp.sum(
                (v[0] * jnp.exp(-v[1] * TIMES) - 3e-9 * np.exp(-0.7 * TIMES)) ** 2
            ),
            x0=[1e-9, 2],
        ),
        [3e-9, 0.7],
    ),
    "a tiny term beside a large one": (
        dict(
            objective=lambda v: 1e9 * (v[0] - 1) ** 2 + 1e-9 * jnp.cosh(v[1] - 3),
            x0=[0.5, 0.5],
            bounds=(0, 10),
        ),
        [1, 3],
    ),
}
SINGLE = {
    "one scale hides another": (
        dict(
            objective=lambda v: 500 * (jnp.log(v[0]) + 1e-6 / v[0]) + 1000 * (v[1] - 0.3) ** 4,
            x0=np.float32([0.1, 0.1]),
            bounds=(0, None),
        ),
        [1e-6, 0.3],
    ),
    "a small variance": (
        dict(
            objective=lambda v: jnp.sum(jnp.log(v[1]) + (SAMPLE - v[0]) ** 2 / v[1]) / 2,
            x0=np.float32([0.1, 0.1]),
            bounds=([-np.inf, 0], None),
        ),
        [SAMPLE.mean(), SAMPLE.var()],
    ),
}


@pytest.mark.parametrize("name", DOUBLE)
def test_the_answer_is_right_in_float64(name, float64):
    problem, answer = DOUBLE[name]
    solution = minimize(**problem)
    assert solution.success, solution.message
    close(solution.x, answer, rtol=1e-5)


@pytest.mark.parametrize("name", SINGLE)
def test_the_answer_is_right_in_float32(name, either_default):
    problem, answer = SINGLE[name]
    solution = minimize(**problem)
    assert solution.success, solution.message
    close(solution.x, answer, rtol=1e-2)


@pytest.mark.parametrize("name", DOUBLE | SINGLE)
@pytest.mark.parametrize("solver", [jaxcon.ADIC(), jaxcon.PrimalDual(hessian="bfgs")], ids=str)
def test_without_second_derivatives_it_is_right_or_fails(name, solver):
    problem, answer = (DOUBLE | SINGLE)[name]
    solution = minimize(**problem, solver=solver, max_steps=500)
    assert not solution.success or np.allclose(solution.x, answer, rtol=1e-2, atol=0)


def test_a_right_hand_side_below_the_tolerance(float64):
    for trace in (1e-9, 1e-13):
        amounts = jnp.array([trace, 1 - trace])
        solution = minimize(
            lambda n, _: entropy(n), [0.5, 0.5], (amounts,), lambda n, a: n - a, bounds=(0, None)
        )
        assert solution.success
        close(solution.multipliers.equality, -np.log(amounts) - 1, rtol=1e-5)


def test_the_derivative_of_an_interior_variable_near_its_bound(float64):
    def first(s):
        return minimize(
            lambda x: 0.01 * entropy(x) - s @ x,
            [0.3, 0.3],
            inequality=lambda x: x.sum() - 1,
            bounds=(0, 1),
        ).x[0]

    scores = jnp.array([[0.4, 0.5], [0.3, 0.5]])
    expected = jax.vmap(jax.grad(lambda s: jax.nn.softmax(100 * s)[0]))(scores)
    close(jax.vmap(jax.grad(first))(scores), expected, rtol=1e-4)


def test_either_side_of_a_bound_has_its_own_derivative():
    def nearest(p):
        return minimize(lambda x: (x - p) ** 2, 1.0, bounds=(0, None)).x

    close(jax.vmap(jax.grad(nearest))(jnp.array([1e-7, -1e-7])), [1, 0], atol=1e-6)


def test_no_field_has_a_false_zero_derivative(either_default):
    def fields(a):
        s = minimize(jnp.square, 1.0, equality=lambda x: x**2 + a, history=True, max_steps=60)
        return s.violation, s.stationarity, s.history.objective[1]

    found = jax.vmap(jax.jacrev(fields))(jnp.array([2.0, -4.0]))
    failed, solved = np.transpose(found)
    assert np.isnan(failed).all() and np.isnan(solved[2])
    close(solved[:2], 0)


def test_a_field_with_no_derivative_spoils_no_other():
    def solve(a):
        return minimize(jnp.square, 1.0, equality=lambda x: x - a, history=True, max_steps=9)

    def carried(a):
        return jax.lax.scan(lambda *_: (solve(a), None), solve(a), length=1)[0].x

    close(jax.grad(carried)(2.0), 1)


def test_a_failure_is_raised_where_only_the_gradient_is_used(either_default):
    def root(a):
        return minimize(jnp.square, 1.0, equality=lambda x: x**2 - a, throw=True).x

    gradient = jax.jit(jax.grad(root))
    close(gradient(4.0), 0.25, rtol=1e-3)
    with pytest.raises(Exception, match="infeasible"):
        gradient(-1.0).block_until_ready()


def test_a_failure_is_no_worse_than_a_feasible_start():
    kinked = minimize(jnp.sum, jnp.zeros(5), inequality=lambda x: -20 - x.min(), max_steps=50)
    assert kinked.violation <= 1e-6 and kinked.objective <= 0

    problem = dict(objective=rosenbrock, x0=[-0.6, 0.8], equality=lambda x: x @ x - 1, max_steps=1)
    solution = minimize(**problem)
    assert solution.status == Status.STEP_LIMIT and solution.violation <= 1e-6
    assert solution.objective <= rosenbrock(jnp.array(problem["x0"]))
    for _ in range(30):  # But going on from there makes progress.
        solution = minimize(**problem, warm_start=solution)
    assert solution.objective < rosenbrock(jnp.array(problem["x0"])) - 1


def test_a_diverged_variable_lends_no_curvature_to_excuse_a_gradient():
    """The barrier's own term in the Hessian, times 1e36, could pass for the gradient's rounding."""
    problem = jaxcon.Problem(lambda x: x[0], jnp.ones(2), inequality=lambda x: -x[0] * x[1])
    solver = jaxcon.PrimalDual()
    state = solver.init(problem)
    iterate = state.method.iterate
    iterate = iterate._replace(x=jnp.array([1.0, 1e36]), duals=0 * iterate.duals)
    state = solver.step(problem, state._replace(method=state.method._replace(iterate=iterate)))
    assert state.stationarity > 0.1


def test_the_floor_of_a_narrow_spiral_valley_is_no_solution():
    """CUTEst's SPIRAL in random units. Damped steps there are short, and far out it is flat."""

    def solve(start, variables, weight, rows):
        def walls(v):
            point, height = (v / variables)[:2], (v / variables)[2]
            r = jnp.linalg.norm(point)
            off = point - r * jnp.array([jnp.cos(r), jnp.sin(r)])
            return rows * (off**2 + 0.005 * r**2 - height)

        start = start * variables
        solution = minimize(
            lambda v: weight * v[2] / variables[2], start, (), None, walls, compile=True
        )
        return solution.success, solution.objective / weight

    random, count = np.random.default_rng(0), 100
    variables, weights = (10 ** random.uniform(-3, 3, shape) for shape in ((count, 3), count))
    units = list(zip(variables, weights, 10 ** random.uniform(0, 3, (count, 2)), strict=True))
    usual = np.array([1.41831, -4.79462, 1.0])
    success, heights = np.array([solve(usual, *each) for each in units]).T
    assert success.mean() > 0.4 and heights[success > 0].max() < 1e-6

    plain = np.ones(3), np.float64(1), np.ones(2)
    for r, each in zip(np.geomspace(1e2, 1e9, 15), units, strict=False):
        far_out = np.array([r * np.cos(r), r * np.sin(r), 0.005 * r**2 + 1])
        for success, height in (solve(far_out, *plain), solve(far_out, *each)):
            assert not success or height < 1e-6
