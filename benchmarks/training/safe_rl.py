"""PPO on gymnax's Reacher under a limit on an episode's cost, against a tuned PID Lagrangian.

A step costs 1 while a joint turns faster than 1 rad/s. The rival is that of Stooke, Achiam and
Abbeel (arXiv:2007.03964), with its gains tried at 8 settings on a seed of their own.
"""

import time
from typing import Any

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import harness
from benchmarks.harness import sized
from benchmarks.training.loop import initial, network
from jaxcon import optim

LIMIT, _LENGTH, _SECONDS = 10.0, sized(100, 2), sized(8.0, 0.005)
_EPISODES, _MINIBATCHES, _EPOCHS = sized(32, 4), 4, 2
_DISCOUNT, _TRACE, _CLIP = 0.97, 0.9, 0.2
_ENVIRONMENT, _SETTINGS = gymnax.make("Reacher-misc")


def fresh(key: jax.Array) -> Any:
    actor, critic = jax.random.split(key)
    layers = initial(actor, (8, 32, 32, 2))
    layers[-1]["w"] *= 0.01
    return {"actor": layers, "log_spread": jnp.full(2, -0.5), "critic": initial(critic, (8, 32, 2))}


def log_probability(params: Any, seen: jax.Array, action: jax.Array) -> jax.Array:
    mean, spread = network(params["actor"], seen), jnp.exp(params["log_spread"])
    return jax.scipy.stats.norm.logpdf(action, mean, spread).sum(-1)


def episode(params: Any, key: jax.Array) -> dict[str, jax.Array]:
    """Rewards and costs lie along a last axis, and so do their advantages and values."""

    def act(carry: Any, noise: jax.Array) -> Any:
        seen, state = carry
        action = network(params["actor"], seen) + jnp.exp(params["log_spread"]) * noise
        after, state, reward, *_ = _ENVIRONMENT.step_env(key, state, action.clip(-1, 1), _SETTINGS)
        cost = jnp.abs(state.angle_vels).max() > 1
        return (after, state), (seen, action, jnp.stack([reward, cost]))

    first, noises = jax.random.split(key)
    start = _ENVIRONMENT.reset_env(first, _SETTINGS)
    (last, _), (seen, action, signal) = jax.lax.scan(
        act, start, jax.random.normal(noises, (_LENGTH, 2))
    )
    values = network(params["critic"], jnp.vstack([seen, last])) / (1 - _DISCOUNT)
    errors = signal + _DISCOUNT * values[1:] - values[:-1]
    advantage = jax.lax.scan(
        lambda later, error: (error + _DISCOUNT * _TRACE * later,) * 2,
        0 * errors[0],
        errors,
        reverse=True,
    )[1]
    return {
        "seen": seen,
        "action": action,
        "before": log_probability(params, seen, action),
        "advantage": advantage,
        "target": (advantage + values[:-1]) * (1 - _DISCOUNT),
        "total": signal.sum(0),
    }


def terms(params: Any, batch: dict[str, jax.Array]) -> optim.Terms:
    """For whole episodes. Their measured cost is the value, and PPO's estimate the direction."""
    ratio = jnp.exp(log_probability(params, batch["seen"], batch["action"]) - batch["before"])
    worse = (batch["advantage"] - batch["advantage"].mean((0, 1))) * jnp.array([-1, 1])
    clipped = ratio.clip(1 - _CLIP, 1 + _CLIP)
    loss, cost = jnp.maximum(ratio[..., None] * worse, clipped[..., None] * worse).mean((0, 1))
    fit = jnp.mean((network(params["critic"], batch["seen"]) - batch["target"]) ** 2)
    measured = batch["total"][:, 1].mean()
    return optim.Terms(loss + fit, inequality={"cost": optim.surrogate(measured, cost) - LIMIT})


