"""Several devices and several processes. Each needs a fresh JAX, so this file runs itself."""

import gc
import os
import socket
import subprocess
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def _run(devices, *arguments):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.Popen(
        command, env=os.environ | {"XLA_FLAGS": flags}, stderr=subprocess.PIPE, text=True
    )


def _assert_pass(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    _assert_pass(_run(4))


def test_every_front_on_every_kind_of_mesh():
    _assert_pass(_run(2, "fronts"))


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    _assert_pass(_run(1, port, 0), _run(1, port, 1))


def _compare(function, *arrays_and_specs, read=lambda result: result):
    """The function gives the one-device result on sharded inputs, and gathers none of them."""
    mesh = Mesh(np.array(jax.devices()), ("d",))
    arrays = [array for array, _ in arrays_and_specs]
    sharded = [
        jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, PartitionSpec(*spec)), array.__getitem__
        )
        for array, spec in arrays_and_specs
    ]
    compiled = jax.jit(function).lower(*sharded).compile()
    assert "all-gather" not in compiled.as_text()
    expected, found = np.asarray(read(function(*arrays))), compiled(*sharded)
    for shard in read(found).addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-5)
    return found


def _main(port=None, rank=None):
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            int(rank),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    import jaxcon

    def train(weights, inputs):
        tx = jaxcon.optim.constrain(
            optax.adam(1e-2),
            equality=lambda w, x: jnp.tanh(x @ w).mean(),
            inequality=lambda w, x: jaxcon.optim.norm_excess(w),
            args=(inputs,),
        )

        def step(carry, _):
            updates, state = tx.update(
                jax.grad(lambda w: jnp.mean((inputs @ w - 1) ** 2))(carry[0]), carry[1], carry[0]
            )
            return (carry[0] + updates, state), None

        return jax.lax.scan(step, (weights, tx.init(weights)), length=10)[0][0]

    def train_on_minibatches(weights, inputs):
        terms = lambda w: jaxcon.optim.Terms(jnp.sum((w - 1) ** 2), inequality=(inputs @ w).mean())
        tx = jaxcon.optim.constrain(optax.sgd(1e-2), terms=terms(weights))

        def step(carry, _):
            found, gradient = jaxcon.optim.value_and_grad(terms)(*carry)
            updates, state = tx.update(gradient, carry[1], carry[0], terms=found)
            return (carry[0] + updates, state), None

        return jax.lax.scan(step, (weights, tx.init(weights)), length=10)[0][0]

    random = np.random.default_rng(0)
    weights, inputs = (np.float32(random.standard_normal(shape)) for shape in ((6, 8), (16, 6)))
    _compare(train, (weights, ()), (inputs, ("d",)))
    _compare(train, (weights, (None, "d")), (inputs, ()))
    _compare(train_on_minibatches, (weights, ()), (inputs, ("d",)))
    if port is not None:
        solve = jax.vmap(lambda p: jaxcon.minimize(lambda x: jnp.sum((x - p) ** 2), 0 * p))
        found = _compare(solve, (inputs, ("d",)), read=lambda solution: solution.x)
        assert "8 of this process's 8 succeeded" in str(found)
    else:
        solve = jax.vmap(
            lambda p: jaxcon.minimize(lambda x: p @ x, jnp.ones(6), equality=lambda x: x @ x - 1).x
        )
        _compare(solve, (inputs, ("d",)))
        _solves_on_explicit_and_manual_axes(jaxcon, inputs)


