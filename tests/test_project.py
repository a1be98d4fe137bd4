import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from jaxcon import Status, project
from jaxcon._problem.flattening import flatten
from jaxcon._programs.passes.affine import is_affine
from tests.polytopes import hard_polytopes
from tests.problems import close, lowers_for_cuda_without_callbacks

NAMES = list(hard_polytopes(0))
# The first is solved a member at a time by its rows, and the second in chunks by its variables.
SHAPES = {np.float64: (32, 16, 48), np.float32: (24, 16, 49)}
M = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 2]])


@pytest.fixture(scope="module")
def projections():
    """For each precision and name: the polytope, its solution, and the gradient of Σ cos(i) xᵢ."""

    def score(point, A, b, G, h, *bounds):
        solution = project(point, (), lambda x: A @ x - b, lambda x: G @ x - h, bounds)
        return solution.x @ np.cos(np.arange(len(point), dtype=point.dtype)), solution

    found = {}
    for dtype, shape in SHAPES.items():
        cases = [case.padded(*shape) for case in hard_polytopes(0).values()]
        batch = [np.stack(parts).astype(dtype) for parts in zip(*cases, strict=True)]
        solve = jax.vmap(jax.grad(score, has_aux=True))  # One is compiled, and one interpreted.
        results = jax.device_get((jax.jit(solve) if dtype == np.float32 else solve)(*batch))
        for index, name in enumerate(NAMES):
            gradient, solution = jax.tree.map(lambda a, index=index: a[index], results)
            found[dtype, name] = cases[index], solution, gradient
    return found


@pytest.mark.parametrize("name", [name for name in NAMES if "empty" not in name])
def test_a_hard_polytope(projections, name):
    (point, A, b, G, h, lower, upper), solution, gradient = projections[np.float64, name]
    x, (of_equalities, of_rows, of_lower, of_upper) = solution.x, solution.multipliers
    size = np.abs(point).max()
    assert solution.success and solution.status == Status.CONVERGED

    # The KKT conditions prove the answer.
    normals = np.r_[G, -np.eye(len(x)), np.eye(len(x))]
    lengths = np.linalg.norm(normals, axis=1) + 1e-100
    distances = np.r_[h - G @ x, x - lower, upper - x] / lengths / size
    multipliers = np.r_[of_rows, of_lower, of_upper]
    close(A @ x, b, atol=1e-12 * size)
    close(x + A.T @ of_equalities + normals.T @ multipliers, point, atol=1e-10 * size)
    assert distances.min() > -1e-12 and multipliers.min() >= 0
    assert np.all((distances < 1e-12) | (multipliers * lengths < 1e-10 * size))

    face, weights = np.r_[A, normals[distances < 1e-12]], np.cos(np.arange(len(x)))
    close(gradient, weights - np.linalg.pinv(face, 1e-12) @ face @ weights, atol=1e-8)

    _, single, single_gradient = projections[np.float32, name]
    assert single.success and single.x.dtype == np.float32
    close(single.x, x[: len(single.x)], atol=1e-5 * size)
    close(single_gradient, gradient[: len(single.x)], atol=1e-4)


@pytest.mark.parametrize("dtype", SHAPES)
@pytest.mark.parametrize("name", [name for name in NAMES if "empty" in name])
def test_an_empty_polytope(projections, name, dtype):
    _, solution, gradient = projections[dtype, name]
    assert solution.status == Status.INFEASIBLE and not solution.success
    assert np.isfinite(solution.x).all() and not gradient.any()
    assert "Most violated" in solution.message


