import doctest

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

import jaxcon
from jaxcon import optim, per_example
from tests.problems import close, flax_nnx, lowers_for_cuda_without_callbacks, scan

pytestmark = pytest.mark.usefixtures("float32")


def fit(tx, params, steps, draw=lambda key: None):
    arrays, rest = eqx.partition(params, eqx.is_array)

    def step(carry, key):
        params = eqx.combine(carry[0], rest)
        updates, state = tx.update(None, carry[1], params, constraint_args=draw(key))
        return (eqx.filter(eqx.apply_updates(params, updates), eqx.is_array), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    arrays, state = scan(step, (arrays, tx.init(params)), keys)[0]
    return eqx.combine(arrays, rest), optim.diagnostics(state)


def test_nonnegative_least_squares_in_any_units():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(400, 8)) * np.logspace(0, -1.5, 8)
    targets = matrix @ random.normal(0, 3, 8) + random.normal(size=400)
    best = lsq_linear(matrix, targets, (0, np.inf), method="bvls").x
    forces = 2 * matrix.T @ (matrix @ best - targets)

    @jax.jit
    def solve(residual_unit, row_unit):
        def residual(w):
            return residual_unit * (matrix @ w - targets)

        return fit(optim.gauss_newton(residual, None, lambda w: -row_unit * w), jnp.zeros(8), 300)

    for units in ((1.0, 1.0), (1e-5, 1e3), (1e4, 1e-4)):
        w, report = solve(*units)
        close(w, best, atol=1e-3 * best.max())
        found = report.multipliers.inequality * units[1] / units[0] ** 2
        close(found, forces, atol=1e-2 * forces.max())


@pytest.mark.parametrize(("x64", "error"), [(False, 1e-4), (True, 1e-5)])
def test_a_boundary_value_problem_on_fresh_points_with_an_equinox_model(x64, error):
    def equation(u, t):
        return jax.grad(jax.grad(u))(t) + 9 * jnp.sin(3 * t)

    def draw(key):
        return jax.random.uniform(key, (32,))

    with jax.enable_x64(x64):
        model = eqx.nn.MLP("scalar", "scalar", 12, 2, jnp.tanh, key=jax.random.key(0))
        ends = {"start": lambda u, _: u(0.0), "end": lambda u, _: u(1.0) - np.sin(3)}
        tx = optim.gauss_newton(per_example(equation), ends, args=draw(jax.random.key(1)))
        model, report = fit(tx, model, 300, draw)
        times = jnp.linspace(0, 1, 50)
        close(jax.vmap(model)(times), jnp.sin(3 * times), atol=error)
    assert set(report.multipliers.equality) == {"start", "end"} and report.skipped == 0


def test_flax_nnx_with_a_cap_at_each_sample():
    nnx = flax_nnx()
    graph, params = nnx.split(nnx.Linear(1, 1, rngs=nnx.Rngs(0)))
    points = jnp.linspace(-1, 1, 5)[:, None]

    def line(params, point):
        return nnx.merge(graph, params)(point)

    tx = optim.gauss_newton(
        per_example(lambda params, point: line(params, point) - 2 * point, points),
        inequality=per_example(lambda params, point: line(params, point) - 1, points),
    )
    params, report = fit(tx, params, 200)
    close(line(params, points)[:, 0], 4 / 3 * points[:, 0] - 1 / 3, atol=1e-4)
    assert report.violation < 1e-5
    assert lowers_for_cuda_without_callbacks(tx.update, None, tx.init(params), params)


def test_strong_curvature_and_the_edge_of_the_domain():
    far = optim.gauss_newton(lambda w: w - jnp.array([300, 400]), lambda w: w @ w - 1)
    close(fit(far, jnp.array([1.0, 0.0]), 400)[0], [0.6, 0.8], atol=1e-3)
    logarithm = optim.gauss_newton(lambda w: jnp.log(w / 1e-3))
    w, report = fit(logarithm, jnp.ones(1), 400)
    close(w, 1e-3, rtol=1e-3)
    assert report.skipped == 0


