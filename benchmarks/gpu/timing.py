"""Time batches, vehicles and training steps on JAX's default device, and write one table.

`make benchmark-gpu` runs this on a GPU.
"""

import functools
from collections.abc import Callable

import jax

from benchmarks import harness
from benchmarks.batches.__main__ import FAMILIES
from benchmarks.control.__main__ import CASES, VEHICLES, batch, measured
from benchmarks.harness import Row, sized
from benchmarks.training import scale


def program(name: str) -> Row:
    family = FAMILIES[name]()
    found, seconds, setup, _ = measured(jax.vmap(family.solve), family.parameters)
    return {"seconds": seconds / len(found.x), "note": _note(found.success.mean(), setup)}


def vehicle(name: str) -> Row:
    kind, stages = name.split()
    row = batch(VEHICLES[kind], sized(int(stages), 2), sized(4096, 2))[0]
    return {"seconds": row["seconds"], "note": _note(row["solved"], row["setup"])}


def training(name: str) -> Row:
    row = scale.measure(name)
    return {"seconds": row["seconds"], "note": f"{row['time']:.2f} times Adam's step"}


def _note(solved: float, setup: float) -> str:
    return f"{solved:.1%} solved, after {setup:.0f} s of set-up"


def in_precision(measure: Callable[[str], Row], name: str) -> Row:
    name, precision = name.rsplit(", ", 1)
    with jax.enable_x64(precision == "float64"):
        return measure(name)


def main() -> None:
    options, device = harness.parser(__doc__).parse_args(), jax.devices()[0]
    lines = [f"| on {device.device_kind}, JAX {jax.__version__} | ms each | |", "| --- " * 3 + "|"]
    for measure, names in ((program, FAMILIES), (vehicle, CASES), (training, scale.CASES)):
        precisions = ("float32",) if measure is training else ("float32", "float64")
        labels = [f"{name}, {precision}" for name in names for precision in precisions]
        title = f"timing_{measure.__name__}_{device.platform}"
        rows = harness.collect(title, labels, functools.partial(in_precision, measure), options)
        lines += [f"| {row['name']} | {1e3 * row['seconds']:.3g} | {row['note']} |" for row in rows]
    (harness.RESULTS / f"timing_{device.platform}.md").write_text("\n".join(lines) + "\n")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
