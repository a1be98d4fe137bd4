"""PGLib's grids beside IPOPT through CasADi, in CPU time: one case at a time, or load scenarios."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.grids.pglib import Grid, published
from benchmarks.harness import Row, sized

_MOST_STEPS = 500
_GAP = 1e-4  # The published optima have five digits.
_MOST_BUSES, _LARGE = 3000, ("case9241_pegase", "case13659_pegase")
_STRESSED_CASES, _SCENARIOS, _PEER_SCENARIOS = 20, sized(256, 2), sized(32, 2)
_SCENARIO_CASE = sized("case118_ieee", "case3_lmbd")

timed = functools.partial(harness.timed, clock=time.process_time)


def cases(kind: str) -> list[str]:
    """Those in typical conditions; or a sample of those with congestion or small angle limits."""
    small = [name for name, case in published().items() if case.buses <= _MOST_BUSES]
    if kind == "typical":
        return [name for name in small if "__" not in name] + list(_LARGE)
    stressed = sorted(name for name in small if "__" in name)
    return np.random.default_rng(0).choice(stressed, _STRESSED_CASES, replace=False).tolist()


def compiled(function: Callable[[Any], Any], example: Any) -> tuple[Callable[[Any], Any], float]:
    return timed(lambda: jax.jit(function).lower(example).compile())


def against_ipopt(name: str) -> Row:
    grid, optimum = Grid(name), published()[name].optimum
    ours, setup = compiled(
        lambda x0: jaxcon.minimize(**grid.keywords() | {"x0": x0}, max_steps=_MOST_STEPS), grid.x0
    )
    theirs, peer_setup = timed(lambda: grid.ipopt(_MOST_STEPS))

    def record(solve: Callable[[], Any], setup: float) -> Row:
        (value, success, steps), seconds = timed(solve)
        if seconds < 0.2:
            seconds = min(seconds, timed(solve, 2)[1])
        gap = float(value) / optimum - 1
        solved = bool(success) and gap <= _GAP
        return {"solved": solved, "gap": gap, "steps": steps, "seconds": seconds, "setup": setup}

    def solve() -> tuple[Any, ...]:
        solution = ours(grid.x0)
        return solution.objective, solution.success, solution.steps

    return {"jaxcon": record(solve, setup), "ipopt": record(theirs, peer_setup)}


def scenarios(name: str) -> Row:
    """Each bus's load is drawn from 90% to 110% of the case's."""
    grid = Grid(name)
    demands = np.random.default_rng(0).uniform(0.9, 1.1, (_SCENARIOS, grid.buses))
    ours, setup = compiled(jax.vmap(lambda d: jaxcon.minimize(**grid.keywords(d))), demands)
    found, seconds = timed(lambda: ours(demands), 2)
    ipopt = grid.ipopt(_MOST_STEPS)
    theirs, peer_seconds = timed(lambda: list(map(ipopt, demands[:_PEER_SCENARIOS])), 2)
    optima, _, steps = np.transpose(theirs)
    return {
        "solved": found.success.mean(),
        "agree": np.isclose(found.objective[:_PEER_SCENARIOS], optima, 1e-6).mean(),
        "steps": found.steps.mean(),
        "ipopt steps": steps.mean(),
        "seconds": seconds / _SCENARIOS,
        "ipopt over ours": peer_seconds / _PEER_SCENARIOS / (seconds / _SCENARIOS),
        "setup": setup,
    }


def report(rows: list[Row]) -> None:
    for solver in ("jaxcon", "ipopt"):
        failed = [row["name"] for row in rows if not row[solver]["solved"]]
        print(f"{solver} solves {len(rows) - len(failed)} of {len(rows)}; not {failed}")
    both = [row for row in rows if row["jaxcon"]["solved"] and row["ipopt"]["solved"]]
    for cost in ("steps", "seconds"):
        ratios = {row["name"]: row["jaxcon"][cost] / row["ipopt"][cost] for row in both}
        mean, worst = harness.geometric_mean(ratios.values()), max(ratios, key=ratios.get)
        print(f"{cost} over IPOPT's: {mean:.2f}, and at most {ratios[worst]:.2f} ({worst})")
    for solver in ("jaxcon", "ipopt"):
        setups = [row[solver]["setup"] for row in rows]
        print(f"{solver} sets up in {np.median(setups):.1f} s, and at most {max(setups):.1f}")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("what", choices=("typical", "stressed", "scenarios"), nargs="+")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for what in options.what:
        if what == "scenarios":
            print(harness.collect("grid_scenarios", [_SCENARIO_CASE], scenarios, options))
        else:
            rows += harness.collect(f"grids_{what}", cases(what), against_ipopt, options)
    if rows:
        report(rows)


if __name__ == "__main__":
    main()
