"""Compile for an A100 with XLA's own compiler and no GPU, and count what the GPU would launch.

`make test-gpu-compile` installs the compiler and runs this. It exits with an error if a program
does not compile, calls the host, allows TF32 in a product, or passes its limits.
"""

import re
import sys
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

import jaxcon
from benchmarks import harness
from benchmarks.gpu.programs import PROGRAMS, WITH_MODELS
from benchmarks.harness import Row

# NVIDIA's figures for an A100 with 80 GB, in the form of XLA's `GpuTargetConfigProto`.
_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 85899345920
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } device_description_str: "A100"
"""
_SHORT, _LONG = "quadrotor 20", "quadrotor 160"
_FEW_POINTS, _MANY_POINTS = "least_squares, 1000 points", "least_squares, 8000 points"
_MOST_KERNELS, _MOST_READS = 1500, 20
_MOST_KERNEL_GROWTH, _MOST_MEMORY_GROWTH = 2, 10  # For eight times the horizon or the data.


def for_a100(function: Callable[..., Any], *arguments: Any) -> Any:
    if harness.leaves_out("the CUDA plugin: it compiles a GPU's methods for the CPU"):
        devices = jax.devices("cpu")
    else:
        devices = topologies.get_topology_desc(
            "a100", "cuda", target_config=_A100, topology="1x1x1"
        ).devices
    place = jax.sharding.make_single_device_sharding(devices[0])
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), arguments
    )
    with jaxcon.target_platform("gpu"):
        return jax.jit(function).lower(*shapes)


def launches(text: str) -> tuple[int, int]:
    """Kernels in series, and predicates that the host reads, in one pass through a module.

    A loop of unknown length counts once, and a conditional as its longer branch.
    """
    computations = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    bodies = {name: body for _, name, body in computations}

    def of_line(line: str) -> tuple[int, int]:
        if " while(" in line:
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            kernels, reads = count(re.search(r"body=%([\w.-]+)", line)[1])
            trips = int(known[1]) if known else 1
            return trips * kernels, trips * reads + (not known)
        if " conditional(" in line:
            branches = re.search(r"branch_computations=\{.*?\}|true_computation=\S+ \S+", line)
            kernels, reads = max(map(count, re.findall(r"%([\w.-]+)", branches[0])))
            return kernels, reads + 1
        if called := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
            return count(called[1])
        return int(bool(re.search(r" (fusion|custom-call|copy|sort|triangular-solve)\(", line))), 0

    def count(name: str) -> tuple[int, int]:
        kernels, reads = zip(*map(of_line, bodies[name].splitlines()), strict=True)
        return sum(kernels), sum(reads)

    return count(next(name for entry, name, _ in computations if entry))


def measure(name: str) -> Row:
    lowered = for_a100(*PROGRAMS[name]())
    products = re.findall(r"stablehlo.dot_general.*", lowered.as_text())
    compiled, rough = lowered.compile(), sum("HIGHEST" not in line for line in products)
    text, memory = compiled.as_text(), compiled.memory_analysis()
    kernels, reads = launches(text)
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    calls_host = bool(re.search(r'custom_call_target="[^"]*callback', text))
    row = {"kernels": kernels, "reads": reads, "megabytes": held / 1e6}
    return row | {"calls host": calls_host, "rough": rough}


def faults(rows: dict[str, Row]) -> list[str]:
    found = [f"{name} calls the host" for name, row in rows.items() if row["calls host"]]
    rough = {name for name, row in rows.items() if row["rough"]} - WITH_MODELS
    found += [f"{name} allows TF32" for name in rough]
    for small, large in ((_SHORT, _LONG), (_FEW_POINTS, _MANY_POINTS)):
        sizes = [rows[name]["megabytes"] for name in (small, large) if name in rows]
        if len(sizes) == 2 and sizes[1] > _MOST_MEMORY_GROWTH * sizes[0]:
            found.append(f"the memory of {large} grows faster than the job")
    if _SHORT in rows and _LONG in rows:
        short, long = rows[_SHORT], rows[_LONG]
        limits = {
            "kernels": short["kernels"] <= _MOST_KERNELS,
            "host reads": max(short["reads"], long["reads"]) <= _MOST_READS,
            "growth in kernels": long["kernels"] <= _MOST_KERNEL_GROWTH * short["kernels"],
        }
        found += [f"the quadrotor passes its limit on {k}" for k, met in limits.items() if not met]
    return found


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    rows = harness.collect("gpu", PROGRAMS, measure, options, ["constrain"])
    print("| program | kernels | host reads | peak memory, MB |\n| --- | --- | --- | --- |")
    for row in rows:
        print("| {name} | {kernels} | {reads} | {megabytes:.3g} |".format(**row))
    sys.exit("; ".join(faults({row["name"]: row for row in rows})) or None)


if __name__ == "__main__":
    main()
