"""Minibatch constraints at equal steps: jaxcon's defaults, against a tuned PI controller.

The rival is tried at 34 settings on a seed of its own: eight decades of its integral gain, then
three gains near the best with three proportional gains, each with its error clipped and not. Its
three best run on the reported seeds, and the best that is feasible on them all counts.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import harness
from benchmarks.harness import Row, sized
from benchmarks.training import small_tasks as small
from benchmarks.training import workloads
from benchmarks.training.adult_tasks import adult, hard_parity, most_recall, score_gaps
from benchmarks.training.minibatch_methods import Rival, Task, drawn, rows_of
from benchmarks.training.nnx_tasks import class_caps, kl_limit, vae
from jaxcon import optim

_TUNING_SEED, _FINALISTS = 99, 3
_CLIP = 0.3  # Of the limit.
_momentum = functools.partial(optax.sgd, momentum=0.9)

# The controller's constants were searched for on these.
TUNING: dict[str, Callable[[], Task]] = {
    "ball": small.ball,
    "far_start": small.far_start,
    "spike": small.spike,
    "concave": small.concave,
    "nearly_linear": small.nearly_linear,
    "coupled": small.coupled,
    "moving_limit": small.moving_limit,
    "many_rows": small.many_rows,
    "rare_cost": small.rare_cost,
    "small_caps": small.small_caps,
    "perplexity": small.perplexity,
    "gates": small.gates,
    "router": lambda: small.router("inequality"),
    "forgetting": lambda: small.fine_tuning(True),
    "relabelling": lambda: small.fine_tuning(False),
    "scores_adam": lambda: small.equal_scores(optax.adam, 1e-2),
    "scores_lion": lambda: small.equal_scores(optax.lion, 2e-3),
    "alarms_sgd": lambda: small.rare_alarms(optax.sgd, 0.3),
    "l0_density": workloads.l0_density,
    "moe_balance": workloads.moe_balance,
    "notears_dag": workloads.notears_dag,
    "unlearning": workloads.unlearning,
}
OTHERS: dict[str, Callable[[], Task]] = {
    "portfolio": small.portfolio,
    "sparse_code": small.sparse_code,
    "bit_widths": small.bit_widths,
    "even_router": lambda: small.router("equality"),
    "scores_momentum": lambda: small.equal_scores(_momentum, 5e-2),
    "scores_muon": lambda: small.equal_scores(optax.contrib.muon, 1e-2),
    "alarms_adafactor": lambda: small.rare_alarms(optax.adafactor, 3e-2),
    "parity": lambda: adult(functools.partial(score_gaps, False), 3e-3),
    "odds": lambda: adult(functools.partial(score_gaps, True), 3e-3),
    "recall": lambda: adult(most_recall, 5e-3),
    "hard_parity": lambda: adult(hard_parity, 2e-3),
    "vae": vae,
    "class_caps": class_caps,
    "kl_limit": kl_limit,
}
TASKS = TUNING | OTHERS
SCHEDULES = ("cosine", "wsd", "constant")


def schedule(task: Task, kind: jax.Array) -> optax.Schedule:
    """5% of warm-up, and then one of `SCHEDULES`. Warmup-stable-decay falls in the last fifth."""

    def rate(step: jax.Array) -> jax.Array:
        done = step / task.steps
        shapes = [(1 + jnp.cos(jnp.pi * done)) / 2, jnp.minimum(1, 5 * (1 - done)), 1.0]
        return (
            task.rate * jnp.minimum((step + 1) / (0.05 * task.steps), 1) * jnp.array(shapes)[kind]
        )

    return rate


def pi_controller(free: bool) -> Callable[..., Any]:
    """Its setting is the integral gain, the gain on a mean of ten batches, and the error's clip."""

    def rule(duals: Any, rows: jax.Array, _: Any, gains: jax.Array) -> Any:
        (integral, mean), least = duals, -jnp.inf if free else 0
        error = jnp.clip(rows, -gains[2], gains[2])
        after = jnp.maximum(integral + gains[0] * error, least), 0.9 * mean + 0.1 * error
        return jnp.maximum(integral + gains[1] * mean, least), after

    return rule


def trainer(task: Task, rule: Callable[..., Any] | None, checks: int = 1) -> Callable[..., Any]:
    """From a start, batches, a schedule and a setting, to the scores at `checks` times.

    A rule of None is jaxcon's.
    """

    def train(start: Any, batches: Any, kind: jax.Array, setting: jax.Array) -> Any:
        tx, first = task.inner(schedule(task, kind)), jax.tree.map(lambda a: a[0], batches)
        shapes = jax.eval_shape(task.terms, *start, first)
        tx = tx if rule else optim.constrain(tx, terms=shapes)

        def step(carry: Any, batch: Any) -> Any:
            params, rest, state, duals, count = carry

            def lagrangian(params: Any) -> Any:
                found = task.terms(params, rest, batch)
                rows = jnp.nan_to_num(rows_of(found))
                multipliers, after = rule(duals, jax.lax.stop_gradient(rows), count, setting)
                return found.loss + multipliers @ rows, (found, after)

            if rule is None:
                found, grads = optim.value_and_grad(task.terms)(params, state, rest, batch)
                updates, state = tx.update(grads, state, params, terms=found)
            else:
                grads, (found, duals) = jax.grad(lagrangian, has_aux=True)(params)
                updates, state = tx.update(grads, state, params)
            return (optax.apply_updates(params, updates), found.aux, state, duals, count + 1), None

        def stretch(carry: Any, batches: Any) -> Any:
            carry = jax.lax.scan(step, carry, batches)[0]
            return carry, task.score(*carry[:2])

        zeros = jnp.zeros(jax.eval_shape(rows_of, shapes).shape)
        carry = (*start, tx.init(start[0]), (zeros, zeros), 0)
        parts = jax.tree.map(lambda a: a.reshape(checks, -1, *a.shape[1:]), batches)
        return jax.lax.scan(stretch, carry, parts)[1]

    return jax.jit(train)


