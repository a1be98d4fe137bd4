"""Long runs that write a row for each problem, resume, and split over cores."""

import argparse
import functools
import json
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

# Read before any parser is, so that a module's constants can depend on it.
TINY = "--tiny" in sys.argv
_SCRATCH = tempfile.TemporaryDirectory() if TINY else None
RESULTS = Path(_SCRATCH.name) if _SCRATCH else Path(__file__).parent / "results"
Row = dict[str, Any]
T = TypeVar("T")


def sized(full: T, tiny: T) -> T:
    return tiny if TINY else full


def leaves_out(what: str) -> bool:
    """Whether this is a tiny run, which says that it does without something heavy."""
    if TINY:
        print(f"A tiny run leaves out {what}.")
    return TINY


def plain_parser(description: str | None) -> argparse.ArgumentParser:
    # An abbreviation of `--tiny` would be accepted, and run at full size.
    options = argparse.ArgumentParser(description=description, allow_abbrev=False)
    options.add_argument(
        "--tiny", action="store_true", help="only check that it runs; store nothing"
    )
    return options


def parser(description: str | None) -> argparse.ArgumentParser:
    """With the options of `collect`."""
    options = plain_parser(description)
    options.add_argument("--every", type=int, default=1, help="take every k-th problem")
    options.add_argument("--part", default="0/1", help="i/k: do the i-th of k shares of the work")
    options.add_argument("--report", action="store_true", help="only summarise the stored rows")
    return options


def read(title: str) -> dict[str, Row]:
    path = RESULTS / f"{title}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return {row["name"]: row for row in map(json.loads, lines)}


def remembered(title: str, name: str, measure: Callable[[], Row]) -> Row:
    """The stored row of that name, which is measured first if there is none."""
    if name not in read(title):
        row = json.dumps({"name": name} | measure(), default=lambda v: np.asarray(v).tolist())
        RESULTS.mkdir(exist_ok=True)
        with (RESULTS / f"{title}.jsonl").open("a") as file:
            print(row, file=file)
    return read(title)[name]


def collect(
    title: str,
    names: Iterable[str],
    measure: Callable[[str], Row],
    options: argparse.Namespace,
    tiny: Sequence[str] = (),
) -> list[Row]:
    """Measure each name that has no row in `results/<title>.jsonl` yet; return all their rows.

    The order is shuffled, so a run that is cut short leaves a fair sample. A tiny run takes only
    the names in `tiny`, or else the first.
    """
    chosen = list(names)[:: options.every]
    if TINY:
        chosen = [name for name in chosen if name in (tiny or chosen[:1])]
        if not chosen:
            sys.exit(f"{title} has nothing to measure.")
    share, shares = map(int, options.part.split("/"))
    order = sorted(chosen, key=lambda name: zlib.crc32(name.encode()))[share::shares]
    for name in [] if options.report else order:
        if name not in read(title):
            print(json.dumps(remembered(title, name, functools.partial(measure, name))), flush=True)
            if not TINY:
                jax.clear_caches()
    rows = read(title)
    print(f"\n{title}: {sum(name in rows for name in chosen)} of {len(chosen)} measured")
    return [rows[name] for name in chosen if name in rows]


def device_time() -> float:
    """CPU time; or on an accelerator, whose work that would miss, the wall clock's."""
    return time.process_time() if jax.default_backend() == "cpu" else time.perf_counter()


def timed(
    call: Callable[[], T], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[T, float]:
    """The result, and the least of `repeats` times in seconds."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = jax.block_until_ready(call())
        times.append(clock() - start)
    return result, min(times)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))
