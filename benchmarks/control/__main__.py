"""Batches of control problems under vmap, beside FATROP and IPOPT, in CPU time for each problem."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.control import peers
from benchmarks.control.vehicles import VEHICLES, Vehicle
from benchmarks.harness import Row, sized
from jaxcon._linalg.kkt import kkt_system
from jaxcon._programs.passes.lanes_last import map_lanes_last

CASES = ("cartpole 30", "quadrotor 20", "quadrotor 50", "arm 20", "learned 20")
_BATCH, _PEER_SAMPLE, _LANES = sized((256, 32, 64), (2, 2, 2))


def measured(function: Callable[[Any], Any], inputs: Any) -> tuple[Any, float, float, int]:
    """The result, the least time of three, the set-up time, and the working memory."""
    compiled, setup = harness.timed(
        lambda: jax.jit(function).lower(inputs).compile(), 1, time.process_time
    )
    result, seconds = harness.timed(lambda: compiled(inputs), 3, harness.device_time)
    return result, seconds, setup, compiled.memory_analysis().temp_size_in_bytes


def batch(vehicle: Vehicle, stages: int, count: int = _BATCH) -> tuple[Row, np.ndarray]:
    firsts = jnp.asarray(vehicle.starts(count))
    found, seconds, setup, memory = measured(jax.vmap(lambda p: vehicle.solve(stages, p)), firsts)
    row = {"seconds": seconds / count, "setup": setup, "memory": memory}
    return row | {"solved": found.success.mean(), "steps": found.steps.mean()}, found.objective


def pass_times(vehicle: Vehicle, stages: int) -> Row:
    """For one member: one evaluation of the derivatives, and one factorisation with a solve."""
    problem = jaxcon.Problem(**vehicle.regulator(stages, jnp.asarray(vehicle.spread)))
    flat = jaxcon.PrimalDual()._flatten(problem).prepared()
    rows, points = jnp.ones(flat.num_rows), jnp.full((flat.size, _LANES), 0.1)

    def linear_algebra(at: Any) -> Any:
        system = kkt_system(at.hessian, at.jacobian, 1e3 + at.gradient, rows, flat.ordering)
        return system.solve(system.factorize(flat.zeros())[0], at.gradient, at.constraints)

    at, first, *_ = measured(map_lanes_last(lambda x: flat.expand(x, rows), [True]), points)
    second = measured(map_lanes_last(linear_algebra, jax.tree.map(lambda _: True, at)), at)[1]
    return {"derivatives": first / _LANES, "factorisation": second / _LANES}


def against_peers(vehicle: Vehicle, stages: int) -> Row:
    row, optima = batch(vehicle, stages)
    for peer in peers.PEERS:
        if peer == "fatrop_c" and harness.leaves_out("FATROP compiled to C"):
            continue
        theirs = peers.regulate(peer, vehicle, stages, vehicle.starts(_PEER_SAMPLE))
        row[f"{peer} over ours"] = theirs["seconds"] / row["seconds"]
        row[f"{peer} agrees"] = np.isclose(optima[:_PEER_SAMPLE], theirs["optima"], 1e-6).mean()
    for name, seconds in pass_times(vehicle, stages).items():
        row[f"share of {name}"] = seconds * (row["steps"] + 1) / row["seconds"]
    return row


def alone(vehicle: Vehicle, stages: int) -> Row:
    firsts = vehicle.starts(_PEER_SAMPLE)
    solve = jax.jit(lambda first: vehicle.solve(stages, first).success)
    setup = harness.timed(lambda: solve(firsts[0]), 1, time.process_time)[1]
    seconds = harness.timed(lambda: list(map(solve, firsts)), 2, time.process_time)[1] / len(firsts)
    theirs = peers.regulate("fatrop", vehicle, stages, firsts)["seconds"]
    return {"seconds": seconds, "setup": setup, "fatrop over ours": theirs / seconds}


def single_precision(vehicle: Vehicle, stages: int) -> Row:
    with jax.enable_x64(False):
        return batch(vehicle, stages)[0]


def accelerator(vehicle: Vehicle, stages: int) -> Row:
    """By the methods of an accelerator, on whatever device JAX has."""
    with jaxcon.target_platform("gpu"):
        double, single = batch(vehicle, stages)[0], single_precision(vehicle, stages)
    return double | {f"{key} in float32": value for key, value in single.items()}


def backward(vehicle: Vehicle, stages: int) -> Row:
    """The gradient of a loss on the plan, in the first state."""
    firsts = jnp.asarray(vehicle.starts(_BATCH))

    def loss(firsts: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(lambda p: vehicle.solve(stages, p).x["u"])(firsts) ** 2)

    functions = [jax.jit(f).lower(firsts).compile() for f in (loss, jax.grad(loss))]
    times = [
        [harness.timed(lambda f=f: f(firsts), 1, time.process_time)[1] for f in functions]
        for _ in range(3)
    ]
    forward, both = np.min(times, axis=0)
    return {
        "backward share": both / forward - 1,
        "finite": np.isfinite(functions[1](firsts)).mean(),
    }


def horizon(vehicle: Vehicle, stages: int) -> Row:
    row = batch(vehicle, stages, _LANES)[0]
    return row | {"seconds a step": row["seconds"] / (row["steps"] + 1)}


PARTS = {
    "peers": (against_peers, CASES),
    "alone": (alone, CASES[:2]),
    "float32": (single_precision, CASES),
    "accelerator": (accelerator, CASES),
    "backward": (backward, CASES[:2]),
    "horizon": (horizon, ("quadrotor 20", "quadrotor 200")),
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("what", choices=PARTS, nargs="+")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for what in options.what:
        measure, cases = PARTS[what]

        def of_case(name: str, measure: Callable[..., Row] = measure) -> Row:
            vehicle, stages = name.split()
            return measure(VEHICLES[vehicle], sized(int(stages), 3))

        for row in harness.collect(
            f"control_{what}_{jax.default_backend()}", cases, of_case, options
        ):
            print(row.pop("name") + ":", ", ".join(f"{key} {v:.3g}" for key, v in row.items()))


if __name__ == "__main__":
    main()