class Race:
    """The runs of one task. Each is stored, so a race can resume."""

    def __init__(self, name: str, checks: int = 1) -> None:
        self.name, self.task, self.checks = name, TASKS[name](), checks
        self.clips = _CLIP * self.task.limit, np.inf
        steps = sized(self.task.steps, 2 * checks)
        self.batches = functools.cache(lambda seed: drawn(self.task.draw, seed, steps))
        self.trainer = functools.cache(lambda rule: trainer(self.task, rule, checks))

    def run(self, rival: Rival | None, kind: str, seed: int, setting: Any = (0, 0, 0)) -> Row:
        def measure() -> Row:
            inputs = self.task.start(seed), self.batches(seed), SCHEDULES.index(kind)
            found = self.trainer(rival and rival.rule)(*inputs, np.float32(setting))
            over = np.nan_to_num(found["excess"] / self.task.tolerance, nan=np.inf)
            return {"loss": float(found["loss"][-1]), "over": over[-1], "worst": over.max()}

        label = f"{self.name} {kind} {seed} {self.checks} {[float(f'{a:.3g}') for a in setting]}"
        title = "minibatch_" + (rival.name.replace(" ", "_") if rival else "jaxcon")
        return harness.remembered(title, label, measure)

    @functools.cached_property
    def pi(self) -> Rival:
        first = jax.tree.map(lambda a: a[0], self.batches(_TUNING_SEED))
        free = jax.eval_shape(self.task.terms, *self.task.start(0), first).equality is not None
        rates = [10.0**k for k in sized(range(-5, 3), [0])]
        decades = [(rate, 30 * rate, clip) for rate in rates for clip in self.clips]
        return Rival("PI", pi_controller(free), decades)

    def tuned_pi(self, kind: str, seeds: list[int]) -> list[Row]:
        middle = self.best(self.pi, kind)[0][0]
        near = [
            (rate, rate * lag, clip)
            for rate in sized([middle / 3, middle, middle * 3], [middle])
            for lag in sized([0, 10, 100], [10])
            for clip in self.clips
        ]
        return self.tuned(self.pi._replace(settings=self.pi.settings + near), kind, seeds)

    def best(self, rival: Rival, kind: str) -> list[Any]:
        return sorted(rival.settings, key=lambda s: _rank([self.run(rival, kind, _TUNING_SEED, s)]))

    def tuned(self, rival: Rival, kind: str, seeds: list[int]) -> list[Row]:
        finalists = self.best(rival, kind)[:_FINALISTS]
        return min(([self.run(rival, kind, s, one) for s in seeds] for one in finalists), key=_rank)


def _rank(rows: list[Row]) -> tuple[float, float]:
    loss = np.mean([row["loss"] for row in rows])
    return max(1, *(row["over"] for row in rows)), np.nan_to_num(loss, nan=np.inf)


def _cell(rows: list[Row]) -> str:
    return f"{_rank(rows)[1]:9.4g};{max(row['over'] for row in rows):7.2f}"


def main(options: argparse.Namespace) -> None:
    ratios, feasible = {}, {}
    print("Each cell is the mean loss, and the worst excess in tolerances: the rival's, then ours.")
    for name in options.tasks or TASKS:
        race = Race(name, options.checks)
        for kind in options.schedules:
            rivals = {"PI": race.tuned_pi(kind, options.seeds)}
            if (own := race.task.own_rival) is not None:
                rivals[own.name] = race.tuned(own, kind, options.seeds)
            ours = [] if options.rivals_only else [race.run(None, kind, s) for s in options.seeds]
            for label, theirs in rivals.items():
                line = f"{name:17}{kind:9}{label[:12]:13}{_cell(theirs)}"
                if ours:
                    line += f"{_cell(ours)}{_rank(ours)[1] / _rank(theirs)[1] - 1:+8.1%}"
                if options.checks > 1:
                    worst = [max(row["worst"] for row in rows) for rows in (theirs, ours) if rows]
                    line += f"  on the way {np.round(worst, 2)}"
                print(line, flush=True)
            if ours:
                feasible[name, kind] = _rank(ours)[0] <= 1
                if feasible[name, kind] and _rank(rivals["PI"])[0] <= 1:
                    ratios[name, kind] = _rank(ours)[1] / _rank(rivals["PI"])[1]
        if not harness.TINY:
            jax.clear_caches()
    for title, names in (("tuning", TUNING), ("other", OTHERS)):
        held = [flag for (name, _), flag in feasible.items() if name in names]
        if found := [ratio for (name, _), ratio in ratios.items() if name in names]:
            print(
                f"The {title} tasks: feasible on {sum(held)} of {len(held)}. On the {len(found)} "
                f"where both are, the loss is {harness.geometric_mean(found):.3f} times PI's, and "
                f"over 1.05 times on {np.sum(np.array(found) > 1.05)}."
            )


if __name__ == "__main__":
    parser = harness.plain_parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=sized([0, 1, 2], [0]))
    parser.add_argument("--schedules", nargs="+", choices=SCHEDULES, default=SCHEDULES[:2])
    parser.add_argument("--checks", type=int, default=1, help="times at which a run is scored")
    parser.add_argument("--rivals-only", action="store_true")
    jax.config.update("jax_default_prng_impl", "unsafe_rbg")  # Far quicker to compile on a CPU.
    main(parser.parse_args())
