"""Random programs of (x, p, k): variables, floats that are data, and integers.

Each step takes its own generator, the context, and two earlier arrays of any shapes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SIZE = 6
SHAPES = [(), (0,), (1,), (2,), (3,), (6,), (2, 3), (3, 2), (2, 2), (1, 3), (2, 0), (2, 1, 3)]
STEPS, WITH_SCALAR_FORM = [], []


class Context(NamedTuple):
    p: jax.Array
    k: jax.Array
    plain: bool  # Whether to spell a step so that JAX has every mode of differentiation for it.


def step(function):
    STEPS.append(function)
    return function


def scalar_step(function):
    """One that elements can mostly follow. Some programs have no others."""
    WITH_SCALAR_FORM.append(function)
    return step(function)


def pick(r, *options):
    return options[r.integers(len(options))]


def fit(a, shape):
    return a if a.shape == shape else jnp.resize(a, shape) if a.size else jnp.full(shape, 0.7)


def matrix(r, a):
    return a if a.ndim == 2 and a.size else fit(a, pick(r, (2, 3), (3, 2)))


def some_axes(r, a):
    return tuple(axis for axis in range(a.ndim) if r.random() < 0.6)


def indices(r, c, b, length, shape, inside):
    """Closed over, or computed from integers, from data, or from the variables."""
    wild = pick(
        r,
        lambda: r.integers(-length - 2, length + 2, shape),
        lambda: r.integers(-length - 2, length + 2, shape),
        lambda: fit(c.k, shape) * int(r.integers(-2, 3)) // 2 + 1,
        lambda: (4.3 * fit(c.p, shape)).astype(int),
        lambda: (2.7 * jnp.sin(fit(b, shape)) + 0.41).astype(int),
    )()
    return wild % length if inside else wild


@scalar_step
def smooth(r, c, a, b):
    anywhere = jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.arcsinh, jnp.square, jax.nn.sigmoid
    bounded = jnp.exp, jnp.exp2, jnp.expm1, jnp.tan, jnp.arcsin, jnp.arctanh, jnp.cosh, lax.erfc
    positive = jnp.log, jnp.log2, jnp.log1p, jnp.sqrt, jnp.cbrt, lax.rsqrt, jnp.reciprocal
    return pick(
        r,
        lambda: pick(r, *anywhere)(a),
        lambda: pick(r, *bounded)(0.8 * jnp.sin(a)),
        lambda: pick(r, *positive)(1.5 + jnp.cos(a)),
        lambda: (1.5 + jnp.cos(a)) ** pick(r, -2, 0, 1, 3, 0.5, 1.5, c.p[0], jnp.sin(fit(b, ()))),
    )()


@scalar_step
def arithmetic(r, c, a, b):
    b = fit(b, pick(r, a.shape, a.shape, a.shape[1:], ()))
    return pick(
        r,
        *(lambda: a + b, lambda: a - 2 * b, lambda: a * b, lambda: -a * c.p[1] + 0.3),
        *(lambda: a / (1 + b * b), lambda: jnp.arctan2(a, 1 + b * b), lambda: a / 3),
    )()


@scalar_step
def guard(r, c, a, b):
    edge = r.normal()
    inside = pick(r, a > edge, fit(c.p, a.shape) > 0, r.random(a.shape) < 0.5) & (a > edge)
    return pick(
        r,
        lambda: jnp.where(inside, a - edge, 0) ** pick(r, 1.5, 2.5, 0.5),
        lambda: jnp.sqrt(jnp.where(inside, a - edge, 0) * (2 + jnp.sin(fit(b, a.shape)))),
        lambda: jnp.where(inside, jnp.log(jnp.where(inside, a - edge, 1)), fit(b, a.shape)),
        lambda: jnp.where(r.random(a.shape) < 0.5, a, fit(b, a.shape)),
        lambda: lax.clamp(0.0, a - edge, 9.0) ** 1.5,
    )()


@scalar_step
def kink(r, c, a, b):
    a, b = a + r.normal(), fit(b, a.shape)
    return pick(
        r,
        *(lambda: jnp.abs(a), lambda: jnp.maximum(a, b), lambda: jnp.minimum(a, c.p[2])),
        *(lambda: jnp.clip(a, -0.4, 0.9), lambda: jnp.sqrt(a**2 + b**2), lambda: jnp.hypot(a, b)),
    )()


@scalar_step
def flat(r, c, a, b):
    a, b = a + r.normal(), fit(b, a.shape)
    level = pick(r, jnp.floor, jnp.ceil, jnp.round, jnp.sign, lax.stop_gradient)
    marks = (a > 0).ravel(), (b < r.normal()).ravel()
    return pick(r, lambda: level(a) * b, lambda: (marks[0] @ marks[1]) * b + (a > 0) * a)()


@scalar_step
def total(r, c, a, b):
    return pick(r, jnp.sum, jnp.mean if a.size else jnp.sum)(
        a, some_axes(r, a), keepdims=bool(r.integers(2))
    )


@scalar_step
def rearrange(r, c, a, b):
    return pick(
        r,
        lambda: fit(a, pick(r, *SHAPES)),
        lambda: a.transpose(r.permutation(a.ndim)),
        lambda: lax.reshape(a, (a.size,), tuple(r.permutation(a.ndim).tolist())),
        lambda: jnp.flip(a, some_axes(r, a)),
        lambda: jnp.roll(a, 2),
        lambda: jnp.tile(a, 2),
        lambda: jnp.squeeze(a),
        lambda: jnp.broadcast_to(a, (2, *a.shape)),
        lambda: jnp.stack([a, fit(b, a.shape)], int(r.integers(a.ndim + 1))),
        lambda: jnp.concatenate([a.ravel(), b.ravel()]),
        lambda: pick(r, *jnp.split(a.ravel(), [min(a.size, 2)])),
        lambda: pick(r, *jnp.unstack(matrix(r, a), axis=int(r.integers(2)))),
        lambda: matrix(r, a)[int(r.integers(2)) :, :: pick(r, 1, 2, -1)],
        lambda: lax.pad(fit(a, (2, 3)), fit(b, ()), [(-1, 1, 1), (1, -1, int(r.integers(2)))]),
        lambda: jnp.diagonal(matrix(r, a)),
        lambda: jnp.triu(matrix(r, a)),
    )()


@scalar_step
def gather(r, c, a, b):
    a, mode = matrix(r, a), pick(r, "clip", "fill", "promise_in_bounds")
    shape, inside = pick(r, (), (0,), (3,), (2, 2)), mode == "promise_in_bounds"
    rows, columns = (indices(r, c, b, length, shape, inside) for length in a.shape)
    options = dict(mode=mode, fill_value=0.5 if mode == "fill" else None)
    along = jnp.resize(columns, (len(a), 2)) if np.size(columns) else np.zeros((len(a), 0), int)
    return pick(
        r,
        lambda: a.at[rows].get(**options),
        lambda: a.at[:, columns].get(**options),
        lambda: a.at[rows, columns].get(**options),
        lambda: jnp.take_along_axis(a, along, 1, **options),
        lambda: lax.dynamic_slice(a, [indices(r, c, b, 3, (), False) for _ in "ij"], (1, 1)),
        lambda: jax.vmap(lambda row, i: lax.dynamic_slice(row, [i.sum()], (1,)))(a, along),
    )()


@scalar_step
def scatter(r, c, a, b):
    a, mode = matrix(r, a), pick(r, "clip", "drop", "promise_in_bounds")
    kind = pick(r, "set", "add", "add", "subtract", "multiply", "max", "min")
    # Where updates collide, JAX leaves `set` undefined, and cannot differentiate `multiply`.
    unique = kind in ("set", "multiply")
    shape = pick(r, (), (1,)) if unique else pick(r, (), (0,), (3,), (2, 2))
    rows, columns = (indices(r, c, b, n, shape, mode == "promise_in_bounds") for n in a.shape)

    def update(a, place):
        new = fit(b, jax.eval_shape(lambda: a[place]).shape) + r.normal()
        return getattr(a.at[place], kind)(new, mode=mode, unique_indices=unique)

    return pick(
        r,
        lambda: update(a, rows),
        lambda: update(a, (slice(None), columns)),
        lambda: update(a, (rows, columns)),
        lambda: jax.vmap(update)(a, jnp.stack([columns] * len(a))),
        lambda: lax.dynamic_update_slice(a, fit(b, (1, 1)), [indices(r, c, b, 3, (), False), 1]),
        lambda: a * c.p.at[r.integers(3)].apply(jnp.exp)[:3].sum(),
        lambda: a[jnp.arange(3).at[r.integers(3)].apply(lambda i: i + 1) % len(a)],
    )()


@scalar_step
def product(r, c, a, b):
    a = matrix(r, a)
    return pick(
        r,
        lambda: a @ fit(b, pick(r, a.shape[1:], (a.shape[1], 2), (a.shape[1], 0))),
        lambda: r.normal(size=(2, len(a))) @ a,
        lambda: jnp.einsum("ij,ij->j", a, fit(b, a.shape)),
        lambda: jnp.einsum("ij,kij->jk", a, fit(c.p, (2, *a.shape))),
        lambda: jnp.outer(a[0], fit(b, (2,))),
        lambda: a[:, :0] @ a[:, :0].T,
        lambda: (r.normal(size=(20, 20)) * (r.random((20, 20)) < 0.1) @ fit(a, (20,)))[::3],
    )()


@scalar_step
def scan(r, c, a, b):
    a, inner = matrix(r, a), pick(r, jnp.sin, jnp.tanh, lambda v: jnp.abs(v + 0.123))

    def advance(carry, row):
        return (inner(carry[1] * row) + c.p[0], carry[0]), carry[1] + row

    start = fit(b, a.shape[1:]), jnp.ones(a.shape[1:])
    options = dict(reverse=bool(r.integers(2)), unroll=pick(r, 1, 2))
    return pick(
        r,
        lambda: lax.scan(advance, start, a, **options)[1],
        lambda: lax.scan(advance, start, a[: r.integers(3)], **options)[0][0],
        lambda: lax.map(lambda row: inner(row) * row[::-1], a),
        lambda: lax.fori_loop(0, 2, lambda i, v: inner(v) * v[i % len(v)], a),
    )()


@scalar_step
def call(r, c, a, b):
    return pick(r, jax.jit, jax.checkpoint)(lambda a: jnp.sin(a) * fit(b, ()) + c.p[1])(a)


@step
def reduction(r, c, a, b):
    axes, edge = some_axes(r, a), r.normal()
    a = a + r.normal(size=a.shape)
    return pick(
        r,
        lambda: pick(r, jnp.max, jnp.min)(a, axes, initial=edge),
        lambda: pick(r, jnp.prod, jax.nn.logsumexp if a.size else jnp.prod)(jnp.sin(a), axes),
        lambda: pick(r, jnp.any, jnp.all)(a > edge, axes) * fit(b, ()),
        lambda: jnp.sum(a, axes, where=a > edge),
        lambda: jnp.linalg.norm(matrix(r, a), pick(r, 1, 2, np.inf), axis=int(r.integers(2))),
        lambda: jnp.argmax(matrix(r, a), int(r.integers(2))) * fit(b, ()),
    )()


@step
def along_an_axis(r, c, a, b):
    a, axis = matrix(r, a), int(r.integers(2))
    a = a + r.normal(size=a.shape)
    return pick(
        r,
        lambda: pick(r, lax.cumsum, lax.cumprod, lax.cummax)(a, axis, bool(r.integers(2))),
        lambda: jnp.sort(a, axis),
        lambda: lax.top_k(a, 1)[0],
        lambda: jax.nn.softmax(a, axis),
        lambda: jnp.convolve(a.ravel(), fit(pick(r, b, c.p), (2,))),
        lambda: lax.reduce_window(a, 0.0, lax.add, (2, 1), (1, 1), "SAME"),
        lambda: pick(r, jnp.real, jnp.imag, jnp.abs)(jnp.fft.fft(a, axis=axis)),
        lambda: jnp.interp(a, np.arange(-2.0, 4), c.p),
    )()


@step
def linear_algebra(r, c, a, b):
    square, right = 3 * jnp.eye(2) + jnp.sin(fit(pick(r, b, c.p), (2, 2))), fit(a, (2, 2))
    sides = {name: bool(r.integers(2)) for name in ("left_side", "lower", "transpose_a")}
    return pick(
        r,
        lambda: jnp.linalg.solve(square, right),
        lambda: lax.linalg.triangular_solve(square, right, **sides),
        lambda: jnp.linalg.cholesky(square @ square.T),
    )()


@step
def branch(r, c, a, b):
    b = fit(b, a.shape)
    which = indices(r, c, b, 3, (), False)
    return lax.switch(which, [lambda: jnp.abs(a + 0.21), lambda: a * b, lambda: jnp.flip(b)])


@step
def integers(r, c, a, b):
    whole = (3.1 * jnp.sin(a) + r.normal()).astype(jnp.int32)
    bits = lax.bitcast_convert_type(c.p, jnp.uint32)  # With one more axis.
    return pick(
        r,
        lambda: ((whole << 2) ^ 5) % 3 * a + whole // 2,
        lambda: fit(lax.bitcast_convert_type(bits[::-1], c.p.dtype), a.shape) * a,
        lambda: (bits[0, 1] >> 28) * a,
        lambda: jnp.remainder(a + r.normal(), 0.77) * a,
        lambda: a * jax.random.normal(jax.random.key(c.k[0]), a.shape),
    )()


@step
def custom_derivative(r, c, a, b):
    # The rule reads other entries than the function does.
    crossed = jax.custom_jvp(lambda a: jnp.round(a + 0.123))
    crossed.defjvp(lambda a, da: (crossed(*a), 2 * jnp.flip(da[0])))
    return pick(r, crossed, jax.nn.relu, jax.nn.relu6, jax.nn.softplus, jax.nn.gelu)(a + r.normal())


@step
def one_mode(r, c, a, b):
    sine = jax.custom_vjp(lambda a: jnp.sin(a))
    sine.defvjp(lambda a: (jnp.sin(a), a), lambda a, change: (jnp.cos(a) * change,))

    def twice(a):
        return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, a))[1]

    # A program has only one of the two, since no mode applies to both.
    if c.k.shape[0] % 2:
        return (jnp.sin if c.plain else sine)(a)
    return jnp.sin(jnp.sin(a)) if c.plain else twice(a)


def draw(seed, plain=False):
    """A function of (x, p, k) to a vector, the names of its steps, and k."""
    r = np.random.default_rng(seed)
    choices = pick(r, STEPS, STEPS, WITH_SCALAR_FORM)
    steps = [pick(r, *choices) for _ in range(r.integers(1, 5))]

    def function(x, p, k):
        arrays = [p, x[1], x, x.reshape(2, 3)]
        for number, one in enumerate(steps):
            r = np.random.default_rng([seed, 1, number])
            a, b = pick(r, *arrays[-2:]), pick(r, *arrays)
            result = jnp.asarray(one(r, Context(p, k, plain), a, b), x.dtype)
            arrays.append(result if result.size <= 12 else result.ravel()[:12])
        return jnp.concatenate([array.ravel() for array in arrays[-2:]] + [x[:1]])

    return function, [one.__name__ for one in steps], r.integers(-4, 5, r.integers(3, 5))
