import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon import Status, find_feasible
from tests.problems import close, lowers_for_cuda_without_callbacks, recording


def valley(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def first_reached(function, points, levels):
    """For each level, the evaluations until Φ first fell below it."""
    values = np.array([np.sum(np.square(function(x))) / 2 for x in points])
    return np.array([np.argmax(values <= level) + 1 for level in levels])


def bowl(x):
    return jnp.sqrt(jnp.sum(jnp.arange(1, 11) / jnp.arange(2, 12) * (x - 1) ** 2) / 2)


def fourier_absolute_value(x):
    odd = 2 * jnp.arange(2000) + 1.0
    return jnp.pi / 2 - 4 / jnp.pi * jnp.sum(jnp.cos(odd * x.sum()) / odd**2) - 1e-3


EXAMPLES = {
    "valley": dict(x0=[-1.2, 1], equality=valley, bounds=(-2, 2), curvature="barzilai_borwein"),
    "bowl": dict(x0=np.zeros(10), equality=bowl, curvature="barzilai_borwein"),
    "series": dict(
        x0=[0.2, 0.1],
        equality=fourier_absolute_value,
        cheap_equality=lambda x: jnp.sum(valley(x) ** 2) - 1,
        cheap_inequality=lambda x: jnp.array([x.sum(), -x.sum()]) - jnp.pi,
    ),
    "sharp": dict(x0=3.0, equality=lambda x: x),
    "double root": dict(x0=3.0, equality=lambda x: x**2),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_evaluations_are_counted_and_grow_like_the_logarithm(name):
    points, example = [], EXAMPLES[name]
    solution = find_feasible(
        **example | {"equality": recording(example["equality"], points)}, tol=1e-6, max_steps=5000
    )
    assert solution.success, solution.message
    assert solution.evaluations == len(points) and solution.kappa > 0
    coarse, middle, fine = first_reached(example["equality"], points, (1e-4, 1e-8, 1e-12))
    assert fine - middle <= 2 * max(middle - coarse, 3) + coarse
    if "cheap_equality" in example:
        assert max(abs(example["cheap_equality"](x)) for x in points) < 1e-6


@pytest.mark.parametrize("model", [{}, {"curvature": "exact"}, {"order": 2}, {"order": 3}], ids=str)
def test_every_model_with_every_kind_of_constraint(model):
    points = []
    solution = find_feasible(
        [3.0, -2.0, 0.5],
        equality=recording(lambda x: x @ x - 3, points),
        inequality=lambda x: [1 - x[0] * x[1], x[2] - 5],
        cheap_equality=lambda x: x[0] - x[1],
        cheap_inequality=lambda x: 0.3 - x[2],
        bounds=(0, None),
        **model,
    )
    x, points = solution.x, np.array(points)
    assert solution.success and solution.evaluations == len(points)
    assert abs(x @ x - 3) < 1e-6 and x[0] * x[1] > 1 - 1e-6
    assert points.min() >= 0 and np.abs(points[:, 0] - points[:, 1]).max() < 1e-6


def test_a_bend_in_the_cheap_constraints_does_not_trap_the_step():
    solution = find_feasible(
        [-1.0, 1.0],
        equality=lambda x: [x[0] - 1, 10 * (x[1] - 1)],
        cheap_equality=lambda x: x[1] - x[0] ** 2,
    )
    assert solution.success
    close(solution.x, [1, 1], 1e-5)


def test_a_batch_with_targets_that_can_and_cannot_be_met():
    def solve(target):
        return find_feasible(
            [1.0, 0.0], cheap_equality=lambda x: x @ x - 2, objective=jnp.sum, target=target
        )

    batch = jax.jit(jax.vmap(solve))(jnp.array([-1.0, -3.0]))
    assert batch.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert batch.objective[0] <= -1 + 1e-6 and "objective - target by 1" in batch.message
    close(batch.x[1], [-1, -1], atol=1e-3)
    assert lowers_for_cuda_without_callbacks(solve, 0.0)


def test_impossible_cheap_constraints_cost_no_evaluation():
    solution = find_feasible([1.0], equality=jnp.sin, cheap_equality=lambda x: {"a": x**2 + 1})
    assert solution.status == Status.INFEASIBLE and solution.evaluations == 0
    assert "cheap_equality['a'][0]" in solution.message


def test_a_symmetric_start_in_float32(float32):
    solution = find_feasible(jnp.zeros(3), equality=lambda x: x @ x - 1)
    assert solution.success and solution.x.dtype == jnp.float32


def test_the_derivative_is_nan_rather_than_zero():
    def outputs(p):
        found = find_feasible(1.0, equality=lambda x: x - p)
        return jnp.stack([found.x, found.objective, found.violation])

    assert jnp.isnan(jax.jacrev(outputs)(2.0)).all()


def test_a_tight_tolerance_holds_for_the_cheap_rows_too():
    found = find_feasible(
        [1.0, 1e-9], equality=lambda x: x[0] - 1, cheap_equality=lambda x: x[1], tol=1e-12
    )
    assert found.success and abs(found.x[1]) <= 1e-12


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"order": 4}, "order"),
        ({"target": 1.0}, "target"),
        ({"cheap_equality": lambda x: x > 0}, "cheap_equality"),
    ],
)
def test_mistakes_are_named(keywords, named):
    with pytest.raises((ValueError, TypeError), match=named):
        find_feasible([1.0], **keywords)


def test_cheap_equalities_alone_in_a_problem_large_enough_for_lapack():
    found = find_feasible(jnp.arange(10.0), equality=lambda x: x @ x - 1, cheap_equality=jnp.sum)
    assert found.success and abs(found.x.sum()) < 1e-6


def test_no_expensive_constraints_and_a_simulation_with_a_while_loop():
    close(find_feasible([2.0, 0.0], cheap_equality=lambda x: x.sum()).x, [1, -1], atol=1e-6)

    def square_root(x):
        return jax.lax.while_loop(lambda r: abs(r * r - x) > 1e-13, lambda r: (r + x / r) / 2, x)

    close(find_feasible(2.0, equality=lambda x: square_root(x) - 3, bounds=(1, 99)).x, 9, atol=1e-6)


def test_a_far_step_is_not_evaluated_until_the_model_has_proved_accurate():
    points = []
    found = find_feasible(0.0, equality=recording(lambda x: x - 1e6, points))
    assert found.success and found.evaluations < 8 and abs(points[1]) <= 1


def test_a_row_in_tiny_units_is_not_met_by_being_tiny(float32):
    def solve(cap):
        return find_feasible(
            jnp.array([0.9, 0.1]),
            inequality=lambda w: 1e-5 * (w @ w - cap),
            cheap_equality=lambda w: w.sum() - 1,
        )

    batch = jax.vmap(solve)(jnp.array([0.6, 0.2]))
    assert batch.success.tolist() == [True, False] and batch.x[0] @ batch.x[0] < 0.601
    assert "inequality by" in batch.message
