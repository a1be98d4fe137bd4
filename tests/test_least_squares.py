"""Fits, and the uncertainty of their parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcon
from benchmarks.fits import measures as fits
from benchmarks.fits import nist
from jaxcon import PrimalDual, Status, least_squares
from tests.problems import close, lowers_for_cuda_without_callbacks

TIMES = np.linspace(0, 4, 20)
NOISE = 0.1 * np.random.default_rng(0).normal(size=20)
DESIGN, LINE = np.c_[TIMES, np.ones(20)], 2 * TIMES + 1 + NOISE


def line(p, y=LINE):
    return DESIGN @ p - y


@pytest.mark.parametrize("name", ["MGH09", "MGH10", "MGH17", "BoxBOD", "Misra1a", "Lanczos2"])
def test_certified_fits_from_both_starts(name):
    dataset = nist.load(name)
    for start in dataset.starts:
        fit = least_squares(dataset.residual, start)
        assert fit.success, fit.message
        close(fit.x, dataset.certified, rtol=1e-5)
        close(fit.standard_errors, dataset.deviations, rtol=1e-3)
    assert fit.steps < 30


@pytest.mark.parametrize(
    "solver", [PrimalDual(), PrimalDual(hessian="bfgs")], ids=["exact", "bfgs"]
)
def test_a_large_residual_is_quick(solver):
    """Brown and Dennis's function, on which Gauss-Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def residual(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = least_squares(residual, [25, 5, -5, -1], solver=solver)
    assert fit.success and fit.steps < 30
    close(2 * fit.objective, 85822.2016, rtol=1e-8)


def test_a_saddle_that_gauss_newton_cannot_see_is_left():
    fit = least_squares(lambda x: [x[0] - 1, x[1], 1 - 2 * x[1] ** 2], [0, 0])
    assert fit.success
    close(np.abs(fit.x), [1, (3 / 8) ** 0.5], rtol=1e-6)


def test_every_kind_of_constraint():
    fit = least_squares(
        lambda x: [x[0] - x[1], (x[0] + x[1] - 10) / 3, x[2] - 5, x[3]],
        [-5, 5, 0, 0],
        equality=lambda x: x[3] ** 3 - 1,
        inequality=lambda x: x[:3] @ x[:3] - 48,
        bounds=(-4.5, np.array([4.5, 4.5, 5, 9])),
    )
    assert fit.success and fit.steps < 40
    close(2 * fit.objective, 1.9535288567, rtol=1e-7)  # Hock and Schittkowski's 65, and 1.


def test_weights_and_a_mask_give_the_textbook_covariance():
    weights, y = 1 / (0.1 + TIMES), np.where(np.arange(20) % 7, LINE, np.nan)
    kept = ~np.isnan(y)
    design = DESIGN[kept] * np.sqrt(weights[kept, None])
    x, (squares,), *_ = np.linalg.lstsq(design, y[kept] * np.sqrt(weights[kept]))
    for known, variance in ((True, 1), (False, squares / (kept.sum() - 2))):
        fit = least_squares(
            line, [0, 0], y, weights=weights + 0 * y, mask=kept, known_variance=known
        )
        close(fit.x, x)
        close(fit.covariance, variance * np.linalg.inv(design.T @ design))
    close(fit.residual, DESIGN @ x - y, atol=1e-9)
    close(fit.objective, squares / 2)
    assert least_squares(line, [0, 0], y).status == Status.NON_FINITE


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    y = LINE + 9 * (np.arange(20) == 3)
    fit = least_squares(line, [1, 1], y, loss=loss, loss_scale=0.3)
    theirs = scipy.optimize.least_squares(line, fit.x + 0.01, args=[y], loss=loss, f_scale=0.3)
    close(fit.x, theirs.x, rtol=1e-4)
    close(fit.objective, theirs.cost, rtol=1e-7)
    close(fit.standard_errors, least_squares(line, [1, 1]).standard_errors, rtol=0.6)


