"""Ordinary functions, batches and meshes that a pass over the program could get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon import PrimalDual, Problem, minimize, project
from jaxcon._problem.flattening import _mend
from jaxcon._programs.passes.smoothing import RULES
from tests.problems import close, compilations, distance


def test_a_mean_of_a_scalar_keeps_the_members_apart():
    times, weights = np.linspace(0, 1, 5), np.linspace(1, 2, 5)

    def fit(data):
        def misfit(x):
            losses = jax.vmap(lambda t, y: jnp.mean((x[0] + x[1] * t - y) ** 2))(times, data)
            return weights @ losses + losses.sum() + jnp.mean((x[0] - data[0]) ** 2)

        return minimize(misfit, jnp.zeros(2))

    lines = np.array([[1.0, 2.0], [np.nan, 0.0], [-3.0, 0.5]])
    batch = jax.vmap(fit)(lines[:, :1] + lines[:, 1:] * times)
    assert batch.success.tolist() == [True, False, True]
    close(batch.x[::2], lines[::2], atol=1e-7)


def test_a_scatter_that_applies_a_function():
    solution = minimize(
        lambda x, d: distance(x, d.at[0].apply(jnp.exp)), np.zeros(3), (jnp.array([1.0, 2, 3]),)
    )
    assert solution.success
    close(solution.x, [np.e, 2, 3])


def test_a_guarded_power_in_a_band_and_in_a_new_closure():
    def guarded(targets):
        def objective(x):
            powers = jnp.where(x > 0, x, 0) ** 1.5
            return distance(x, targets) + powers.sum() + 100 * jnp.sum(jnp.diff(x) ** 2)

        return objective, -np.ones(30)

    targets = np.sin(3 * np.linspace(-1, 1, 30))
    found = PrimalDual().structure(Problem(*guarded(targets)))
    assert (found.storage, found.derivatives) == ("banded", "elements")
    solution = minimize(*guarded(targets))
    assert solution.success and solution.steps <= 5
    close(solution.objective, 10.728208, rtol=1e-7)
    with compilations() as seen:
        other = minimize(*guarded(targets - 9))
    assert other.success and not seen
    close(other.x.mean(), -9)


def test_a_pattern_follows_the_zeros_of_a_closed_over_matrix_and_is_checked_once():
    def nonzeros(matrix):
        problem = Problem(jnp.sum, np.ones(30), equality=lambda x: matrix @ jnp.sin(x))
        return PrimalDual(linear_solver="banded").structure(problem).nonzeros[0]

    matrix = np.eye(29, 30)
    assert nonzeros(matrix) == 29
    with compilations() as seen:
        assert nonzeros(2 * matrix) == 29
    matrix += np.eye(29, 30, 1)
    assert not seen and nonzeros(matrix) == 58


def test_a_wrong_rewrite_is_no_success(monkeypatch):
    def vanishing(width, a, right=RULES["abs"]):
        return right(width, a)._replace(value=a * 0)

    monkeypatch.setitem(RULES, "abs", vanishing)
    monkeypatch.setattr("jaxcon._problem.flattening._mend", _mend.__wrapped__)
    solution = minimize(lambda x: (x - 3) ** 2 + jnp.abs(x), 1.0)
    close(solution.x, 3)
    assert not solution.success and solution.objective == pytest.approx(3)


def nearest_in_disc(point):
    return minimize(lambda x: distance(x, point), jnp.zeros(2), inequality=lambda x: x @ x - 1).x


@pytest.mark.parametrize("axes", ["explicit", "manual"])
def test_a_mesh_of_one_device(axes):
    batch, rows = jax.vmap(nearest_in_disc), jax.P("d")
    with jax.set_mesh(jax.make_mesh((1,), ("d",))):
        function = batch if axes == "explicit" else jax.shard_map(batch, out_specs=rows)
        found = jax.jit(function)(jax.device_put(np.array([[3.0, 4.0], [0.0, -2.0]]), rows))
    close(found, [[0.6, 0.8], [0, -1]], atol=1e-6)


def chain(point):
    rows, solver = (lambda x: x[1:] - jnp.sin(x[:-1])), PrimalDual(linear_solver="banded")
    return minimize(lambda x: distance(x, point[0]), jnp.zeros(30), (), rows, solver=solver).x[:2]


def on_a_ball(point):
    return project(point, inequality=lambda x: x @ x - 1).x


@pytest.mark.parametrize("solve", [nearest_in_disc, chain, on_a_ball])
def test_an_empty_batch(solve):
    assert jax.jit(jax.vmap(solve))(np.zeros((0, 2))).shape == (0, 2)
