"""Complementarity constraints, whose multipliers are unbounded, beside IPOPT.

A model gives its cost, its equalities, and pairs a ≥ 0 and b ≥ 0 whose products must vanish.
"""

from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxcon
from benchmarks import harness
from benchmarks.harness import Row, sized


def push(random: np.random.Generator, n: int = 30, h: float = 0.1) -> tuple[Any, ...]:
    """A block with Coulomb friction is pushed to a goal by a finger that may touch it or not."""

    def model(z: Any, join: Any) -> tuple[Any, ...]:
        def change(a: Any, first: float) -> Any:
            return a - join([a[:1] * 0 + first, a[:-1]])

        q, v, p, u, force, right, left, speed = (z[k * n : (k + 1) * n] for k in range(8))
        motion = [change(q, 0) - h * v, change(v, 0) - h * (force + right - left)]
        equality = join([*motion, change(p, -0.5) - h * u, q[-1:] - 1, v[-1:]])
        gaps = join([q - p, 1 - right - left, speed + v, speed - v])
        return h * (u.T @ u + 0.1 * force.T @ force), equality, gaps, z[4 * n :][order]

    order = np.arange(4 * n).reshape(4, n)[[0, 3, 1, 2]].ravel()
    return model, np.repeat([-np.inf] * 4 + [0.0] * 4, n), 0.1 * random.normal(size=(8, 8 * n))


def bilevel(random: np.random.Generator, n: int = 4, m: int = 6) -> tuple[Any, ...]:
    """The lower level is a convex quadratic program, written as its KKT conditions."""
    root, coupling, cost = (random.normal(size=shape) for shape in ((m, m), (m, n), m))
    matrix, aim = root @ root.T / m + np.eye(m), 2 * random.normal(size=n + m) + 1

    def model(z: Any, join: Any) -> tuple[Any, ...]:
        slopes = coupling @ z[:n] + matrix @ z[n:] + cost
        return (z - aim).T @ (z - aim), z[:1] + z[1:2] - 1, slopes, z[n:]

    return model, np.r_[np.full(n, -np.inf), np.zeros(m)], 3 * random.normal(size=(4, n + m))


def measure(name: str) -> Row:
    kind, seed = name.split()
    model, lower, starts = {"push": push, "bilevel": bilevel}[kind](
        np.random.default_rng(int(seed))
    )

    def parts(z: Any, join: Any = jnp.concatenate) -> tuple[Any, ...]:
        cost, equality, a, b = model(z, join)
        return cost, equality, join([-a, a * b])

    cost, equality, inequality = parts(z := casadi.SX.sym("z", len(lower)), casadi.vcat)
    quiet = {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 1000}}
    stated = {"x": z, "f": cost, "g": casadi.vertcat(equality, inequality)}
    peer = casadi.nlpsol("peer", "ipopt", stated, quiet)
    floor = np.r_[np.zeros(equality.numel()), np.full(inequality.numel(), -np.inf)]
    cost, *rows = (lambda z, k=k: parts(z)[k] for k in range(3))
    ends: dict[str, list[Any]] = {"ipopt": [], "jaxcon": []}
    for start in np.maximum(starts, lower)[: sized(None, 1)]:
        value = float(peer(x0=start, lbx=lower, lbg=floor, ubg=0)["f"])
        ends["ipopt"].append((peer.stats()["success"], value, peer.stats()["iter_count"]))
        found = jaxcon.minimize(cost, start, (), *rows, (lower, None), max_steps=1000)
        ends["jaxcon"].append((found.success, found.objective, found.steps))
    return {name: np.array(own, float).round(5) for name, own in ends.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    names = [*(f"bilevel {seed}" for seed in range(20)), "push 0"]
    rows = harness.collect("complementarity", names, measure, harness.parser(__doc__).parse_args())
    for kind, solver in ((k, s) for k in ("bilevel", "push") for s in ("ipopt", "jaxcon")):
        if ends := [end for row in rows if kind in row["name"] for end in row[solver]]:
            solved, cost, steps = np.transpose(ends)
            print(f"{kind}, {solver}: {solved.sum():.0f} of {len(ends)}; median cost", end=" ")
            print(f"{np.median(cost):.5g}, after {np.median(steps):.0f} steps")
