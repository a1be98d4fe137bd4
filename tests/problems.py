"""Problems with known solutions, as keywords of `minimize`."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from jaxcon._platform import is_outermost, outermost_jit
from jaxcon._programs.interpreter.call import Interpretation
from jaxcon._programs.operations import primitives

close = np.testing.assert_allclose


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def distance(x, p):
    return jnp.sum((x - p) ** 2)


def on_sphere(x, p):
    return x @ x - 1


def nearest_on_sphere(p):
    """Solved by p / |p|, with the multiplier |p| - 1."""
    p = jnp.asarray(p)
    return dict(objective=distance, x0=jnp.full_like(p, 0.5), args=(p,), equality=on_sphere)


HS71 = dict(
    objective=lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
    x0=np.array([1.0, 5.0, 5.0, 1.0]),
    args=(np.array([40.0, 25.0]),),
    equality=lambda x, p: x @ x - p[0],
    inequality=lambda x, p: p[1] - x[0] * x[1] * x[2] * x[3],
    bounds=(1.0, 5.0),
)
HS71_X = [1.0, 4.7429996, 3.8211500, 1.3794083]


def directly(function, *arrays):
    """The result, as a direct solve gets it: interpreted, and compiled where that pays."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    results = Interpretation(jaxpr, may_compile=True)(*jax.tree.leaves(arrays))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def scan(step, start, inputs=None, length=None):
    """`lax.scan` under `jit`, as in a user's loop, but with the quickest compiler that JAX has."""
    loop = functools.partial(jax.lax.scan, step, length=length)
    return outermost_jit(loop)(start, inputs) if is_outermost() else loop(start, inputs)


def recording(function, points):
    """The function, noting in `points` each x at which it is run."""

    def recorded(x, *args):
        jax.debug.callback(lambda x: points.append(np.array(x)), jax.lax.stop_gradient(x))
        return function(x, *args)

    return recorded


@contextlib.contextmanager
def compilations():
    seen = []

    def listener(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


def lowers_for_cuda_without_callbacks(function, *args):
    """As a machine with a GPU would trace it, with no call to Python or to a CPU's library."""
    with jaxcon.target_platform("gpu"):
        traced = jax.jit(function).trace(*args)
    if any("callback" in name for name in primitives(traced.jaxpr.jaxpr)):
        return False
    targets = re.findall(
        r"custom_call @(\w+)", traced.lower(lowering_platforms=("cuda",)).as_text()
    )
    return not any(re.search("callback|jaxcon|lapack", target) for target in targets)


def flax_nnx():
    """It reads JAX's private names, so for a while after a JAX release it may fail to import."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def public():
    """Every public function and class, by its full name."""
    modules = jaxcon, jaxcon.optim, jaxcon.steps, jaxcon.papers, jaxcon.scipy, jaxcon.plot
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: thing for name, thing in found.items() if callable(thing)}
