"""What is found in a problem's functions agrees with autodiff, and the band with a dense solve."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax

from jaxcon import PrimalDual, Problem
from jaxcon._linalg.kkt import kkt_system
from jaxcon._linalg.matrix import Pattern, Sparse
from jaxcon._linalg.ordering import find_ordering
from jaxcon._problem import detection, storage
from jaxcon._problem.flattening import flatten
from jaxcon._problem.problem import AdaptedProblem
from jaxcon._problem.sparsity import Structure
from tests.problems import close, directly

N = 24
RANDOM = np.random.default_rng(0)
INDEX, MATRIX = RANDOM.integers(N, size=30), RANDOM.normal(size=(3, 3))
BANDED = np.eye(N) - 2 * np.eye(N, k=1)


@jax.custom_jvp
def cube_root(a):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**3 > a, ends[0], middle), jnp.where(middle**3 > a, middle, ends[1])

    return lax.fori_loop(0, 60, halve, (0 * a, 0 * a + 4))[0]


cube_root.defjvp(lambda a, da: (cube_root(*a), da[0] / (3 * cube_root(*a) ** 2)))


def stages(x):
    return x.reshape(-1, 3)


def masses(x):
    return jax.vmap(jnp.diag)(stages(x)) + x[::3, None, None]


def settled(s):
    """A fixed point, found an entry at a time."""

    def step(carry):
        i, y, _ = carry
        new = y.at[i % 3].set(s[i % 3] + jnp.cos(y[(i + 1) % 3]) / 4)
        return i + 1, new, y

    return lax.while_loop(lambda c: (c[0] < 9) | (abs(c[1] - c[2]).max() > 1e-9), step, (0, s, s))[
        1
    ]


# Each has a scalar form.
ELEMENTS = {
    "arithmetic": lambda x, p: x[1:] ** 3 / (1 + x[:-1] ** 2) - p * x[:-1] ** -2 + x[0] * x[1:],
    "functions": lambda x, p: jnp.stack(
        [f(x * x[::-1]) for f in (jnp.sin, jnp.exp, jnp.log, jnp.sqrt, jnp.tanh, jnp.arctan)]
    ),
    "two operands": lambda x, p: jnp.arctan2(x[1:], x[:-1]) + x[1:] ** x[:-1] + x[1:] ** p,
    "one operand twice": lambda x, p: x**x + x[INDEX[:N]] * x,
    "kinks": lambda x, p: jnp.where(x > 0.7, x**2, jnp.abs(x - 0.5)) * jnp.maximum(x, x[::-1]),
    "stopped": lambda x, p: x * lax.stop_gradient(x[::-1]),
    "gather and scatter": lambda x, p: jnp.zeros(N).at[INDEX].add(jnp.cos(x[INDEX[::-1]])) / p,
    "set, pad and roll": lambda x, p: (
        jnp.pad(x.at[2:9].set(x[:7] ** 2), 1) * jnp.roll(jnp.tile(x, 2), 3)[: N + 2]
    ),
    "clamped slices": lambda x, p: (
        lax.dynamic_slice(x, (N - 2,), (5,)) * jnp.take(x, np.arange(N - 2, N + 3), mode="clip")
    ),
    "negative remainders": lambda x, p: x[lax.rem(jnp.arange(N) - 5, 7)] ** 2,
    "small products": lambda x, p: jnp.cross(stages(x) @ MATRIX, stages(x)),
    "a sparse constant": lambda x, p: BANDED @ jnp.sin(x),
    "a long sum": lambda x, p: p * jnp.mean(x[1:] * x[:-1]) / 3 - 1,
    "a map": lambda x, p: lax.map(lambda s: s * jnp.linalg.norm(s), stages(x)),
    "a mass matrix": lambda x, p: jnp.linalg.solve(masses(x), stages(x)[..., None]),
    "a zero pivot": lambda x, p: jax.vmap(jnp.linalg.solve)(masses(x) * (1 - np.eye(3)), stages(x)),
    "inverses": lambda x, p: jnp.linalg.inv(masses(x) + MATRIX),
    "a shared matrix": lambda x, p: jnp.linalg.solve(p * MATRIX, stages(x).T ** 2),
    "substeps": lambda x, p: lax.fori_loop(0, 3, lambda _, s: s + jnp.sin(s[:, ::-1]), stages(x)),
}
COLOURED = {
    "a custom rule": lambda x, p: cube_root(x[1:] + x[:-1]),
    "softplus": lambda x, p: jax.nn.softplus(x[1:] * x[:-1]),
    "sorted pairs": lambda x, p: jnp.sort(x.reshape(-1, 2)) ** 2,
    "a factorised matrix": lambda x, p: jax.vmap(jnp.linalg.cholesky)(masses(x)),
    "a network": lambda x, p: jax.nn.gelu(jax.nn.relu(stages(x) @ MATRIX) @ MATRIX),
    "a loop in each stage": lambda x, p: jax.vmap(settled)(stages(x)) * p,
    "a long loop in each stage": lambda x, p: lax.scan(
        lambda s, t: (s + 1e-3 * jnp.sin(t * s[:, ::-1]), s[:, 0]), stages(x), np.ones(2000)
    )[1][::500],
    "a branch": lambda x, p: lax.cond(p > 0, lambda: x**2, lambda: x[::-1]),
    "running sums": lambda x, p: jnp.cumsum(stages(x), axis=1) ** 2,
    "out of bounds": lambda x, p: jnp.take(x, np.arange(N - 3, N + 3), fill_value=0.0) ** 2,
}


@pytest.mark.parametrize("name", ELEMENTS | COLOURED)
def test_derivatives_agree_with_autodiff(name):
    rows, x = (ELEMENTS | COLOURED)[name], np.random.default_rng(1).uniform(0.3, 1, N)
    problem = AdaptedProblem(lambda x, p: p * jnp.sum(jnp.diff(x) ** 2), x, (1.5,), rows)
    sparse = PrimalDual(linear_solver="sparse")._flatten(problem)
    found = Structure.of(sparse.storage, sparse.sparsity, sparse.reason)
    assert found.derivatives == ("elements" if name in ELEMENTS else "coloured")
    assert found.nonzeros[1] < N**2 / 3 and bool(found.reason) == (name in COLOURED)

    def derivatives(flat):
        at = flat.expand(x, jnp.sin(1.0 + jnp.arange(flat.num_rows)))
        return *at[:3], at.jacobian.dense(), at.hessian.dense(), *flat.values(x)

    for ours, theirs in zip(
        jax.jit(derivatives)(sparse), directly(derivatives, flatten(problem)), strict=True
    ):
        close(ours, theirs, rtol=1e-11, atol=1e-11)


def structure(objective, size, *args, **constraints):
    return PrimalDual().structure(Problem(objective, np.ones(size), args, **constraints))


def test_what_cannot_be_compressed_stays_dense():
    def smoothed(x):
        return jnp.convolve(x[5:], x[:5], mode="valid")

    assert structure(jnp.sum, 800, equality=smoothed) == Structure("dense")
    found = structure(lambda x: jnp.sum(x) ** 2, 100)
    assert found.derivatives == "dense" and "couples one with up to 100" in found.reason


def test_indices_in_args_give_the_pattern_of_their_values():
    def pairs(x, index):
        return x[index] * x[index + 1] - 1

    for index in (np.arange(0, 2000, 2), np.zeros(1000, int)):
        found = structure(lambda x, _: x @ x, 2000, index, equality=pairs)
        assert found.nonzeros == (2000, 2000 + 2 * len(set(index)))


def test_a_pattern_that_is_short_is_not_used(monkeypatch):
    def short(*inputs, whole=detection.pattern_of):
        pattern = whole(*inputs)
        return Pattern(pattern.rows[::2], pattern.columns[::2], pattern.shape)

    def problem():
        return Problem(jnp.sum, np.ones(420), equality=lambda x: cube_root(x[1:] + x[:-1]) - 1)

    assert PrimalDual().structure(problem()).storage == "banded"
    monkeypatch.setattr(detection, "pattern_of", short)
    monkeypatch.setattr(storage, "_findings", storage._findings.__wrapped__)
    assert PrimalDual().structure(problem()) == Structure("dense")
    with pytest.raises(NotImplementedError, match="outside.*`sparsity=`"):
        PrimalDual(linear_solver="banded").structure(problem())


def sparse(matrix):
    pattern = Pattern.of(*np.nonzero(matrix), matrix.shape)
    return Sparse(jnp.asarray(matrix[pattern.rows, pattern.columns]), pattern)


@pytest.mark.parametrize("by_blocks", [False, True])
@pytest.mark.parametrize("border", [(0, 0), (1, 0), (0, 1), (2, 2)])
def test_the_band_solves_and_tests_inertia(border, by_blocks):
    random, n, m = np.random.default_rng(2), 60, 30
    hessian = scipy.sparse.diags(random.normal(size=(2, n)), [0, 1], (n, n)).toarray()
    jacobian = np.kron(np.eye(m), [1, 1]) * random.normal(size=(m, n))
    jacobian[-1] = jacobian[-2]  # A dependent row.
    hessian[: border[0]], jacobian[: border[1]] = (random.normal(size=(k, n)) for k in border)
    shuffle = random.permutation(n)
    hessian, jacobian = (hessian + hessian.T)[shuffle][:, shuffle], jacobian[:, shuffle]
    matrices, dual = (sparse(hessian), sparse(jacobian)), np.full(m, 1e-3)
    ordering = find_ordering(*(matrix.pattern for matrix in matrices))
    ordering = dataclasses.replace(ordering, by_blocks=by_blocks)
    assert ordering.bandwidth <= 2
    assert (len(ordering.border_variables), len(ordering.border_rows)) == border

    right, least = (
        random.normal(size=n + m),
        np.linalg.eigvalsh(hessian + 1e3 * jacobian.T @ jacobian)[0],
    )

    def solve(shift):
        system = kkt_system(*matrices, jnp.zeros(n), jnp.asarray(dual), ordering)
        factor, ok = system.factorize(shift)
        return jnp.concatenate(system.solve(factor, right[:n], right[n:])), ok

    found, ok = jax.jit(jax.vmap(solve))(-least + np.array([0.1, -0.01]))
    whole = np.block(
        [[hessian + (0.1 - least) * np.eye(n), jacobian.T], [jacobian, -np.diag(dual)]]
    )
    assert ok.tolist() == [True, False]
    close(found[0], np.linalg.solve(whole, right), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("by_blocks", [False, True])
def test_a_row_of_the_border_makes_up_for_a_negative_pivot(by_blocks):
    hessian, row = np.diag(np.r_[-1.0, np.ones(39)]), np.r_[20.0, np.ones(39)][None]
    matrices = sparse(hessian), sparse(row)
    ordering = find_ordering(*(matrix.pattern for matrix in matrices))
    ordering = dataclasses.replace(ordering, by_blocks=by_blocks)
    system = kkt_system(*matrices, jnp.zeros(40), jnp.full(1, 1e-8), ordering)
    factor, ok = system.factorize(jnp.zeros(()))
    assert ok and len(ordering.border_rows) == 1
    whole = np.block([[hessian, row.T], [row, np.full((1, 1), -1e-8)]])
    found = system.solve(factor, jnp.ones(40), jnp.ones(1))
    close(np.hstack(found), np.linalg.solve(whole, np.ones(41)), rtol=1e-9)


@pytest.mark.parametrize("banded", [False, True])
def test_a_zero_eigenvalue_is_the_wrong_inertia(banded):
    matrices = sparse(np.diag([1.0, 1, 0])), sparse(np.eye(1, 3))
    ordering = find_ordering(*(matrix.pattern for matrix in matrices)) if banded else None
    system = kkt_system(*matrices, jnp.zeros(3), jnp.full(1, 1e-8), ordering)
    assert [bool(system.factorize(jnp.asarray(shift))[1]) for shift in (0.0, 1.0)] == [False, True]
