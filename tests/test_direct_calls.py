"""A call outside `jit` is interpreted at first, and compiled once that pays."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from jaxcon import minimize
from jaxcon._programs import compilation
from jaxcon._programs.interpreter import routines, sequence
from jaxcon._programs.operations import equations, primitives
from tests.problems import HS71, HS71_X, close, compilations, distance, nearest_on_sphere

POINTS = np.array([[2.0, 1.0, 2.0], [0.0, 1.2, 0.9]])


@pytest.fixture
def compiled_parts(monkeypatch):
    """The traces of what the interpreter compiles, from a start with nothing counted."""
    traces = []

    def noting_jit(function):
        def run(*arrays):
            traces.append(jitted.trace(*arrays).jaxpr.jaxpr)
            return jitted(*arrays)

        jitted = jax.jit(function)
        return run

    monkeypatch.setattr(routines, "outermost_jit", noting_jit)
    monkeypatch.setattr(compilation, "outermost_jit", noting_jit)
    monkeypatch.setattr(compilation, "_executables", {})
    return traces


@pytest.fixture
def cheap_compiler(monkeypatch):
    monkeypatch.setattr(sequence, "_COMPILED_OPERATION", 1e4)


def test_first_answers_compile_nothing():
    with compilations() as seen:
        close(minimize(**HS71).x, HS71_X, atol=1e-6)
        close(minimize(lambda x: jnp.abs(x - POINTS[0]).sum(), np.zeros(3)).x, POINTS[0], atol=1e-6)
        close(jaxcon.find_feasible(np.ones(1), equality=lambda x: x**2 - 2).x, 2**0.5)
    assert not seen


FRONTS = {
    "minimize": lambda **how: minimize(lambda x: (x - 1.5) ** 2, 0.0, **how),
    "project": lambda **how: jaxcon.project(2.0, bounds=(0, 1.5), **how),
    "find_feasible": lambda **how: jaxcon.find_feasible(1.0, equality=lambda x: x - 1.5, **how),
    "scipy": lambda **how: jaxcon.scipy.minimize(lambda x: (x - 1.5) ** 2, 0.0, options=how),
}


@pytest.mark.parametrize("front", FRONTS)
def test_every_front_can_be_forced_either_way(front, compiled_parts):
    close(FRONTS[front](compile=False).x, 1.5)
    assert not compiled_parts
    close(FRONTS[front](compile=True).x, 1.5)
    assert any("while" in primitives(part) for part in compiled_parts)
    with pytest.raises(ValueError, match="`compile` must be one of 'auto', True, False"):
        FRONTS[front](compile="never")


def slow_solve(**options):
    valley = lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    return minimize(valley, np.array([-1.2, 1]), solver=jaxcon.ADSwitch.paper(1e-300), **options)


def test_a_long_solve_is_compiled_on_the_way_at_the_same_step_each_time(compiled_parts):
    interpreted = slow_solve(max_steps=3000, compile=False)
    assert not compiled_parts
    first = slow_solve(max_steps=3000)
    assert compiled_parts and first.steps == 3000
    compilation._executables.clear()
    assert np.array_equal(slow_solve(max_steps=3000).x, first.x)
    close(first.x, interpreted.x, rtol=1e-6)


@pytest.mark.usefixtures("cheap_compiler")
def test_a_program_that_is_called_again_and_again_is_compiled(compiled_parts):
    counts = []
    for point in np.random.default_rng(0).normal(size=(25, 3)):
        close(minimize(**nearest_on_sphere(point)).x, point / np.linalg.norm(point), atol=1e-7)
        counts.append(len(compiled_parts))
    assert counts[0] == 0 and counts[-1] > counts[-2]


@pytest.mark.parametrize("seconds", [0.5, 4.0], ids=["early", "late"])
def test_ctrl_c_stops_a_solve(seconds):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job may ignore it.
    threading.Timer(seconds, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        slow_solve(max_steps=2**31 - 3)
    signal.signal(signal.SIGINT, earlier)
    assert minimize(**HS71).success


@pytest.mark.usefixtures("cheap_compiler")
def test_progress_needs_no_callback_even_once_compiled(compiled_parts, capsys):
    assert slow_solve(max_steps=500, progress=True).steps == 500
    assert "500/500" in capsys.readouterr().err and compiled_parts
    assert not any("callback" in name for part in compiled_parts for name in primitives(part))


def nearest(p, **options):
    return minimize(**nearest_on_sphere(p), history=True, max_steps=30, **options).x


def unit(p):
    return p / jnp.linalg.norm(p)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.vmap(jax.jacrev(f))(POINTS),
        lambda f: jax.grad(lambda points: jax.vmap(f, 1)(points)[:, 0].sum())(POINTS.T),
        lambda f: jax.jacfwd(f)(POINTS[0]),
        lambda f: jax.hessian(lambda p: f(p)[0])(POINTS[0]),
        lambda f: jax.grad(lambda p: jax.jvp(f, (p,), (POINTS[1],))[1][0])(POINTS[0]),
        lambda f: jax.vmap(jax.vmap(f))(POINTS[None]),
        lambda f: jax.jit(jax.vjp(f, POINTS[0])[1])(POINTS[1])[0],
    ],
    ids=[
        "vmap of grad",
        "grad of vmap",
        "jacfwd",
        "hessian",
        "grad of jvp",
        "nested",
        "jitted vjp",
    ],
)
def test_transformations_outside_jit(transform):
    close(transform(nearest), jax.jit(lambda: transform(unit))(), atol=1e-6)


def test_data_that_a_batch_shares_are_not_copied_for_each_member():
    data = np.random.default_rng(0).normal(size=(1001, 2))
    fit = lambda scale: minimize(lambda x: jnp.sum((data @ x - scale) ** 2), np.zeros(2)).x[0]
    solved, pull_back = jax.vjp(jax.vmap(fit), np.arange(1.0, 8))
    assert (7, 1001, 2) not in [np.shape(leaf) for leaf in jax.tree.leaves(pull_back)]
    close(pull_back(np.ones(7))[0], np.full(7, solved[0]), rtol=1e-6)


def test_a_result_is_no_view_of_what_the_caller_holds():
    start = np.array([1.0, 2.0])
    solution = minimize(distance, start, (start.copy(),))
    start[:] = 0
    close(solution.x, [1, 2])


def test_what_the_table_lacks_goes_to_xla():
    def objective(x):
        noise = jax.random.normal(jax.random.key(0), (3,), jnp.float32).astype(jnp.bfloat16)
        spread = jnp.linalg.eigvalsh(jnp.diag(x) + 1)[-1]
        return distance(x, noise.astype(x.dtype)) + spread + jax.scipy.special.gammaln(x[0] + 9)

    solution = minimize(objective, np.arange(3.0), compile=False)
    assert solution.success and np.abs(jax.jit(jax.grad(objective))(solution.x)).max() < 1e-6


@pytest.mark.parametrize("guard", [lambda x: x, lambda x: jnp.clip(x, -1e3, 1e3)], ids=["", "clip"])
def test_a_function_is_traced_once_and_its_hessian_appears_once(guard):
    traces = []

    def objective(x):
        traces.append(x)
        return jnp.cosh(guard(x)).sum()

    program = jax.make_jaxpr(lambda x: minimize(objective, x).x)(np.ones(7)).jaxpr
    calls = [e for e in equations(program) if e.params.get("name") == "function"]
    # Its forward and its backward pass give a row for each of the seven directions.
    wide = [e for e in calls if any(result.aval.shape == (7, 7) for result in e.outvars)]
    assert len(traces) == 1 and len(wide) == 2
