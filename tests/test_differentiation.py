import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from jaxcon import minimize
from tests.problems import HS71, close, distance, lowers_for_cuda_without_callbacks

BOTH_MODES = pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
P = jnp.array([2.0, -1.0])


def softmax_layer(p):
    def objective(x, p):
        return -p[:2] @ x + p[2] * jnp.sum(x * jnp.log(x))

    return minimize(objective, [0.5, 0.5], (p,), lambda x, p: x.sum() - 1, bounds=(0, None)).x


@BOTH_MODES
def test_on_a_simplex(jacobian):
    p = jnp.array([1.0, 0.3, 0.5])
    expected = jacobian(lambda p: jax.nn.softmax(p[:2] / p[2]))(p)
    close(jacobian(softmax_layer)(p), expected, atol=1e-6)


@BOTH_MODES
@pytest.mark.parametrize("copies", [1, 3])
def test_constraints_count_even_if_redundant(jacobian, copies):
    def solve(p):
        return minimize(distance, [0, 0], (p,), lambda x, p: [x.sum() - 1] * copies).x

    close(jacobian(solve)(P), [[0.5, -0.5], [-0.5, 0.5]], atol=1e-6)


@BOTH_MODES
def test_a_closure_counts_and_the_start_does_not(jacobian):
    close(jacobian(lambda y: minimize(lambda x: x @ x - x @ y, y).x)(P), np.eye(2) / 2, atol=1e-6)


@BOTH_MODES
def test_every_output_against_central_differences(jacobian):
    def outputs(p):
        s = minimize(**HS71 | {"args": (p[:2],), "bounds": (p[2], p[3])})
        return jnp.hstack([s.x, s.objective, *s.multipliers])

    p = jnp.array([40.0, 25.0, 1.0, 4.6])
    moved = jax.vmap(outputs)(jnp.concatenate([p + 1e-4 * jnp.eye(4), p - 1e-4 * jnp.eye(4)]))
    close(jacobian(outputs)(p), (moved[:4] - moved[4:]).T / 2e-4, atol=2e-4)


def test_second_derivatives_and_inactive_rows():
    def outputs(p):
        s = minimize(distance, [0.1, 0.1], (p,), inequality=lambda x, p: [x @ x - 1, x[0] - 7])
        return jnp.hstack([s.x, s.objective, s.multipliers.inequality[0]])

    def exact(p):
        radius = jnp.linalg.norm(p)
        return jnp.hstack([p / radius, (radius - 1) ** 2, radius - 1])

    close(jax.hessian(outputs)(P), jax.hessian(exact)(P), atol=1e-6)


def test_a_variable_held_off_its_bound_by_curvature_is_not_pinned():
    p = jnp.array([1.0, 0.3, 0.06])  # x[1] is 9e-6, and the barrier moves it by 1e-7.
    expected = jax.jacfwd(lambda p: jax.nn.softmax(p[:2] / p[2]))(p)
    close(jax.jacfwd(softmax_layer)(p), expected, rtol=0.02)


def test_a_weakly_active_bound_gives_a_one_sided_value():
    slope = jax.grad(lambda p: minimize(distance, 1.0, (p,), bounds=(0, None)).x)(0.0)
    assert min(abs(slope), abs(slope - 1)) < 1e-6


def test_a_flat_direction_spoils_nothing_else():
    close(jax.grad(lambda u: minimize(lambda v: -v[0], [0, 0], bounds=(-1, u)).x[0])(1.0), 1)


@pytest.mark.parametrize("failed", ["nan", "zero"])
def test_failed_members(failed):
    def loss(weight, radii):
        def one(squared_radius):
            solution = minimize(
                lambda x: weight * x.sum() + x @ x,
                [0.1, 0.2],
                inequality=lambda x: x @ x - squared_radius,
                failed_derivative=failed,
            )
            return solution.x[0]

        return jax.vmap(one)(radii).sum()

    shared, own = jax.grad(loss, (0, 1))(1.0, jnp.array([4.0, -1.0, np.nan, 0.125]))
    bad = np.nan if failed == "nan" else 0
    close(own, [0, bad, bad, -1], atol=1e-6)
    close(shared, -0.5 + bad, atol=1e-6)


@BOTH_MODES
def test_a_regulariser_acts_on_its_support(jacobian):
    def outputs(q):
        s = minimize(
            distance, jnp.zeros(3), (q[:3],), bounds=(None, 2), regularizer=jaxcon.L1(q[3])
        )
        return jnp.hstack([s.x, s.objective, s.multipliers.upper[2]])

    def exact(q):
        x = jnp.minimum(jnp.sign(q[:3]) * jnp.maximum(jnp.abs(q[:3]) - q[3] / 2, 0), 2)
        return jnp.hstack([x, distance(x, q[:3]) + q[3] * jnp.abs(x).sum(), 2 * (q[2] - 2) - q[3]])

    q = jnp.array([-1.5, 0.2, 4.0, 1.0])
    close(jacobian(outputs)(q), jacobian(exact)(q), atol=1e-5)


def test_float32(float32):
    p = jnp.array([1.0, 0.3, 0.5])
    expected = jax.jacrev(lambda p: jax.nn.softmax(p[:2] / p[2]))(p)
    close(jax.jacrev(softmax_layer)(p), expected, atol=1e-3)


def test_a_batch_of_gradients_lowers_for_cuda():
    gradient = jax.vmap(jax.grad(lambda p: minimize(**HS71 | {"args": (p,)}).x[1]))
    assert lowers_for_cuda_without_callbacks(gradient, jnp.ones((300, 2)))


@BOTH_MODES
def test_a_singular_solution_has_no_derivative_where_it_would_be_infinite(jacobian):
    def flat(p):
        return minimize(lambda x: x[0] ** 4 - p[0] * x[0] + (x[1] - p[1]) ** 2, [1.0, 1.0]).x

    def without_multipliers(p):
        return minimize(jnp.sum, [1.0, 1.0], inequality=lambda x: x @ x - p).x

    assert jnp.isnan(jacobian(lambda p: flat([p, 2.0])[0])(0.0))
    close(jacobian(lambda p: flat([0.0, p])[1])(2.0), 1, atol=1e-6)
    assert jnp.isnan(jacobian(without_multipliers)(0.0)).all()