def test_every_output_in_both_modes_against_central_differences():
    def outputs(data):
        point, slope, total, cap, floor = data[:5], *data[5:]
        solution = project(
            {"a": point[:2], "b": point[2:]},
            (total,),
            lambda x, total: x["a"].sum() + x["b"].sum() - total,
            lambda x, total: [slope * x["a"][0] + x["b"][0] - cap, x["a"][1] - 9],
            (floor, None),
        )
        return jnp.hstack(jax.tree.leaves([solution.x, solution.objective, solution.multipliers]))

    data = jnp.array([2.0, 0.7, 1.5, 0.9, -2.0, 1.3, 2.0, 1.0, 0.1])
    steps = 1e-6 * jnp.eye(len(data))
    moved = jax.vmap(outputs)(jnp.concatenate([data + steps, data - steps]))
    expected = (moved[: len(data)] - moved[len(data) :]).T / 2e-6
    assert np.count_nonzero(moved[0, 6:] > 1e-9) >= 2  # A row and a bound are active.
    for jacobian in (jax.jacfwd, jax.jacrev):
        close(jacobian(outputs)(data), expected, atol=1e-7)


def test_second_derivatives():
    def nearest(normal):
        return project(jnp.array([1.0, 2.0]), equality=lambda x: normal @ x - 1).x[0]

    def exact(normal):
        return 1 - normal[0] * (normal[0] + 2 * normal[1] - 1) / (normal @ normal)

    normal = jnp.array([0.7, -1.2])
    close(jax.hessian(nearest)(normal), jax.hessian(exact)(normal), atol=1e-9)


def test_failed_members_leave_the_gradient_of_shared_data_alone():
    def loss(weights, points, totals):
        def one(point, total):
            return project(point, equality=lambda x: weights @ x - total, bounds=(0, 1))

        batch = jax.vmap(one)(points, totals)
        return batch.x[:, 0].sum(), batch.status

    points = jnp.array([[0.5, 0.5], [0.5, 0.5], [np.nan, 0.5], [0.5, 0.5]])
    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    slopes, status = gradient(jnp.ones(2), points, jnp.array([1.0, 3.0, 1.0, np.nan]))
    assert status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, *2 * [Status.NON_FINITE]]
    close(slopes[0], [-0.25, -0.25])
    close(slopes[1], [[0.5, -0.5], [0, 0], [0, 0], [0, 0]])
    close(slopes[2], [0.5, 0, 0, 0])


@pytest.mark.parametrize("solver", [None, jaxcon.PrimalDual()], ids=["polytope", "minimize"])
def test_smoothing_gives_the_derivative_of_a_barrier(solver):
    def clipped(point, limit):
        """Under a bound, then under a row in other units."""
        solution = project(
            point,
            inequality=lambda x: 100 * (x[3:] - limit),
            bounds=(None, jnp.where(jnp.arange(6) < 3, limit, jnp.inf)),
            smoothing=0.04,
            solver=solver,
        )
        return jnp.append(solution.x, solution.objective), solution.x

    point = jnp.array([-1.0, 1.1, 3.0, -1.0, 1.1, 3.0])
    (by_point, by_limit), x = jax.jacrev(clipped, (0, 1), has_aux=True)(point, 1.0)
    # The slope of the x that minimises ½(x − point)² − 0.04 log(1 − x).
    slope = (1 - (point - 1) / jnp.sqrt((point - 1) ** 2 + 0.16)) / 2
    close(x, jnp.minimum(point, 1), atol=1e-6)
    close(by_point, jnp.vstack([jnp.diag(slope), point - x]), atol=1e-6)
    close(by_limit, jnp.append(1 - slope, jnp.sum(x - point)), atol=1e-6)


def test_a_set_that_is_not_convex():
    def first(point, square):
        solution = project(point, equality=lambda x: x @ x - square)
        return solution.x[0], solution

    gradient = jax.vmap(jax.grad(first, has_aux=True), (None, 0))
    slopes, batch = gradient(jnp.array([0.3, 0.4]), jnp.array([1.0, -1.0]))
    assert batch.success.tolist() == [True, False]
    close(batch.x[0], [0.6, 0.8], atol=1e-6)
    close(slopes, [[1.28, -0.96], [0, 0]], atol=1e-6)


