"""The noise tables of the ADSWITCH and ADIC papers: the gradient is gᵢ (1 + level ξᵢ).

`default` solves with ten keys under `vmap`, and judges each point by the true gradient.
`published` runs the set's own paper's method under that paper's protocol, which stops on one noisy
sample, and counts an infeasible stationary point as solved.
"""

import contextlib
import signal
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.random import define_prng_impl

import jaxcon
from benchmarks import harness
from benchmarks.cutest import judge, sets
from benchmarks.cutest.loader import CutestProblem
from benchmarks.harness import Row, sized
from benchmarks.papers import stepping

_LEVELS = {"adswitch": (0.05, 0.5), "small": (0.5,)}
_VIOLATION, _STATIONARITY = 1e-5, 1e-2  # What the true residuals of a solved problem are within.
_PAPERS_TOLERANCE = 1e-3
# Making normal numbers would take nine tenths of a run, so ξ is read from a table of them, at a
# place that the key picks. Each number is there with both signs, so the oracle is unbiased.
_NORMALS = np.outer([1, -1], np.random.default_rng(0).standard_normal(2**15)).ravel()


@jax.jit
def _fold_in(key: jax.Array, number: jax.Array) -> jax.Array:
    """SplitMix64. Compiling and running JAX's own hash would take a third of a run."""
    word = key[0].astype(np.uint64) << 32 | key[1]
    word += (number.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> 27) * np.uint64(0x94D049BB133111EB)
    word ^= word >> 31
    return jax.numpy.stack([word >> 32, word]).astype(np.uint32)


def keys_from(seed: int, count: int) -> jax.Array:
    """Keys that can only be folded, which is all that a solver does with them."""
    kind = define_prng_impl(
        key_shape=(2,), seed=None, split=None, random_bits=None, fold_in=_fold_in
    )
    words = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl=kind)


def noisy_keywords(problem: CutestProblem) -> dict[str, Any]:
    """Arguments of `minimize` with the noisy oracle; the level goes in `args`."""
    table = jax.numpy.asarray(np.r_[_NORMALS, _NORMALS[: len(problem.x0)]])

    def gradient(x: jax.Array, key: jax.Array, level: float) -> jax.Array:
        place = jax.random.key_data(key)[0] % len(_NORMALS)
        noise = jax.lax.dynamic_slice(table, (place,), x.shape)
        return jax.grad(problem.objective)(x) * (1 + level * noise)

    return problem.keywords() | {
        "objective": None,
        "gradient": gradient,
        "equality": lambda x, _: problem.equality(x),
        "inequality": lambda x, _: problem.inequality(x),
    }


@contextlib.contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """In CPU time. A direct call comes back to Python often enough to be stopped."""

    def stop(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        with contextlib.suppress(TimeoutError):
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def default(name: str, test_set: str, keys: jax.Array, seconds: float) -> Row:
    """A batch that runs out of time has no runs, and so counts as unsolved on every key."""
    problem = sets.build(test_set, name)
    measurer, keywords = judge.measurer(problem), noisy_keywords(problem)

    def runs(level: float) -> list[Row]:
        found = None
        with _time_limit(seconds):
            found = jax.vmap(lambda k: jaxcon.minimize(**keywords, args=(level,), key=k))(keys)
        if found is None:
            return []
        ends = map(np.asarray, (found.x, found.success, found.status, found.steps))
        return [
            {"residuals": measurer(x)[1:], "claimed": claimed, "status": status, "steps": steps}
            for x, claimed, status, steps in zip(*ends, strict=True)
        ]

    return {"keys": len(keys)} | {str(level): runs(level) for level in _LEVELS[test_set]}


def _is_solved(run: Row) -> bool:
    violation, stationarity = run["residuals"]
    return violation <= _VIOLATION and stationarity <= _STATIONARITY


def report_default(rows: list[Row], level: str) -> str:
    shares = np.array([sum(map(_is_solved, row[level])) / row["keys"] for row in rows])
    claims = [run for row in rows for run in row[level] if run["claimed"]]
    nine = shares >= 0.9
    return (
        f"{nine.sum()} of {len(rows)} ({nine.mean():.1%}) solved on nine keys of ten, and "
        f"{np.sum(shares == 1)} on all. Of the runs, {shares.mean():.1%} are solved, "
        f"{len(claims) / sum(row['keys'] for row in rows):.1%} have `success`, and "
        f"{sum(not _is_solved(run) for run in claims)} falsely. "
        f"{sum(not row[level] for row in rows)} batches are out of time. Missed: "
        + " ".join(row["name"] for row, enough in zip(rows, nine, strict=True) if not enough)
    )


def published(name: str, test_set: str, keys: jax.Array, seconds: float) -> Row:
    """ADSWITCH's table counts problems on which every run stops, so one that does not ends them."""
    problem = sets.build(test_set, name)
    measurer, keywords = judge.measurer(problem), noisy_keywords(problem)
    if test_set == "adswitch":
        solver = jaxcon.papers.ADSwitch(_PAPERS_TOLERANCE)
    else:
        solver = jaxcon.papers.ADIC("lp", tol=_PAPERS_TOLERANCE, normal_tol=_PAPERS_TOLERANCE)

    def run(level: float, key: jax.Array) -> Row:
        end = stepping.solve(solver, jaxcon.Problem(**keywords, args=(level,), key=key), seconds)
        status = jaxcon.Status(int(end.status))
        return {
            "stopped": status in (jaxcon.Status.CONVERGED, jaxcon.Status.INFEASIBLE),
            "status": status.name,
            "steps": end.steps,
            "residuals": measurer(end.best.x)[1:],
        }

    def runs(level: float) -> list[Row]:
        found: list[Row] = []
        for key in keys:
            found.append(run(level, key))
            if test_set == "adswitch" and not found[-1]["stopped"]:
                break
        return found

    return {str(level): runs(level) for level in _LEVELS[test_set]}


def report_published(rows: list[Row], level: str) -> str:
    runs = [run for row in rows for run in row[level]]
    stopped = [run for run in runs if run["stopped"]]
    stationary = sum(run["residuals"][1] <= _STATIONARITY for run in stopped)
    return (
        f"every run stops on {sum(all(run['stopped'] for run in row[level]) for row in rows)} of "
        f"{len(rows)}. Of {len(runs)} runs, {len(stopped)} stop, {stationary} of them where the "
        f"true stationarity is within {_STATIONARITY}; "
        f"{sum(run['status'] == 'RUNNING' for run in runs)} are out of time."
    )


_STUDIES = {"default": (default, report_default), "published": (published, report_published)}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("study", choices=_STUDIES)
    parser.add_argument("set", choices=_LEVELS)
    parser.add_argument("--keys", type=int, default=sized(10, 1), help="the runs of each problem")
    parser.add_argument(
        "--seconds", type=float, default=60, help="CPU time for a default batch or a published run"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    study, report = _STUDIES[options.study]
    keys = keys_from(0, options.keys)
    rows = harness.collect(
        f"noise_{options.study}_{options.set}",
        sorted(sets.names(options.set)),
        lambda name: study(name, options.set, keys, options.seconds),
        options,
        sets.TINY,
    )
    for level in _LEVELS[options.set]:
        print(f"noise {level:.0%}: {report(rows, str(level))}")


if __name__ == "__main__":
    main()