def _solves_on_explicit_and_manual_axes(jaxcon, points):
    def nearest(p, **options):
        distance, ball = (lambda x: jnp.sum((x - p) ** 2)), (lambda x: jnp.sum(x**2) - 0.01)
        return jaxcon.minimize(distance, jnp.zeros(p.shape), inequality=ball, **options).x

    def total(points):
        found = jax.vmap(nearest)(points)
        return found.sum(), found

    def exact(points):
        return 0.1 * points / jnp.linalg.norm(points, axis=1, keepdims=True)

    def mean_of(data):
        def squares(x):
            return jnp.sum((data - x) ** 2)

        return jaxcon.minimize(squares, jnp.zeros(data.shape[1]), bounds=(-5, 5)).x

    def capped(p):
        return jaxcon.minimize(lambda x: jnp.sum((x - p) ** 2), p, inequality=lambda x: x - 0.5).x

    expected = np.asarray(jax.grad(lambda p: exact(p).sum())(points)), np.asarray(exact(points))
    batch, rows = jax.grad(total, has_aux=True), PartitionSpec("d")
    mesh = jax.make_mesh((4,), ("d",))
    found = jax.jit(batch)(jax.device_put(points, NamedSharding(mesh, rows)))
    np.testing.assert_allclose(found, expected, atol=5e-4)
    with jax.set_mesh(mesh):
        sharded = jax.device_put(points, rows)
        first_order = jax.vmap(lambda p: nearest(p, solver=jaxcon.ADIC()))
        for function, given, wanted in [
            (batch, sharded, expected),
            (jax.shard_map(batch, out_specs=rows), sharded, expected),
            (jax.shard_map(first_order, out_specs=rows), sharded, expected[1]),
        ]:
            np.testing.assert_allclose(jax.jit(function)(given), wanted, atol=5e-4)
        np.testing.assert_allclose(mean_of(sharded), points.mean(axis=0), atol=5e-4)
        found = capped(jax.device_put(points[:, 0], rows))
        np.testing.assert_allclose(found, np.minimum(points[:, 0], 0.5), atol=5e-4)


def _fronts():
    import jaxcon
    from jaxcon import optim

    times = np.linspace(0, 2, 5, dtype="f4")
    data = np.float32(np.arange(1, 9)[:, None] / 4 * np.exp(-times) + 0.01 * np.sin(9 * times))
    residual = lambda p, y: p[0] * jnp.exp(-p[1] * times) - y
    squares, start = lambda p, y: jnp.sum(residual(p, y) ** 2), np.ones(2, "f4")
    simplex = {"equality": lambda x: x.sum() - 1, "bounds": (0, None)}

    def capped(batch):
        def terms(w):
            cap = optim.indexed(batch @ w - 0.1, np.arange(len(batch)), len(batch))
            return optim.Terms(jnp.sum((w - 1) ** 2), inequality=cap)

        def step(carry, _):
            found, gradient = optim.value_and_grad(terms)(*carry)
            updates, state = tx.update(gradient, carry[1], carry[0], terms=found)
            return (carry[0] + updates, state), None

        tx = optim.constrain(optax.sgd(1e-2), terms=terms(weights := jnp.zeros(5)))
        return jax.lax.scan(step, (weights, tx.init(weights)), length=20)[0][0]

    fronts = {
        "minimize": jax.vmap(lambda y: jaxcon.minimize(squares, start, y).x),
        "least_squares": jax.vmap(lambda y: jaxcon.least_squares(residual, start, y).covariance),
        "project": jax.vmap(lambda y: jaxcon.project(y, **simplex).x),
        "find_feasible": jax.vmap(
            lambda y: jaxcon.find_feasible(start, y, lambda p, y: residual(p, y)[:2]).x
        ),
        "indexed": capped,
    }
    rows, faults = PartitionSpec("d"), []
    for name, function in fronts.items():
        expected = np.asarray(function(data))
        for kind in ("Auto", "Explicit", "nothing sharded", "shard_map")[: 4 - (name == "indexed")]:
            axes = jax.sharding.AxisType["Auto" if kind == "Auto" else "Explicit"]
            with jax.set_mesh(jax.make_mesh((2,), ("d",), axis_types=(axes,))):
                given = data if kind == "nothing sharded" else jax.device_put(data, rows)
                run = jax.shard_map(function, out_specs=rows) if kind == "shard_map" else function
                try:
                    lowered = jax.jit(run).lower(given)
                    if kind == "Explicit":  # The others are only lowered, for the time it takes.
                        np.testing.assert_allclose(lowered.compile()(given), expected, 1e-2, 1e-5)
                except Exception:
                    faults.append(f"{name}, {kind}: {traceback.format_exc()}")
    assert not faults, "\n".join(faults)


if __name__ == "__main__":
    gc.set_threshold(1_000_000)  # As in `conftest`.
    jax.config.update("jax_disable_most_optimizations", True)  # Of LLVM, which shards nothing.
    _fronts() if sys.argv[1:] == ["fronts"] else _main(*sys.argv[1:])
