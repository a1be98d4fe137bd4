"""`optim.lagrangian` against Cooper, step by step, on a small constrained logistic regression.

It needs `pip install cooper-optim`, which brings PyTorch.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import harness
from benchmarks.harness import sized
from jaxcon import optim

_STEPS, _RATE, _DUAL_RATE, _PENALTY, _SMOOTHING = sized(1500, 2), 1e-2, 0.02, 0.5, 0.8
_RANDOM = np.random.default_rng(0)
_SIGNED = _RANDOM.normal(0.3, 1, (200, 6))  # Features times labels of ±1.
_START = _RANDOM.normal(0, 0.3, 6)


def loss(w: Any, library: ModuleType) -> Any:
    return library.log1p(library.exp(-library.asarray(_SIGNED) @ w)).mean()


def equality(w: Any) -> Any:
    return w[:2] - w[2:4] ** 2


def inequality(w: Any) -> Any:
    return w[3:] ** 2 - 0.2


def ours(smoothing: float, with_inequality: bool) -> np.ndarray:
    tx = optim.lagrangian(
        optax.adam(_RATE),
        equality,
        inequality if with_inequality else None,
        dual_rate=_DUAL_RATE,
        penalty=_PENALTY,
        smoothing=smoothing,
    )

    def step(carry: tuple[jax.Array, Any], _: None) -> tuple[tuple[jax.Array, Any], jax.Array]:
        w, state = carry
        updates, state = tx.update(jax.grad(loss)(w, jnp), state, w)
        return (w + updates, state), w + updates

    start = jnp.asarray(_START)
    return np.asarray(jax.lax.scan(step, (start, tx.init(start)), length=_STEPS)[1])


def theirs(augmented: bool) -> np.ndarray:
    """Cooper's augmented Lagrangian, or else its plain Lagrangian with the νPI controller."""
    import cooper
    import torch

    torch.set_default_dtype(torch.float64)

    class Task(cooper.ConstrainedMinimizationProblem):
        def __init__(self, augmented: bool) -> None:
            super().__init__()
            self.augmented = augmented
            self.equality = self._constraint(cooper.ConstraintType.EQUALITY, 2)
            if augmented:
                self.inequality = self._constraint(cooper.ConstraintType.INEQUALITY, 3)

        def _constraint(self, kind: cooper.ConstraintType, rows: int) -> cooper.Constraint:
            multiplier = cooper.multipliers.DenseMultiplier(rows, dtype=torch.float64)
            if not self.augmented:
                return cooper.Constraint(kind, multiplier=multiplier)
            penalty = cooper.penalty_coefficients.DensePenaltyCoefficient(torch.tensor(_PENALTY))
            return cooper.Constraint(
                kind, cooper.formulations.AugmentedLagrangian, multiplier, penalty
            )

        def compute_cmp_state(self, w: torch.Tensor) -> cooper.CMPState:
            seen = {self.equality: cooper.ConstraintState(equality(w))}
            if self.augmented:
                seen[self.inequality] = cooper.ConstraintState(inequality(w))
            return cooper.CMPState(loss=loss(w, torch), observed_constraints=seen)

    task, w = Task(augmented), torch.tensor(_START, requires_grad=True)
    if augmented:
        dual = torch.optim.SGD(task.dual_parameters(), _DUAL_RATE, maximize=True)
    else:
        gains = {"Kp": _PENALTY, "Ki": _DUAL_RATE, "ema_nu": _SMOOTHING}
        from_zero = cooper.optim.nuPIInitType.ZEROS
        dual = cooper.optim.nuPI(
            task.dual_parameters(), 1.0, **gains, init_type=from_zero, maximize=True
        )
    both = cooper.optim.AlternatingDualPrimalOptimizer(task, torch.optim.Adam([w], _RATE), dual)
    path = []
    for _ in range(_STEPS):
        both.roll(compute_cmp_state_kwargs={"w": w})
        path.append(w.detach().numpy().copy())
    return np.array(path)


if __name__ == "__main__":
    harness.plain_parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    for name, augmented in (("augmented Lagrangian", True), ("νPI, equalities", False)):
        path = ours(0.0 if augmented else _SMOOTHING, augmented)
        gap = np.nan if harness.leaves_out("Cooper") else np.abs(path - theirs(augmented)).max()
        print(f"{name}: the paths differ by {gap:.0e}; they end at {path[-1].round(3)}")
