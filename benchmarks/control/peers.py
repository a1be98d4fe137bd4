"""FATROP and IPOPT on the regulators of `vehicles`, through CasADi, in FATROP's order."""

import contextlib
import tempfile
import time
from typing import Any

import casadi
import numpy as np

from benchmarks.control.vehicles import Vehicle
from benchmarks.harness import Row

IPOPT = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}
_FATROP = {"structure_detection": "auto", "fatrop": {"print_level": 0, "tol": 1e-8, "mu_init": 0.1}}
_TO_C = {
    "jit": True,
    "compiler": "shell",
    "jit_options": {"flags": ["-O2", "-march=native"], "cleanup": False},
}
PEERS = ("fatrop", "fatrop_c", "ipopt")


def _solver(peer: str, vehicle: Vehicle, stages: int) -> tuple[Any, np.ndarray]:
    """The solver, with the first state as its parameter; and the variables' limits."""
    sizes = len(vehicle.spread), len(vehicle.limit)
    kind = casadi.MX if vehicle.has_matrices else casadi.SX
    x, u = (kind.sym("v", size) for size in sizes)
    advance = casadi.Function("advance", [x, u], [vehicle.advance(casadi, x, u)])
    cost = casadi.Function("cost", [x, u], [vehicle.cost(x, u)])
    # For C, the stages share one function. Written out, they take the compiler many minutes.
    symbol = casadi.MX.sym if peer == "fatrop_c" else kind.sym
    first, states = symbol("first", sizes[0]), [symbol("x", sizes[0]) for _ in range(stages + 1)]
    controls = [symbol("u", sizes[1]) for _ in range(stages)]
    rows = [b - advance(a, u) for a, b, u in zip(states, states[1:], controls, strict=False)]
    rows = casadi.vcat([rows[0], states[0] - first, *rows[1:]])
    variables = [v for pair in zip(states, controls, strict=False) for v in pair] + states[-1:]
    problem = {"x": casadi.vcat(variables), "p": first, "g": rows}
    problem["f"] = sum(map(cost, states[1:], controls))
    options = IPOPT if peer == "ipopt" else _FATROP | {"equality": [True] * rows.shape[0]}
    options = (
        options | {"print_time": 0} | (_TO_C | {"jit_cleanup": False} if peer == "fatrop_c" else {})
    )
    free = np.full(sizes[0], np.inf)
    limits = np.r_[np.tile(np.r_[free, vehicle.limit], stages), free]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return casadi.nlpsol("peer", peer.removesuffix("_c"), problem, options), limits


def regulate(peer: str, vehicle: Vehicle, stages: int, firsts: np.ndarray) -> Row:
    """The optima, and the least CPU time for each over two passes."""
    solver, limits = _solver(peer, vehicle, stages)
    times = []
    for _ in range(2):
        start = time.process_time()
        found = [solver(x0=0, p=p, lbx=-limits, ubx=limits, lbg=0, ubg=0)["f"] for p in firsts]
        times.append((time.process_time() - start) / len(firsts))
    return {"seconds": min(times), "optima": np.array(found, float).ravel()}