def test_the_covariance_keeps_to_the_active_constraints():
    def errors(**constraints):
        return least_squares(line, [1, 3], known_variance=True, **constraints).standard_errors

    free, slope_alone = (
        np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN))),
        1 / np.linalg.norm(TIMES),
    )
    close(errors(bounds=(np.array([0, 2]), None)), [slope_alone, 0])
    close(errors(bounds=(np.array([0, 0]), None)), free)
    close(errors(inequality=lambda p: p.sum() - 2), [1 / np.linalg.norm(TIMES - 1)] * 2)
    close(errors(inequality=lambda p: p.sum() - 9), free)


def test_a_parameter_that_is_not_determined_is_named():
    def residual(p):
        return p["a"] * p["b"] * TIMES + p["c"] - LINE

    fit = least_squares(residual, {"a": 1, "b": 1e4, "c": 0})
    assert fit.success and fit.standard_errors["a"] == fit.standard_errors["b"] == np.inf
    close(fit.standard_errors["c"], least_squares(line, [0, 0]).standard_errors[1], rtol=1e-6)
    assert "do not determine x['a'], x['b']" in fit.message
    assert np.isinf(least_squares(lambda p: p - 1, [0, 0]).standard_errors).all()
    assert np.isnan(least_squares(line, [0, 0], max_steps=0).covariance).all()


def test_intervals_cover_the_truth_under_an_equality():
    found = fits.coverage("an equality")
    assert found["success"] == 1 and np.all(np.abs(found["covered"] - 0.95) < 0.02)


def test_stages_keep_their_structure():
    y = np.sin(np.arange(200) / 9) + 0.01 * np.random.default_rng(0).normal(size=200)

    def residual(z):
        return {"data": z["x"] - y, "law": 100 * (jnp.diff(z["x"], 2) + z["k"] * z["x"][1:-1])}

    fit = least_squares(residual, {"x": y, "k": 0.1}, solver=PrimalDual(linear_solver="banded"))
    assert fit.success and fit.steps < 15 and fit.residual["law"].shape == (198,)
    assert abs(fit.x["k"] - 2 + 2 * np.cos(1 / 9)) < 4 * fit.standard_errors["k"] < 1e-3


def test_complex_variables_and_residuals():
    wave = np.exp(1j * TIMES)
    y = (2 + 1j) * wave + NOISE
    fit = least_squares(lambda z: z * wave - y, 1j)
    close(fit.x, np.mean(y / wave))
    close(fit.standard_errors.imag, (2 * fit.objective / 38 / 20) ** 0.5)


def test_a_loop_and_a_kink_in_the_residual():
    def decayed(p):
        step = lambda carry: (carry[0] + 1, carry[1] * jnp.exp(-p[1] * TIMES / 3))
        return jax.lax.while_loop(lambda c: c[0] < 3, step, (0, p[0] + 0 * TIMES))[1]

    fit = least_squares(lambda p: decayed(p) - np.exp(-TIMES), [2, 2])
    assert "`residual` by forward mode" in fit.derivatives
    close(fit.x, 1)
    fit = least_squares(lambda x: [jnp.abs(x - 1) + 1, x], 3.0)
    assert fit.success
    close(fit.x, 1, rtol=1e-6)


def test_jit_vmap_and_derivatives():
    def fitted(y, weight):
        residual = lambda p: (jnp.exp(p) - y, {"level": jnp.exp(p)})
        fit = least_squares(residual, 0.0, weights=jnp.array([1, weight]), has_aux=True)
        return fit.aux["level"], fit

    batch = jax.vmap(jax.grad(fitted, (0, 1), has_aux=True), (0, None))
    data = np.array([[1.0, 3.0], [np.nan, 1.0], [4.0, 8.0]])
    with jax.numpy_dtype_promotion("strict"):
        (by_data, by_weight), fit = jax.jit(batch)(data, 3.0)
    assert fit.success.tolist() == [True, False, True]
    close(by_data[::2], [[0.25, 0.75]] * 2)
    close(by_weight[::2], [2 / 16, 4 / 16])
    assert np.isnan(
        jax.grad(lambda y: least_squares(line, [0, 0], y).standard_errors[0])(LINE)
    ).all()
    assert lowers_for_cuda_without_callbacks(batch, data, 3.0)