def test_bad_input_names_its_cause():
    with pytest.raises(TypeError, match="`residual` must be a function"):
        optim.gauss_newton(None)
    with pytest.raises(ValueError, match="`residual` returned no rows"):
        optim.gauss_newton(lambda w: w[:0]).init(jnp.ones(2))
    with pytest.raises(TypeError, match="`residual` returned booleans"):
        optim.gauss_newton(lambda w: w > 0).init(jnp.ones(2))


@pytest.mark.parametrize("function", [per_example, optim.gauss_newton])
def test_docstring_examples(function):
    names = {"jax": jax, "jaxcon": jaxcon, "jnp": jnp, "optax": optax}
    example = doctest.DocTestParser().get_doctest(function.__doc__, names, "", None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0 < len(example.examples)


def test_an_empty_batch_is_skipped():
    tx = optim.gauss_newton(lambda w, x: x @ w - 1, lambda w, x: w.sum(), args=(jnp.eye(2),))
    w = jnp.ones(2)
    updates, state = tx.update(None, tx.init(w), w, constraint_args=(jnp.zeros((0, 2)),))
    assert not updates.any() and optim.diagnostics(state).skipped == 1


def wave(params, t):
    first, shift, last = params["net"]
    return jnp.tanh(t * first + shift) @ last


def inverse_problem(unit, bounds=None):
    """u″ = k u with data of exp(−t), and u′(0) = C, with k and C in this unit."""
    times = jnp.linspace(0, 1, 8)

    def equation(params, t):
        curvature = jax.grad(jax.grad(wave, 1), 1)(params, t)
        return curvature - params["k"] / unit * wave(params, t)

    residual = [
        per_example(equation, jnp.linspace(0, 1, 32)),
        per_example(lambda params, t: wave(params, t) - jnp.exp(-t), times),
    ]
    tx = optim.gauss_newton(
        residual, lambda p: jax.grad(wave, 1)(p, 0.0) - p["C"] / unit, bounds=bounds
    )
    first = 0.1 * jnp.minimum(unit, 1)
    net = jax.random.normal(jax.random.key(0), (3, 16))
    return fit(tx, {"net": net, "k": first, "C": first}, 500)


def test_unknowns_of_any_size_beside_a_network():
    solve = jax.jit(inverse_problem)
    for unit in (1e-6, 1.0, 1e4, 1e8):
        params, report = solve(unit)
        close([params["k"] / unit, params["C"] / unit], [1, -1], atol=0.01)
        assert report.skipped == 0


def test_bounds_on_an_unknown():
    upper = {"net": np.inf, "k": 5e3, "C": np.inf}
    params, report = inverse_problem(1e4, (None, upper))
    assert 4990 < params["k"] <= 5e3 and report.violation < 1e-4
    close(wave(params, 0.5), np.exp(-0.5), atol=0.03)


def test_bounds_agree_with_scipy():
    lower, upper = np.r_[-np.inf, -np.ones(11)], np.linspace(0.1, 2, 12)

    @jax.jit
    def solve(matrix, targets):
        tx = optim.gauss_newton(lambda w: matrix @ w - targets, bounds=(lower, upper))
        return fit(tx, jnp.full(12, 3.0), 300)[0]

    random = np.random.default_rng(0)
    for _ in range(4):
        matrix = random.normal(size=(40, 12)) + random.normal(size=(40, 1))
        targets = matrix @ random.normal(0, 2, 12) + random.normal(size=40)
        w = solve(matrix, targets)
        close(w, lsq_linear(matrix, targets, (lower, upper), method="bvls").x, atol=2e-3)
        assert np.all(w >= lower) and np.all(w <= np.float32(upper))


def test_a_bfloat16_convolution():
    def model(kernel, x):
        return jax.lax.conv(x, kernel, (1,), "SAME")

    x = jax.random.normal(jax.random.key(0), (8, 2, 10), jnp.bfloat16)
    truth = jax.random.normal(jax.random.key(1), (2, 2, 3), jnp.bfloat16)
    tx = optim.gauss_newton(lambda w, x, y: model(w, x) - y, args=(x, model(truth, x)))
    found, report = fit(tx, jnp.zeros_like(truth), 150)
    assert found.dtype == jnp.bfloat16 and report.skipped == 0
    close(np.float32(found), np.float32(truth), atol=0.06)
