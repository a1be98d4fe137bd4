"""`batched`, and solutions that leave the process."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from tests.problems import close

POINTS = np.random.default_rng(0).normal(size=(21, 3)) + 2


def nearest(point, radius=1.0):
    ball = jaxcon.between(None, lambda x: x @ x, radius**2)
    return jaxcon.minimize(lambda x: jnp.sum((x - point) ** 2), jnp.zeros(3), inequality=ball)


def exact(points, radius=1.0):
    return radius * points / jnp.linalg.norm(points, axis=-1, keepdims=True)


@pytest.mark.parametrize("float64", ["in a context"], indirect=True)
def test_any_length_takes_one_trace(float64):
    traces = []
    run = jaxcon.batched(lambda *a: traces.append(a) or nearest(*a), (0, None), part_size=8)
    for count, radius in ((21, 1.0), (3, 0.5), (8, 0.7)):
        found = run(POINTS[:count], radius)
        assert found.success.shape == (count,) and found.x.dtype == np.float64
        close(found.x, exact(POINTS[:count], radius), atol=1e-7)
    assert len(traces) == 1 and "8 of 8 succeeded" in found.message


def test_under_jit_and_grad():
    run = jaxcon.batched(exact)
    close(jax.jit(run)(POINTS), exact(POINTS), atol=1e-12)
    wanted = jax.grad(lambda points: exact(points).sum())(POINTS)
    close(jax.grad(lambda points: run(points).sum())(POINTS), wanted, atol=1e-12)


def test_it_maps_as_vmap_does(capsys):
    def function(given, key, scale):
        return {"sum": given["a"].sum() * scale + given["b"], "key": jax.random.split(key)[0]}

    inputs = {"a": POINTS.T, "b": np.arange(2)}, jax.random.split(jax.random.key(0), 21), 2
    axes = {"a": -1, "b": None}, 0, None
    found = jaxcon.batched(function, axes, part_size=4, progress=True)(*inputs)
    wanted = jax.vmap(function, axes)(*inputs)
    close(found["sum"], wanted["sum"])
    assert jnp.all(found["key"] == wanted["key"]) and "6/6" in capsys.readouterr().err
    assert jaxcon.batched(jnp.sum)(np.zeros((0, 2))).shape == (0,)
    with pytest.raises(ValueError, match="inconsistent sizes"):
        jaxcon.batched(jnp.add)(np.zeros(2), np.zeros(3))
    with pytest.raises(ValueError, match="part_size"):
        jaxcon.batched(jnp.add, part_size=0)


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="signals")
def test_an_interrupt_stops_it(request):
    # A process in the background ignores the signal.
    seen, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def note(index):
        seen.append(index)
        if index == 50:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        jaxcon.batched(lambda i: jax.debug.callback(note, i) or i, part_size=1)(np.arange(9000))
    assert len(seen) < 9000


def test_a_warm_started_solve_can_be_exported():
    pytest.importorskip("flatbuffers")

    def fitted(y, earlier=None):
        rows = jaxcon.between(0, jnp.sum, 1)
        return jaxcon.least_squares(
            lambda p: p - y, jnp.zeros(3), (), None, rows, warm_start=earlier
        )

    first = fitted(POINTS[0])
    stored = jax.export.export(jax.jit(fitted))(POINTS[1], first).serialize()
    found = jax.export.deserialize(stored).call(POINTS[1], first)
    assert type(found) is type(first) and found.success
    close(found.x, POINTS[1] + (1 - POINTS[1].sum()) / 3, atol=1e-6)


def test_programs_for_a_gpu_hold_no_square_of_the_data_and_no_rough_product(float32):
    @jax.custom_vjp
    def mixed(x):
        return x

    mixed.defvjp(lambda x: (x, None), lambda _, pull: (pull @ jnp.eye(len(pull)),))
    times = np.linspace(0, 1, 1000, dtype="f4")

    def fit(y):
        return jaxcon.least_squares(lambda p: p[0] * jnp.exp(-mixed(p)[1] * times) - y, [1, 1])

    with jaxcon.target_platform("gpu"):
        traced = jax.jit(jax.vmap(fit)).trace(np.ones((7, 1000), "f4"))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "1000x1000" not in text and products and all("HIGHEST" in line for line in products)
