"""Hard control problems from poor starts, beside IPOPT, with the same guess for both."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.control import peers
from benchmarks.control.vehicles import VEHICLES, Vehicle
from benchmarks.harness import Row, sized

_COUNT, _MOST_STEPS, _FEASIBLE = sized(48, 1), sized(1000, 20), 1e-6
_OBSTACLES = (((-2.0, 0.1, 0.0), 0.7), ((-3.5, -0.6, 0.2), 0.6), ((-1.0, -0.7, -0.3), 0.4))


class Manoeuvre(NamedTuple):
    """Reach the zero state at the least time × (`hurry` + `effort` × the mean square control)."""

    vehicle: Vehicle
    stages: int
    firsts: np.ndarray
    times: tuple[float, float, float]  # The least, the first guess, and the most.
    reach: np.ndarray  # |state| <= reach.
    hurry: float
    effort: float
    path: Callable[[Any], list[Any]] = lambda _: []  # Rows of one state, at most zero.
    stays: bool = False  # Whether the states are guessed to stay at the first, or to be zero.

    def solve(self, first: jax.Array) -> jaxcon.Solution:
        vehicle, stages, (least, guess, most) = self.vehicle, self.stages, self.times
        limits = {"x": self.reach, "u": vehicle.limit}
        states = jnp.tile(self.stays * first, (stages, 1))
        return jaxcon.minimize(
            lambda z: z["time"] * (self.hurry + self.effort * jnp.sum(z["u"] ** 2) / stages),
            {"x": states, "u": np.zeros((stages, len(vehicle.limit))), "time": guess},
            equality=lambda z: [vehicle.defects(first, z, z["time"] / stages), z["x"][-1]],
            inequality=lambda z: jax.vmap(self.path)(z["x"]),
            bounds=(
                {name: -v for name, v in limits.items()} | {"time": least},
                limits | {"time": most},
            ),
            max_steps=_MOST_STEPS,
        )

    def ipopt(self) -> Callable[[np.ndarray], tuple[bool, float, int]]:
        vehicle, stages, (least, guess, most) = self.vehicle, self.stages, self.times
        x, u = (casadi.SX.sym("v", len(v), stages) for v in (self.reach, vehicle.limit))
        first, duration = casadi.SX.sym("first", len(self.reach)), casadi.SX.sym("time")
        earlier, step = casadi.horzcat(first, x), duration / stages
        equal = [
            x[:, k] - vehicle.advance(casadi, earlier[:, k], u[:, k], step) for k in range(stages)
        ]
        equal = casadi.vcat([*equal, x[:, -1]])
        below = casadi.vcat([row for k in range(stages) for row in self.path(x[:, k])])
        problem = {
            "x": casadi.veccat(x, u, duration),
            "p": first,
            "f": duration * (self.hurry + self.effort * casadi.sumsqr(u) / stages),
            "g": casadi.vertcat(equal, below),
        }
        options = {
            "print_time": 0,
            "ipopt": peers.IPOPT["ipopt"] | {"max_iter": _MOST_STEPS},
        }
        solver = casadi.nlpsol("peer", "ipopt", problem, options)
        limits = np.r_[np.tile(self.reach, stages), np.tile(vehicle.limit, stages)]
        given = {
            "lbx": np.r_[-limits, least],
            "ubx": np.r_[limits, most],
            "lbg": np.r_[np.zeros(equal.numel()), np.full(below.numel(), -np.inf)],
        }

        def solve(first: np.ndarray) -> tuple[bool, float, int]:
            x0 = np.r_[np.tile(self.stays * first, stages), np.zeros(u.numel()), guess]
            found = solver(x0=x0, p=first, ubg=0, **given)
            return solver.stats()["success"], float(found["f"]), solver.stats()["iter_count"]

        return solve


def swing_up() -> Manoeuvre:
    """From hanging, on a short track, in a fixed time."""
    vehicle = VEHICLES["cartpole"]
    firsts = vehicle.starts(_COUNT) + [0, np.pi, 0, 0]
    return Manoeuvre(vehicle, sized(50, 4), firsts, (2.5, 2.5, 2.5), np.r_[2, [np.inf] * 3], 0, 0.1)


def flight() -> Manoeuvre:
    """In the least time, past three spheres."""

    def clearances(x: Any) -> list[Any]:
        return [r**2 - sum((x[i] - centre[i]) ** 2 for i in range(3)) for centre, r in _OBSTACLES]

    firsts = np.zeros((_COUNT, 12))
    firsts[:, :3] = np.random.default_rng(0).uniform([-6, -1, -1], [-5, 1, 1], (_COUNT, 3))
    reach = np.r_[[np.inf] * 3, 1, 1, [np.inf] * 7]
    return Manoeuvre(VEHICLES["quadrotor"], 30, firsts, (0.5, 3, 10), reach, 1, 1e-3, clearances)


MANOEUVRES = {
    "swing-up from zeros": swing_up,
    "swing-up from hanging": lambda: swing_up()._replace(stays=True),
    "flight from zeros": flight,
}


def measure(name: str) -> Row:
    manoeuvre = MANOEUVRES[name]()
    solve = jax.jit(jax.vmap(manoeuvre.solve)).lower(manoeuvre.firsts).compile()
    ours, seconds = harness.timed(lambda: solve(manoeuvre.firsts), 1, time.process_time)
    peer = manoeuvre.ipopt()
    theirs, peer_seconds = harness.timed(
        lambda: np.array(list(map(peer, manoeuvre.firsts))).T, 1, time.process_time
    )
    solved = np.asarray(ours.success & (ours.violation <= _FEASIBLE))
    both = solved & (theirs[0] > 0)
    return {
        "solved": [solved.sum(), theirs[0].sum()],
        "median steps": [np.median(ours.steps), np.median(theirs[2])],
        "seconds": [seconds / _COUNT, peer_seconds / _COUNT],
        "objective over IPOPT's": np.median(ours.objective[both] / theirs[1][both])
        if both.any()
        else np.nan,
    }


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    for row in harness.collect("manoeuvres", MANOEUVRES, measure, options):
        print(row)


if __name__ == "__main__":
    main()