def test_a_batch_shares_its_factorisation_and_lowers_for_cuda(float32):
    def total(point, b):
        return project(point, (), lambda x: M[:2] @ x - b, lambda x: M[2] @ x, (-1, 1)).x.sum()

    layer, batch = jax.vmap(jax.grad(total)), (jnp.ones((77, 3)), jnp.ones((77, 2)))
    assert lowers_for_cuda_without_callbacks(layer, *batch)
    (svd,) = (
        line for line in jax.jit(layer).lower(*batch).as_text().split("\n") if "gesdd" in line
    )
    assert "77x" not in svd


def rollout(x):
    return jax.lax.scan(lambda state, u: (M @ state + u, state), jnp.ones(3), x)[0]


@jax.custom_jvp
def straight_through(x):
    return 0 * x


straight_through.defjvp(lambda primals, tangents: (0 * primals[0], tangents[0]))

AFFINE = {
    "products": lambda x, p: jnp.sin(p) * (M @ x) / p - jnp.einsum("i,i", p, x) + x**1,
    "moves": lambda x, p: jnp.r_[jnp.diff(x), x[::-1], jnp.roll(x, 1), jnp.tile(x, 2), x.mean()],
    "indices": lambda x, p: x.at[jnp.argmax(p)].add(x[0])[jnp.argsort(p)].cumsum(),
    "a mask": lambda x, p: jnp.where(p > 0, x, -jnp.stack([x, x])),
    "a solve": lambda x, p: jnp.linalg.solve(M + jnp.diag(p), x),
    "a convolution": lambda x, p: jnp.convolve(x, p),
    "a scan": lambda x, p: rollout(x),
}
NOT_AFFINE = {
    "a square": lambda x, p: x @ x,
    "a quotient": lambda x, p: p / x,
    "a distant kink": lambda x, p: jnp.minimum(x, 1e9),
    "a choice": lambda x, p: jnp.where(x > 1e9, 0, x),
    "rounding": lambda x, p: x.astype(int) + 0.0,
    "a sort": lambda x, p: jnp.sort(x),
    "a solve with x in the matrix": lambda x, p: jnp.linalg.solve(M + jnp.diag(x), p),
    "a stopped gradient": lambda x, p: jax.lax.stop_gradient(x),
    "another derivative": lambda x, p: straight_through(x),
}


@pytest.mark.parametrize("name", AFFINE | NOT_AFFINE)
def test_affine_rows_are_recognised(name):
    problem = jaxcon.Problem(lambda x, p: x[0], np.ones(3), (M[0],), (AFFINE | NOT_AFFINE)[name])
    assert is_affine(flatten(problem).rows.program) == (name in AFFINE)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (dict(point=None), "`point` holds no numbers"),
        (dict(equality=np.ones(2)), "`equality` must be a function"),
        (dict(bounds=(1, 0)), "`bounds` leave no value"),
        (dict(smoothing=-1.0), "`smoothing` must be"),
        (dict(smoothing=np.ones(2)), "`smoothing` must be"),
        (dict(failed_derivative="skip"), "`failed_derivative` must be"),
        (dict(max_steps=-1), "`max_steps` must be"),
        (dict(warm_start=np.ones(2)), "`warm_start` must be"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        project(**dict(point=np.ones(2)) | given)


def test_a_regulariser_cannot_be_smoothed():
    with pytest.raises(ValueError, match="`regularizer`"):
        jaxcon.minimize(jnp.sum, np.ones(2), regularizer=jaxcon.L1(2.0), smoothing=0.1)


def test_a_large_row_in_float32_fails_with_a_remedy_and_keeps_its_derivative(float32):
    def first(point, supply):
        solution = project(point, equality=lambda x: 3600 * jnp.sum(supply - x), bounds=(10, 250))
        return solution.x[0], solution

    points, supplies = np.random.default_rng(0).uniform(50, 150, (2, 8, 12)).astype(np.float32)
    gradients, solutions = jax.vmap(jax.grad(first, has_aux=True))(points, supplies)
    assert not solutions.success.all() and "divide it by its size" in solutions.message
    close(gradients, np.broadcast_to(np.eye(12)[0] - 1 / 12, (8, 12)), atol=1e-5)
