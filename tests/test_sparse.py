"""The sparse path agrees with the dense one."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcon
from jaxcon import ADSwitch, PrimalDual, minimize
from jaxcon._linalg import host_ldl
from jaxcon._linalg.matrix import Pattern, Sparse
from jaxcon._linalg.sparse_kkt import SparseSystem
from jaxcon._problem.flattening import flatten
from jaxcon._problem.storage import choose_storage
from jaxcon._programs.structure.colouring import Compression
from tests.problems import close, lowers_for_cuda_without_callbacks

N = 12


def objective(x, p):
    return jnp.sum((x - p[0]) ** 2) + 0.1 * jnp.sum(jnp.diff(x) ** 4 + x[0] ** 2 * x[1:] ** 2)


def chain(x, p):
    return x[1::2] - jnp.sin(x[:-1:2]) * p[1]


GRID = {
    "equalities": (PrimalDual, dict(equality=chain)),
    "a full row, repeated": (PrimalDual, dict(equality=lambda x, p: [x @ x - p[1]] * 2)),
    "inequalities and bounds": (
        PrimalDual,
        dict(inequality=chain, bounds=(None, np.linspace(0.5, 2, N))),
    ),
    "first order": (ADSwitch, dict(equality=chain)),
}


@pytest.mark.parametrize("name", GRID)
def test_solutions_and_derivatives_match(name):
    def run(storage):
        def loss(p):
            solver = GRID[name][0](linear_solver=storage)
            solution = minimize(objective, jnp.full(N, 0.3), (p,), solver=solver, **GRID[name][1])
            return solution.x @ jnp.arange(N), (solution.x, solution.success)

        batch = jax.vmap(jax.grad(loss, has_aux=True))
        compiled = (storage, name) == ("sparse", "inequalities and bounds")
        return (jax.jit(batch) if compiled else batch)(jnp.array([[1.0, 0.5], [1.5, 0.8]]))

    (dense_gradient, (dense, _)), (gradient, (x, success)) = run("dense"), run("sparse")
    assert success.all()
    close(x, dense, atol=1e-6)
    close(gradient, dense_gradient, atol=1e-5)


def stored(objective, size, *args, **constraints):
    flat = flatten(jaxcon.Problem(objective, np.ones(size), args, **constraints))
    return choose_storage(flat, "auto", ("dense", "sparse"), True, None)


def test_a_full_row_and_column_take_few_derivatives():
    problem = stored(objective, 2000, np.ones(2), equality=lambda x, p: [chain(x, p), x @ x])
    for part in (problem.sparsity.of_jacobian, problem.sparsity.of_hessian):
        assert part.num_derivatives < 8


def test_auto_keeps_dense_problems_dense():
    data = np.ones((3000, 1000))
    assert stored(lambda x, a: jnp.sum(jnp.tanh(a @ x)), 1000, data).storage == "dense"
    with pytest.raises(MemoryError, match="GiB"):
        stored(jax.nn.logsumexp, 10**5)


@pytest.mark.parametrize(
    "rows",
    [
        lambda x, data: data * x[::-1],
        lambda x, data: x[jnp.int32(data)],
        lambda x, data: jnp.where(data > 0, x[::-1], x),
        lambda x, data: jnp.sort(x * data),
        lambda x, data: jax.lax.scan(lambda total, v: (total * v, total), 1.0, x)[1],
        lambda x, data: jnp.fft.fft(x).real,
    ],
)
def test_a_pattern_holds_for_any_data(rows):
    x, data = jnp.linspace(1, 2, 5), jnp.array([[3.0, 0, 1, 4, 2], [0, 4, 0, 2, 1]])
    flat = flatten(jaxcon.Problem(lambda x, _: x @ x, x, (data[0],), rows))
    found = choose_storage(flat, "sparse", ("sparse",), False, None).sparsity.of_jacobian

    def jacobians(data):
        ours = found.derivative(lambda x: rows(x, data), x).dense()
        return ours, jax.jacobian(rows)(x, data)

    close(*jax.jit(jax.vmap(jacobians))(data), atol=1e-12)


def test_a_given_pattern_is_used_and_a_wrong_one_is_no_success():
    problem = dict(objective=lambda x: x @ x, x0=jnp.ones(3), equality=lambda x: x[:2] + x[2] - 1)
    right, wrong = np.array([[1, 0, 1], [0, 1, 1]]), np.eye(2, 3)
    close(
        minimize(**problem, sparsity=(right, scipy.sparse.eye(3))).x,
        [1 / 3, 1 / 3, 2 / 3],
        atol=1e-7,
    )
    failed = minimize(**problem, sparsity=(wrong, None), max_steps=100)
    assert not failed.success and "`sparsity`" in failed.message


def test_find_feasible_on_thousands_of_variables():
    def broyden(x):
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    def full_row(x):
        return x.mean() + 0.5

    solution = jaxcon.find_feasible(-jnp.ones(3000), equality=broyden, inequality=full_row)
    assert solution.success and solution.evaluations < 10


def test_the_host_gets_doubles_however_they_were_enabled(float64):
    solver = PrimalDual(linear_solver="sparse")
    chain = minimize(
        lambda x: x @ x, np.zeros(1000), equality=lambda x: x[1:] + x[:-1] - 1, solver=solver
    )
    assert chain.success
    close(chain.x, 0.5, atol=1e-6)


def random_system(seed, n=12, m=9):
    """With a long row among the last five, which have slacks."""
    random = np.random.default_rng(seed)
    rows = random.normal(size=(m, n)) * (np.random.default_rng(0).random((m, n)) < 0.3)
    rows[-1] = 1
    curvature = np.diag(random.uniform(1, 2, n)) + 0.1 * (np.eye(n, k=1) + np.eye(n, k=-1))
    patterns = [Pattern.of(*np.nonzero(a), a.shape) for a in (curvature, rows)]
    matrices = [
        Sparse(jnp.asarray(a[a != 0]), p) for a, p in zip((curvature, rows), patterns, strict=True)
    ]
    whole = np.block([[curvature, rows.T], [rows, -1e-3 * np.eye(m)]])
    return SparseSystem(*matrices, jnp.zeros(n), jnp.full(m, 1e-3), num_slacks=5), whole


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_eliminating_slack_rows_changes_neither_inertia_nor_solution(backend):
    (system, whole), right = random_system(1), np.arange(21.0)

    def solve(shift):
        factor, ok = system.factorize(shift)
        return jnp.hstack(system.solve(factor, right[:12], right[12:])), ok

    with jaxcon.target_platform(backend):  # Off the CPU, it calls back.
        found, ok = jax.jit(jax.vmap(solve))(jnp.array([0.0, -9.0, jnp.nan]))
    assert ok.tolist() == [True, False, False] and np.isnan(found[2, :12]).all()
    close(found[0], np.linalg.solve(whole, right), atol=1e-8)


def test_the_host_solver_does_not_pass_for_one_on_the_device():
    def factorize(shift):
        return random_system(1)[0].factorize(shift)[1]

    assert jax.jit(factorize)(0.0)
    assert not lowers_for_cuda_without_callbacks(factorize, 0.0)


def test_a_batch_off_the_cpu():
    def solve(p):
        solver = PrimalDual(linear_solver="sparse")
        pairs = dict(equality=lambda x: x[::2] - x[1::2], solver=solver, chunk_size=2000)
        return minimize(lambda x: jnp.sum((x - p) ** 2), jnp.zeros(4), **pairs).x

    with jaxcon.target_platform("gpu"):
        found = jax.jit(jax.vmap(solve))(jnp.arange(8.0).reshape(2, 4))
    close(found[:, ::2], [[0.5, 2.5], [4.5, 6.5]])


def test_a_process_exits_with_solves_under_way():
    script = """if True:
        import threading, jax, jax.numpy as jnp, jaxcon
        @jax.jit
        def solve(p):
            valley = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (p - x[:-1]) ** 2)
            solver = jaxcon.PrimalDual(linear_solver="sparse")
            return jaxcon.minimize(valley, -jnp.ones(3000), solver=solver).x
        for p in (1.0, 1.1, 1.2):
            solve(p)
        threading.Thread(target=solve, args=(1.3,)).start()
    """
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", script]
    ended = subprocess.run(command, env=environment, capture_output=True, timeout=300, check=False)
    assert ended.returncode == 0 and b"Traceback" not in ended.stderr, ended.stderr


def test_an_error_on_the_host_is_raised(monkeypatch):
    monkeypatch.setattr(host_ldl._Factor, "refresh", lambda *_: 1 / 0)
    with pytest.raises(Exception, match="ZeroDivisionError"):
        jax.block_until_ready(random_system(2)[0].factorize(jnp.zeros(())))


def test_a_batch_factorises_each_member_as_often_as_it_would_alone(monkeypatch):
    refresh, count = host_ldl._Factor.refresh, []

    def counted(factor, entries):
        count.append(np.isfinite(entries).all() and not np.array_equal(entries, factor.entries))
        return refresh(factor, entries)

    def solve(p):
        solver = PrimalDual(linear_solver="sparse")
        return minimize(objective, jnp.full(N, 0.3), (p,), equality=chain, solver=solver).steps

    monkeypatch.setattr(host_ldl._Factor, "refresh", counted)
    data, batch = jnp.array([[0.3, 1.0], [9.0, 5.0], [-4.0, 0.1]]), jax.vmap(solve)
    steps, together = batch(data).tolist(), sum(count)
    count.clear()
    for p in data:
        batch(jnp.stack([p, p * jnp.nan, p * jnp.nan])).block_until_ready()
    assert len(set(steps)) > 1 and sum(steps) <= together <= sum(count)


def test_a_second_process_finds_a_sparse_program_in_the_persistent_cache(tmp_path):
    script = f"""if True:
        import jax, jax.numpy as jnp, numpy as np
        from jaxcon._linalg.sparse_kkt import Pattern
        from jaxcon._linalg.sparse_kkt import Sparse
        from jaxcon._linalg.sparse_kkt import SparseSystem
        jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.monitoring.register_event_listener(lambda event, **_: print(event))
        def solve(v):
            matrix = Sparse(v, Pattern.of(np.arange(2), np.arange(2), (2, 2)))
            system = SparseSystem(matrix, matrix, 0 * v, 0 * v)
            return system.solve(system.factorize(0 * v[0])[0], v, v)[0].sum()
        assert abs(float(jax.jit(solve)(np.ones(2))) - 2) < 1e-5
    """
    runs = [subprocess.check_output([sys.executable, "-c", script], text=True) for _ in range(2)]
    assert ["cache_hits" in printed for printed in runs] == [False, True]


def test_symmetry_saves_colours_and_loses_no_entry():
    random = np.random.default_rng(0)
    for density in (0.04, 0.1, 0.3):
        half = random.normal(size=(60, 60)) * (random.random((60, 60)) < density)
        matrix = half + half.T + np.eye(60)
        pattern = Pattern.of(*np.nonzero(matrix), matrix.shape)
        symmetric = Compression(pattern, symmetric=True)
        close(symmetric.derivative(lambda x, a=matrix: a @ x, jnp.ones(60)).dense(), matrix)
        assert symmetric.num_derivatives < Compression(pattern).num_derivatives
