"""Wall time on all the cores, which must be idle: `batched`, `shard_map` and a pool of IPOPTs."""

import functools
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.batches.problems import hs71
from benchmarks.control.vehicles import VEHICLES
from benchmarks.harness import Row, sized
from jaxcon._platform import usable_cores

_TIMES = np.linspace(0, 4, 64)


def _fit(counts: Any) -> jaxcon.Solution:
    def residual(p: Any) -> Any:
        return p[0] * jnp.exp(-p[1] * _TIMES) + p[2] - counts

    return jaxcon.least_squares(residual, [500, 1, 10], bounds=(0, None))


def _family(name: str) -> tuple[Any, np.ndarray]:
    if name == "fits":
        mean = 900 * np.exp(-1.3 * _TIMES) + 50
        return _fit, np.random.default_rng(0).poisson(mean, (32_768, 64)).astype(float)
    if name == "quadrotors":
        vehicle = VEHICLES["quadrotor"]
        return functools.partial(vehicle.solve, 20), vehicle.starts(1024)
    family = hs71(sized(65_536, 2))
    return family.solve, family.parameters


def _ipopt(_: int) -> float:
    from benchmarks.batches.__main__ import ipopt

    return ipopt(hs71(256))


def measure(name: str) -> Row:
    solve, inputs = _family(name)

    def answer(member: Any) -> Any:
        found = solve(member)
        return found.objective, found.success

    ways = {"batched": jaxcon.batched(answer, part_size=sized(None, 2))}
    if not harness.leaves_out("the other ways"):
        mesh, rows = jax.sharding.Mesh(jax.devices(), "d"), jax.P("d")
        ways["jit(vmap)"] = jax.jit(jax.vmap(answer))
        if name == "hs71":
            mapped = jax.shard_map(jax.vmap(answer), mesh=mesh, in_specs=rows, out_specs=rows)
            ways["shard_map"] = jax.jit(mapped)
    first, row = [run(inputs) for run in ways.values()], {}
    for way, run in ways.items():
        row[way] = harness.timed(functools.partial(run, inputs), 3)[1] / len(inputs)
    row["solved"] = first[0][1].mean()
    row["difference"] = max(np.abs(own[0] / first[0][0] - 1).max() for own in first)
    if name == "hs71" and not harness.TINY:
        for count in (100_000, 10_000_000):
            run = functools.partial(ways["batched"], hs71(count).parameters)
            before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            row[f"{count:,}"] = harness.timed(run)[1] / count
        row["more MB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before >> 10
        with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
            row["ipopt"] = 1 / sum(1 / each for each in pool.map(_ipopt, range(usable_cores())))
    return row


if __name__ == "__main__":
    if not harness.TINY:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    jax.config.update("jax_enable_x64", True)
    options = harness.parser(__doc__).parse_args()
    harness.collect("cores", ("hs71", "fits", "quadrotors"), measure, options)
