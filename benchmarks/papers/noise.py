"""The noisy gradients of the ADSWITCH and ADIC papers."""

from typing import Any

import jax

from benchmarks.cutest.loader import CutestProblem

LEVELS = (0.05, 0.15, 0.25, 0.5)


def noisy_keywords(problem: CutestProblem) -> dict[str, Any]:
    """Arguments of `minimize` with the oracle gᵢ (1 + level ξᵢ); the level goes in `args`."""

    def gradient(x: jax.Array, key: jax.Array, level: float) -> jax.Array:
        return jax.grad(problem.objective)(x) * (1 + level * jax.random.normal(key, x.shape))

    return problem.keywords() | {
        "objective": None,
        "gradient": gradient,
        "equality": lambda x, _: problem.equality(x),
        "inequality": lambda x, _: problem.inequality(x),
    }