def test_peaks_stay_in_their_basin(float32):
    """From the usual guess, some of these start where the Hessian is indefinite or nearly so."""
    family = fits.FAMILIES["peak"]
    data, bounds = family.data(4096), (np.array(family.lower), None)
    data = data[np.argsort(np.abs(data.argmax(axis=1) - 31.5))[-600:]]

    def both(y):
        residual = lambda p: family.model(jnp, np.float32(np.linspace(-3, 3, 64)), *p) - y
        start = jnp.array(family.guess(y))
        plain = jaxcon.minimize(lambda p: jnp.sum(residual(p) ** 2) / 2, start, bounds=bounds)
        return least_squares(residual, start, bounds=bounds, covariance=False), plain

    fit, plain = jax.vmap(both)(data)
    assert fit.success.all() and plain.success.all() and np.abs(fit.x[:, 1]).max() < 0.6
    close(plain.objective, fit.objective, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"loss": "hinge"}, "`loss` must be one of"),
        ({"loss_scale": 0}, "`loss_scale` must be"),
        ({"weights": -1}, "`weights` must be finite"),
        ({"weights": np.ones(3)}, "`weights` has shape"),
        ({"has_aux": True}, "must return a pair"),
        ({"residual": lambda p: p[:0]}, "returned no numbers"),
        ({"residual": 3}, "`residual` must be a function"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        least_squares(**{"residual": line, "x0": [0, 0]} | options)


@pytest.mark.parametrize("module", [np, jnp], ids=["on the host", "traced"])
def test_scipy_scripts_get_scipys_answers(module):
    y = 2.5 * np.exp(-1.3 * TIMES) + 0.5 + NOISE

    def model(t, a, b, c):
        return a * module.exp(-b * t) + c

    for options in ({}, {"sigma": 0.1 + TIMES, "bounds": (0, [9, 1, 9]), "absolute_sigma": True}):
        ours = jaxcon.scipy.curve_fit(model, TIMES, y, **options)
        theirs = scipy.optimize.curve_fit(model, TIMES, y, **options)
        close(ours[0], theirs[0], rtol=1e-4)
        close(ours[1], theirs[1], rtol=1e-3)

    def residual(p):
        return model(TIMES, *p) - y

    options = {"loss": "soft_l1", "f_scale": 0.1, "bounds": (0, [9, 1, 9])}
    ours = jaxcon.scipy.least_squares(residual, [1, 0.5, 1], **options)
    theirs = scipy.optimize.least_squares(residual, [1, 0.5, 1], ftol=1e-14, **options)
    assert ours.success and ours.active_mask.tolist() == [0, 1, 0]
    for name in ("x", "cost", "fun", "jac", "grad"):
        close(ours[name], theirs[name], atol=1e-5)
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        jaxcon.scipy.curve_fit(model, TIMES, y, maxfev=2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_parameter_that_a_bound_has_cut_off_is_not_taken_as_fixed(dtype):
    """Two binding sites that share a capacity, fitted to data with one."""
    c = np.logspace(-2, 2, 30, dtype=dtype)
    site = lambda q, k: q * k * c / (1 + k * c)
    wiggle = dtype(0.02 * np.sin(7.0 * np.arange(30)))
    y = site(2.5, 1.3) - c / 1000 + wiggle
    both = least_squares(
        lambda p: site(p[0], p[1]) + site(p[2], p[3]) - y,
        dtype([1, 3, 1, 1]),
        equality=lambda p: p[0] + p[2] - 3,
        bounds=(0, None),
    )
    q, k = least_squares(lambda p: site(*p) - y, dtype([1, 1])).standard_errors
    close(both.standard_errors, [q, k, q, 0], rtol=1e-2)

    blank = lambda p: p["height"] * jnp.exp(-p["rate"] * c) + 0.1 + wiggle
    fit = least_squares(blank, {"height": dtype(1), "rate": dtype(1)}, bounds=(0, 5))
    assert fit.standard_errors == {"height": 0, "rate": np.inf}
    assert "determine x['rate']" in fit.message and "± inf" in str(fit).splitlines()[-1]


def test_a_failed_fit_points_to_missing_data():
    y = np.array([1.0, np.nan, 3.0])
    message = least_squares(lambda p: p * np.arange(3) - y, 1.0).message
    assert "residual[1]" in message and "`mask`" in message
    assert "shape (3, 3)" in least_squares(lambda p: jnp.exp(p) - np.eye(3), 9, max_steps=1).message
