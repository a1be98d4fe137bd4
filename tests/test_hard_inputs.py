"""Kinds of input that often break constrained solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from jaxcon import Status, minimize
from tests.problems import close, recording, rosenbrock

INF, ROOT5 = np.inf, 5**0.5
EMPTY = dict(
    objective=lambda v: v @ v,
    x0=[1.0, 2.0],
    equality=lambda v: {"sum": v.sum() - 1},
    inequality=lambda v: {"least": 2 - v[0]},
    bounds=(0, None),
)
UNDEFINED_OUTSIDE = dict(
    objective=lambda v: (
        jnp.exp(v[0]) * (4 * v[0] ** 2 + 2 * v[1] ** 2 + 4 * v[0] * v[1] + 2 * v[1] + 1)
    ),
    x0=[0.99, -0.99],
    equality=lambda v: v[0] ** 2 + v[1] - 1,
    inequality=lambda v: -10 - v[0] * v[1],
    bounds=(-1, 1),
)


def case(answers, objective, x0, **keywords):
    return dict(objective=objective, x0=x0, **keywords), np.atleast_2d(answers)


def near(centre, size=1.0):
    return lambda v: size * jnp.sum((v - jnp.asarray(centre)) ** 2)


CASES = {
    "zero Jacobian at the start": case(
        [[0, 4], [0, -4]], near(0.0), [0, 0], equality=lambda v: 1 + v[0] ** 2 / 9 - v[1] ** 2 / 16
    ),
    "more equalities than variables": case(
        [[5 - ROOT5, 5 + ROOT5], [5 + ROOT5, 5 - ROOT5]],
        rosenbrock,
        [0, 0],
        equality=lambda v: [v.sum() - 10, v[0] * v[1] - 20, v[0] * v[1] - 20],
    ),
    "undefined outside the box": case([-0.752879, 0.433173], **UNDEFINED_OUTSIDE),
    "bad scaling": case(
        [3901.69, 1098.31],
        lambda v: -(0.05 * v[0] ** 0.64 + 0.4 * v[1] ** 0.36),
        [2500, 2500],
        equality=lambda v: v.sum() - 5000,
        bounds=(0, 5000),
    ),
    "symmetric start near a saddle": case(
        [[10, 0], [0, 10]],
        near(0.0, -1),
        [2, 2],
        inequality=lambda v: v.sum() - 10,
        bounds=(0, 100),
    ),
    "start on a saddle": case(
        [[0, 1], [0, -1]], lambda v: v[0] ** 2 + (v[1] ** 2 - 1) ** 2, [0, 0]
    ),
    "lower equals upper": case(
        [1.188614, 1.413597, 2], rosenbrock, [2, 2, 2], bounds=([0, 0, 2], [10, 10, 2])
    ),
    "a row that is minus infinity": case(
        [0.7625, 0.475],
        lambda v: 4 * v[0] ** 2 + 2 * v[0] * v[1] + 5 * v[1] ** 2 + 1.5 * v[0] - 2 * v[1],
        [0, 0],
        inequality=lambda v: [
            2 * v[1] - v[0] - 6,
            2 - 2 * v[0] - v[1],
            -v,
            v - jnp.array([20, INF]),
        ],
    ),
    "start optimal on a bound": case([1, 0], lambda v: -v[0], [1, 0], bounds=(-1, 1)),
    "identically zero or no rows": case(
        [1],
        lambda x: 2.5 * x**2 - 5 * x,
        0,
        equality=lambda x: 0.0,
        inequality=lambda x: jnp.zeros(0),
    ),
    "tiny objective": case([0.5, 1.5], near([1, 2], 1e-16), [5, 5], equality=lambda v: v.sum() - 2),
    "huge objective": case([1, 1], lambda v: 1e12 * rosenbrock(v), [-1.2, 1]),
    "huge variables": case([1e5, 1e5], lambda v: rosenbrock(v / 1e5), [-1.2e5, 1e5]),
    "start outside the bounds": case([1, 2], near([0, 5]), [-9, 9], bounds=(1, 2)),
    "infinite at the start": case(
        [1, 1], lambda v: jnp.sum(v - jnp.log(v)), [0, 0], bounds=(0, None)
    ),
    "infinite at a start with no bounds": case([[1], [-1]], lambda x: x**2 + 1 / x**2, 0.0),
    "every variable fixed": case(
        [1, 2], rosenbrock, [0, 0], equality=lambda v: v.sum() - 3, bounds=([1, 2], [1, 2])
    ),
    "one feasible point": case(
        [1, 1], rosenbrock, [0, 0], inequality=lambda v: 2 - v.sum(), bounds=(None, 1)
    ),
    "NaN along a step": case([1], lambda x: x - 2 * jnp.sqrt(x), 50.0),
    "float32 data": case([1, 2], near(np.float32([1, 2])), np.zeros(2)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_default_solver_is_right(name):
    problem, answers = CASES[name]
    solution = minimize(**problem)
    assert solution.success, solution.message
    assert any(np.allclose(solution.x, answer, rtol=1e-5, atol=1e-5) for answer in answers)


@pytest.mark.parametrize("objective", [near([1e-12, 3e-12]), near([1e-12, 3e-12], 1e24)])
def test_tiny_variables(objective):
    solution = minimize(
        objective, [5e-12, 0.0], equality=lambda v: v.sum() - 2e-12, bounds=(-1e-11, None)
    )
    assert solution.success
    close(solution.x * 1e12, [0, 2], atol=1e-5)


def test_an_empty_feasible_set_names_its_rows():
    solution = minimize(**EMPTY)
    assert solution.status == Status.INFEASIBLE and not solution.success
    assert "equality['sum']" in solution.message and "inequality['least']" in solution.message


def test_multiplier_signs():
    solution = minimize(
        lambda v: v[1], [1, 2], inequality=lambda v: jnp.array([v[0], -v[0]]) - v[1]
    )
    close(solution.x, [0, 0], atol=1e-7)
    close(solution.multipliers.inequality, [0.5, 0.5], atol=1e-7)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"equality": lambda v: v[0] - v[1]},
        {"inequality": lambda v: v[1] - v[0] ** 2, "bounds": (0, None)},
    ],
)
def test_unbounded(keywords):
    solution = minimize(lambda v: -v.sum(), [1.0, 1.0], **keywords)
    assert solution.status == Status.UNBOUNDED and not solution.success


def test_nan_everywhere_names_the_function():
    solution = minimize(near(0.0), [1.0, 2.0], equality=lambda v: {"flow": jnp.sqrt(-1 - v**2)})
    assert solution.status == Status.NON_FINITE and not solution.success
    assert "equality['flow'][0]" in solution.message
    close(solution.x, [1, 2])


SOLVERS = [jaxcon.PrimalDual(), jaxcon.ADIC(), jaxcon.ProximalGradient()]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
def test_nothing_is_evaluated_outside_the_box(solver):
    points = []
    names = ("objective", "equality", "inequality")
    recorded = {name: recording(UNDEFINED_OUTSIDE[name], points) for name in names}
    assert minimize(**UNDEFINED_OUTSIDE | recorded | {"x0": [3.0, -0.99]}, solver=solver).success
    jax.effects_barrier()
    assert len(points) > 5 and np.abs(points).max() <= 1


@pytest.mark.parametrize("solver", SOLVERS[1:], ids=lambda solver: type(solver).__name__)
@pytest.mark.parametrize(
    "name",
    [
        "more equalities than variables",
        "bad scaling",
        "tiny objective",
        "huge variables",
        "every variable fixed",
    ],
)
def test_first_order_solvers_are_right_or_honest(solver, name):
    problem, answers = CASES[name]
    solution = minimize(**problem, solver=solver, max_steps=2000)
    right = any(np.allclose(solution.x, answer, rtol=1e-2) for answer in answers)
    assert right if solution.success else solution.status != Status.CONVERGED


@pytest.mark.parametrize("solver", SOLVERS[1:], ids=lambda solver: type(solver).__name__)
def test_first_order_solvers_see_an_empty_feasible_set(solver):
    assert minimize(**EMPTY, solver=solver).status == Status.INFEASIBLE


def test_a_row_that_all_but_holds_at_zero_is_no_sign_of_tiny_variables():
    solution = minimize(
        lambda x: (1 + 3 * x[0] + x[1]) ** 2 + 1e-7 * x @ x,
        jnp.zeros(2),
        equality=lambda x: jnp.array([0.7, 0.3]) @ jnp.expm1(-x) + 1e-12,
    )
    assert solution.success and solution.steps < 40


def test_a_bound_of_the_wrong_shape_names_its_leaf():
    x0 = {"a": (jnp.ones(2), jnp.ones(3)), "b": None}
    with pytest.raises(ValueError, match=r"\['a'\]\[1\] has shape \(2,\)"):
        minimize(lambda v: v["a"][0].sum(), x0, bounds=({"a": (0, jnp.zeros(2)), "b": None}, None))
