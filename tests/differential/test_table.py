"""Each of the table's functions in NumPy, beside XLA, at the values where the two might differ."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcon._programs.interpreter.call import Interpretation
from jaxcon._programs.operations import read, values_only
from jaxcon._programs.table import RULES

FLOATS = [np.nan, -np.inf, -1e30, -3.0, -2.5, -1.0, -0.5, 0.0, 1e-30, 0.5, 1.0, 2.0, 1e30, np.inf]
UNARY = "neg abs sign square real imag conj stop_gradient"
BINARY = "add sub mul div rem max min lt le gt ge eq ne"
BITS = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"
REAL = (
    "sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic erf erfc erf_inv sin cos tan asin acos atan "
    "sinh cosh tanh asinh acosh atanh floor ceil is_finite"
)


def grid(values, dtype):
    return np.array(list(itertools.product(values, repeat=2)), dtype).T


def named(names, *operands):
    return {name: getattr(lax, name)(*operands) for name in names.split()}


def on_floats(a, b):
    found = named(REAL, a) | named("neg abs sign square stop_gradient", a)
    found |= named(f"{BINARY} pow atan2", a, b) | {str(y): a**y for y in (-3, -1, 0, 1, 2, 5)}
    table = (a + b).reshape(len(FLOATS), -1)
    for name in ("sum", "prod", "argmax", "argmin", "cumsum", "cumprod"):
        found[name] = [getattr(jnp, name)(part, axis=1) for part in (table, table[2:, 3:-2])]
    found["reversed"] = lax.cumsum(table[2:, 3:-2], 1, reverse=True)
    found["extremes"] = table[2:-1, 1:].max(0), table[2:-1, 1:].min(0), a[:0].max(initial=-np.inf)
    found["casts"] = [a.astype(kind) for kind in (bool, "int32", "float32", "complex64")]
    found["bits"] = lax.bitcast_convert_type(jnp.where(a > 0, a, 1), f"int{8 * a.itemsize}")
    found["products"] = jnp.einsum("i,j->ij", a[::14], b[:14]), table[3:9, 3:9] @ b[3:9]
    found["others"] = jnp.round(a), lax.round(a), lax.clamp(b, a, 1 + b), jnp.log2(a)
    return found | {"next": jnp.where(a == 0, 0, lax.nextafter(a, b)), "whole": a ** jnp.int32(3)}


def on_integers(a, b):
    found = named(f"{BINARY} {BITS}", a, b) | named("neg sign bitwise_not", a)
    return found | {
        "pick": lax.select_n(b.astype("int32") % 3, a, b, ~a),
        "empty": a[:0].max(initial=3),
    }


def on_complex(a, b):
    return named(f"{UNARY} exp log", a) | named("add sub mul div eq", a, b) | {"dot": a @ b}


def on_indices(table, at):
    found = {
        "rows": table[at[:2] % 4],
        "any": [(at > 0).any(), at.all()],
        "clamped": table[at[0], at[5]],
    }
    for mode in ("clip", "fill"):
        part = table.at[at, 1:]
        found[mode] = [part.get(mode=mode), jnp.take_along_axis(table, at[:4, None], 1, mode)]
        found[mode] += [getattr(part, n)(2.0, mode=mode) for n in ("set", "add", "min", "max")]
        found[mode] += [part.multiply(2.0, mode=mode), part.subtract(2.0, mode=mode)]
    paddings = itertools.product((-3, -1, 0, 2), (-1, 0, 1), (0, 1, 2))
    found["padded"] = [lax.pad(table, 9.0, [padding, (0, 0, 0)]) for padding in paddings]
    found["written"] = lax.dynamic_update_slice(table, -table[:2, :2], (at[5], at[0]))
    found["moved"] = jnp.tile(table.T[::-1], (2, 1)), jnp.unstack(table), jnp.split(table, [1], 1)
    return found | {"joined": [jnp.stack([table] * 2, 1), lax.reshape(table, (12,), (1, 0))]}


def on_matrices(matrix, right):
    found = {"factors": [jnp.linalg.cholesky(sign * matrix @ matrix.T) for sign in (1, -1)]}
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    for flags in itertools.product((False, True), repeat=4):
        options = dict(zip(names, flags, strict=True))
        found[str(flags)] = lax.linalg.triangular_solve(matrix, right, **options)
    cube = jnp.stack([matrix, right])
    found["batched"] = jnp.einsum("bij,kbi->jbk", cube, cube.swapaxes(0, 1))
    return found | {"platform": lax.platform_dependent(right, cpu=jnp.sin, default=jnp.cos)}


RANDOM = np.random.default_rng(0).normal(size=(2, 3, 3))
CASES = {
    "float64": (on_floats, grid(FLOATS, "float64")),
    "float32": (on_floats, grid(FLOATS, "float32")),
    "int32": (on_integers, grid([-(2**31), -7, -1, 0, 1, 3, 31, 32, 2**31 - 1], "int32")),
    "uint32": (on_integers, grid([0, 1, 3, 31, 32, 2**32 - 1], "uint32")),
    "complex": (on_complex, grid([1j, 2 - 1j, -3 + 0.5j], "complex128")),
    "indices": (on_indices, (np.arange(12.0).reshape(4, 3), np.array([-9, -1, 0, 2, 2, 7]))),
    "matrices": (on_matrices, RANDOM),
}


@functools.cache
def traced(case):
    function, arrays = CASES[case]
    return jax.jit(function).trace(*arrays)


@pytest.mark.parametrize("case", CASES)
def test_numpy_agrees_with_xla(case):
    arrays = CASES[case][1]
    expected = jax.tree.leaves_with_path(traced(case).lower().compile()(*arrays))
    found = Interpretation(traced(case).jaxpr, may_compile=False)(*arrays)
    for (path, theirs), ours in zip(expected, found, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), path
        exact = not jnp.issubdtype(ours.dtype, jnp.inexact)
        eps = 0 if exact else np.finfo(ours.dtype).eps
        np.testing.assert_allclose(ours, theirs, 100 * eps, 1e-30 * eps, err_msg=str(path))


def test_those_cases_reach_every_function():
    bodies = (read(traced(case).jaxpr, opens=values_only) for case in CASES)
    reached = {op.name for body in bodies for op in body.operations if op.in_numpy()}
    # Derivatives make the first; the next two are in some releases only, and the rest do nothing.
    elsewhere = {"add_any", "log2", "tile", "ffi_call", "copy", "name", "pvary", "reshard"}
    elsewhere |= {"optimization_barrier", "sharding_constraint"}
    assert {name for name, rule in RULES.items() if rule.numpy} - reached <= elsewhere
