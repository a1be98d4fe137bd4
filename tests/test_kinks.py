"""Functions with kinks, solved as they are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcon
from jaxcon import Status, minimize
from jaxcon._problem.problem import SmoothedProblem
from jaxcon._solvers.nonsmooth.widths import has_kinks, no_widths, with_widths
from tests.problems import close, distance, lowers_for_cuda_without_callbacks


def flat(function):
    return jaxcon.PrimalDual()._flatten(SmoothedProblem(lambda x: function(x).sum(), np.ones(3)))


KINKED = {
    "abs": lambda x: jnp.abs(x) + jnp.abs(x + 1j * x[::-1]),
    "maximum and minimum": lambda x: jnp.maximum(x, -jnp.inf) + jnp.minimum(x, x[::-1]),
    "max and min": lambda x: jnp.outer(x, x + 1).max(axis=0) - x.min(),
    "clip under a root": lambda x: jnp.sqrt(jnp.clip(x, 1e-9, 1)) + lax.clamp(0.0, x, 0.5),
    "relu": lambda x: jax.nn.relu(x) + jax.nn.relu6(x),
    "norm": jnp.linalg.norm,
    "norm written out": lambda x: sum(v * v for v in x) ** 0.5,
    "volatility": lambda x: jnp.sqrt(x @ np.diag([1.0, 2, 3]) @ x),
    "scan": lambda x: lax.scan(lambda c, a: (a + c, jnp.abs(c)), 0.0, x, reverse=True)[1],
    "cond": lambda x: lax.cond(x[0] > 9, jnp.sin, jax.checkpoint(jnp.abs), x),
}
SMOOTH = {
    "a kink in data": lambda x: x * jnp.abs(jnp.arange(3.0) - 1),
    "a kink in a test": lambda x: (jnp.abs(x) < 9) * x**2,
    "roots": lambda x: jnp.sqrt(1 + x @ x) + jnp.sqrt(x),
    "smooth as a whole": lambda x: jax.nn.logsumexp(x) + jax.nn.softmax(x) + jax.nn.softplus(x),
}


@pytest.mark.parametrize("name", KINKED)
def test_smoothing_is_exact_at_no_width_and_smooth_at_any_other(name):
    problem, x = flat(KINKED[name]), np.array([-0.7, 0.2, 1.4])

    @jax.jit
    def expand(width, x):
        return jax.value_and_grad(with_widths(problem, no_widths(problem) + width).objective)(x)

    value, slope = jax.jit(jax.value_and_grad(lambda x: KINKED[name](x).sum()))(x)
    close(np.hstack(expand(0.0, x)), np.hstack([value, slope]), rtol=1e-14)
    assert 0 < abs(expand(0.1, x)[0] - value) < 0.5
    close(expand(0.1, 1e-12 * x)[1], expand(0.1, -1e-12 * x)[1], atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_is_left_alone(name):
    assert not has_kinks(flat(SMOOTH[name]))


def general(point=(0, 0, 0), weight=0, cost=0, l1=0, ball=np.inf, cone=0, least=-np.inf):
    """One program for many problems. A row that is not wanted is minus infinity."""

    def objective(x, point, weight, cost, l1, *_):
        return weight * distance(x, point) + cost * x.sum() + l1 * jnp.abs(x).sum()

    def rows(x, *data):
        ball, cone, least = data[-3:]
        return jnp.abs(x).sum() - ball, jnp.linalg.norm(x[1:]) - x[0] + cone, least - x.min()

    data = point, weight, cost, l1, ball, 0 if cone else -np.inf, least
    return minimize(objective, np.zeros(3), tuple(np.asarray(a, float) for a in data), None, rows)


@pytest.mark.parametrize(
    ("keywords", "answer"),
    [
        ({"point": (2, 0.5, 0), "weight": 1, "ball": 1}, (1, 0, 0)),
        ({"point": (2e-5, 5e-6, 0), "weight": 1e10, "ball": 1e-5}, (1e-5, 0, 0)),
        ({"point": (2e5, 5e4, 0), "weight": 1e-10, "ball": 1e5}, (1e5, 0, 0)),
        ({"weight": 1, "cone": True}, (0, 0, 0)),
        ({"point": (-2, 1, 1), "weight": 1, "cone": True}, (0, 0, 0)),
        ({"cost": 1, "least": -20}, (-20, -20, -20)),
        ({"point": (2, 0.2, -1), "weight": 1, "l1": 1}, (1.5, 0, -0.5)),
    ],
)
def test_solutions_on_kinks(keywords, answer):
    solution = general(**keywords)
    assert solution.success and solution.violation <= 1e-8, solution.message
    close(solution.x, answer, atol=1e-6 * (np.abs(answer).max() or 1))


def test_a_concave_kink_is_no_minimum():
    solution = general(weight=1, l1=-1)
    assert solution.success
    close(np.abs(solution.x), 0.5, atol=1e-6)


def test_failures_with_kinks_say_why():
    assert general(weight=1, ball=-1).status == Status.INFEASIBLE
    assert general(cost=2, l1=1).status == Status.UNBOUNDED


def test_the_figures_are_those_of_the_functions_as_written():
    solution = general((2, 0.5, 0), weight=1, l1=0.25, ball=1)
    x = np.asarray(solution.x)
    close(solution.objective, distance(x, np.array([2, 0.5, 0])) + np.abs(x).sum() / 4, rtol=1e-15)
    close(solution.multipliers.inequality[0], 1.75, atol=1e-6)


def test_a_batch_and_its_derivatives_in_float32(float32):
    def shrunk(point):
        return minimize(lambda x: distance(x, point) + jnp.abs(x).sum(), jnp.zeros(2)).x

    points = jnp.array([[2.0, 0.2], [1.0, -3.0]])
    x, slopes = jax.vmap(lambda p: jax.jvp(shrunk, (p,), (jnp.ones(2),)))(points)
    close(x, [[1.5, 0], [0.5, -2.5]], atol=1e-4)
    close(slopes, [[1, 0], [1, 1]], atol=1e-3)
    assert lowers_for_cuda_without_callbacks(shrunk, points[0])


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_start_far_smaller_than_the_solution_beside_a_large_variable(start):
    gains, fee, limit = np.array([0.09, 0.021, 0.028, -0.03]), 0.005, 2e5

    def cost(z):
        return fee * jnp.abs(z["trade"]).sum() - gains @ z["trade"] - 0.02 * z["cash"]

    solution = minimize(
        cost,
        {"trade": jnp.full(4, start), "cash": 1.2e5},
        equality=lambda z: z["trade"].sum() + z["cash"] - 1.2e5,
        bounds=({"trade": -limit, "cash": 2e4}, {"trade": limit, "cash": None}),
    )
    assert solution.success and solution.steps < 200, solution.message
    close(solution.x["trade"], [limit, 0, 1e5, -limit], atol=1e-3)


def test_slow_progress_among_many_distances_is_no_jam():
    """Charges on a sphere, from a tight spiral. Smoothing their distances takes 800 steps."""
    first, second = np.triu_indices(30, 1)
    around, down = 2 * np.pi * np.arange(1, 31) / 30, np.pi * np.arange(30) / 30
    solution = minimize(
        lambda x: jnp.sum(1 / jnp.linalg.norm(x[first] - x[second], axis=1)),
        np.c_[np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)],
        equality=lambda x: jnp.sum(x**2, axis=1) - 1,
    )
    assert solution.success and solution.steps < 150
    close(solution.objective, 359.6039, atol=1e-4)