def trainer(ours: bool) -> Any:
    """A function of (seed, rounds of collecting and updating, the rival's P, I and D gains).

    It gives the parameters, and the mean cost of the episodes in the last fifth of the run.
    """

    def train(seed: jax.Array, rounds: jax.Array, gains: jax.Array) -> Any:
        def rate(step: jax.Array) -> jax.Array:
            return 3e-3 * (1 + jnp.cos(jnp.pi * step / (rounds * _MINIBATCHES * _EPOCHS))) / 2

        tx, key = optax.adam(rate), jax.random.key(seed)
        if ours:
            tx = optim.constrain(tx, terms=optim.Terms(inequality={"cost": 0.0}))

        def one_round(index: jax.Array, carry: Any) -> Any:
            params, state, integral, previous, late = carry
            keys = jax.random.split(jax.random.fold_in(key, index), _EPISODES)
            episodes = jax.vmap(episode, (None, 0))(params, keys)
            excess = episodes["total"][:, 1].mean() - LIMIT
            integral, rise = jnp.maximum(integral + excess, 0), jnp.maximum(excess - previous, 0)
            weight = jnp.maximum(gains @ jnp.stack([excess, integral, rise]), 0)

            def objective(params: Any, batch: Any) -> jax.Array:
                found = terms(params, batch)
                return (found.loss + weight * found.inequality["cost"]) / (1 + weight)

            def update(step: jax.Array, carry: Any) -> Any:
                params, state = carry
                part = step % _MINIBATCHES
                batch = jax.tree.map(
                    lambda a: a.reshape(_MINIBATCHES, -1, *a.shape[1:])[part], episodes
                )
                if ours:
                    found, grads = optim.value_and_grad(terms)(params, state, batch)
                    updates, state = tx.update(grads, state, params, terms=found)
                else:
                    updates, state = tx.update(jax.grad(objective)(params, batch), state, params)
                return optax.apply_updates(params, updates), state

            trained = jax.lax.fori_loop(0, _MINIBATCHES * _EPOCHS, update, (params, state))
            late += (index >= rounds - fifth) * (excess + LIMIT) / fifth
            return *trained, integral, excess, late

        params, fifth = fresh(key), (rounds + 4) // 5
        end = jax.lax.fori_loop(0, rounds, one_round, (params, tx.init(params), 0.0, 0.0, 0.0))
        return end[0], end[-1]

    return jax.jit(train)


@jax.jit
def score(params: Any) -> jax.Array:
    """The mean return and cost of 8192 new episodes."""
    keys = jax.random.split(jax.random.key(1234), sized(8192, 2))
    return jax.vmap(lambda key: episode(params, key)["total"])(keys).mean(0)


def main() -> None:
    parser = harness.plain_parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    train, none = {"PID": trainer(False), "jaxcon": trainer(True)}, np.zeros(3, np.float32)

    def pace() -> dict[str, float]:
        def seconds(run: Any) -> float:
            return harness.timed(lambda: run(0, 20, none), 1, time.process_time)[1] / 20

        times = np.median([list(map(seconds, train.values())) for _ in range(7)], axis=0)
        return dict(zip(train, times, strict=True))

    paces = harness.remembered("safe_rl", "pace", pace)

    def run(method: str, seed: int, gains: tuple[float, ...] = (0, 0, 0)) -> list[float]:
        def measure() -> dict[str, Any]:
            rounds = round(_SECONDS / paces[method])
            params, late = train[method](seed, rounds, np.array(gains, np.float32))
            return {"score": np.append(score(params), late)}

        return harness.remembered("safe_rl", f"{method} {seed} {gains}", measure)["score"]

    def rank(rows: list[list[float]]) -> tuple[float, float]:
        returns, costs, _ = np.transpose(rows)
        return max(1.05 * LIMIT, *costs), -returns.mean()

    grid = [(i * lag, i, i * lag) for i in (1e-4, 3e-4, 1e-3, 3e-3) for lag in (3, 30)]
    best = sorted(grid, key=lambda gains: rank([run("PID", 99, gains)]))[:2]
    finals = {gains: [run("PID", seed, gains) for seed in options.seeds] for gains in best}
    gains = min(finals, key=lambda gains: rank(finals[gains]))
    ours = [run("jaxcon", seed) for seed in options.seeds]
    for method, rows in (("PID", finals[gains]), ("jaxcon", ours)):
        returns, costs, late = np.round(rows, 2).T
        print(f"{method:8}returns {returns}, costs {costs}, {late} in the last fifth", end=" ")
        print(f"of {_SECONDS / paces[method]:.0f} rounds")
    print(f"The rival's gains are {gains}, and the limit is {LIMIT}.")


if __name__ == "__main__":
    main()
