"""Run every benchmark at its tiny size, so that none can rot: `make test-benchmarks`.

Arguments choose scripts by name. The figures that the scripts print mean nothing, and are shown
only for a failure.
"""

import contextlib
import gc
import io
import multiprocessing
import os
import re
import runpy
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

# A script that is not here runs once, with no arguments. Nearly all the cost is compilation.
ARGUMENTS = {
    "control": ["peers"],
    "design": ["topology bounded"],
    "first_answer": ["small"],
    "fits": ["nist", "batches", "intervals"],
    "grids": ["typical"],
    "papers.adic": ["exact", "paper"],
    "papers.adswitch": ["counts", "defaults"],
    "papers.noise": ["default small", "published adswitch", "published small --seconds 0.2"],
    "projection.precision": ["by_project"],
    "projection.training": ["curved"],
    "reliability.feasibility": ["table4", "systems"],
    "reliability.large": ["large", "control"],
    "reliability.solve": [
        "primal_dual table3 --run direct --moved 7 --rescaled 11 --peers ipopt slsqp",
        "primal_dual table3 --run direct --rescaled 11 --report",
    ],
    "training.compare": ["mnist"],
    "training.digits": ["feasible_learning"],
    "training.minibatch": ["--tasks ball parity --schedules cosine"],
    "training.race": ["poisson"],
}
_WORKERS = 2
_QUICK = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_opt_preset=FAST_COMPILE "
    "--xla_cpu_parallel_codegen_split_count=1"
)
_NOTE = re.compile(r"A tiny run leaves out .*")


def scripts() -> list[str]:
    root = Path(__file__).parent
    return [
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__main__")
        for path in sorted(root.rglob("*.py"))
        if path != Path(__file__)
        and (path.stem == "__main__" or "__main__" in path.read_text(encoding="utf-8"))
    ]


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    return sum(os.times()[:4])


def run(script: str, arguments: str) -> bool:
    """Whether it ends without an error, having printed a figure."""
    sys.argv = [script, *arguments.split(), "--tiny"]
    output, start, fault = io.StringIO(), cpu_seconds(), ""
    try:
        with contextlib.redirect_stdout(output):
            runpy.run_module(f"benchmarks.{script}", run_name="__main__")
    except SystemExit as ending:
        fault = f"It exits with: {ending.code}" if ending.code else ""
    except Exception:
        fault = traceback.format_exc()
    printed = output.getvalue()
    notes = dict.fromkeys(_NOTE.findall(printed))
    if not fault and not re.search(r"\d", _NOTE.sub("", printed)):
        fault = "It measured nothing."
    line = f"{cpu_seconds() - start:5.1f} s  {script} {arguments}"
    print(f"{line} FAILED\n{printed}{fault}" if fault else "  ".join([line, *notes]), flush=True)
    return not fault


def failures(names: list[str]) -> list[str]:
    """The scripts share this process, and so its imports and its compiled operations."""
    gc.set_threshold(50_000)  # Tracing makes millions of objects.
    import jax

    if jax.__version_info__ < (0, 11):  # Later releases may refuse the flags.
        os.environ["XLA_FLAGS"] = _QUICK
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_default_prng_impl", "unsafe_rbg")  # Far quicker to compile on a CPU.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    failed = []
    for script in names:
        for arguments in ARGUMENTS.get(script, [""]):
            jax.config.update("jax_enable_x64", False)
            if not run(script, arguments):
                failed.append(f"{script} {arguments}".strip())
    return failed


def main() -> None:
    names = sys.argv[1:] or scripts()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Fixed shares, so that a failure that depends on an earlier script can be repeated.
    shares = [names[i::_WORKERS] for i in range(_WORKERS)]
    with ProcessPoolExecutor(_WORKERS, multiprocessing.get_context("spawn")) as pool:
        failed = sum(pool.map(failures, shares), [])
    print(f"{len(names)} scripts in {cpu_seconds():.0f} s of CPU time")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else None)


if __name__ == "__main__":
    main()
