"""A tangential step from a limited-memory secant model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import all_finite, concatenate, dot, norm, ratio, select
from jaxcon._linalg.jacobian import Linear

_MOST_PAIRS = 12  # L-BFGS's memory; 3 to 20 is usual.
# A pair is used if its step and its change make an angle with this cosine at least, and if this
# share of the step's squared length lies in the present face.
_LEAST_COSINE, _LEAST_IN_FACE = 1e-8, 0.7


class Secants(NamedTuple):
    """Recent steps and the changes of the Lagrangian's gradient over them, newest first."""

    steps: Array
    changes: Array

    @classmethod
    def empty(cls, x: Array) -> "Secants":
        return cls(*jnp.zeros((2, min(_MOST_PAIRS, 2 * len(x)), len(x)), x.dtype))

    def with_pair(self, step: Array, change: Array) -> "Secants":
        added = Secants(
            concatenate([step[None], self.steps[:-1]]),
            concatenate([change[None], self.changes[:-1]]),
        )
        return select(all_finite(step, change) & (norm(step) > 0), added, self)


def secant_step(
    secants: Secants, onto_face: Linear, gradient: Array, fallback: Array
) -> tuple[Array, Array]:
    """L-BFGS within a face: the inverse Hessian times a gradient in it, and the model's step size.

    Pairs that lay mostly outside the face, or that show no positive curvature in it, are skipped.
    """
    steps, changes = jax.vmap(jax.vmap(onto_face))(jnp.stack(secants))
    curvatures = jnp.sum(steps * changes, axis=1)
    lengths, sizes = jnp.sum(steps**2, axis=1), jnp.sum(changes**2, axis=1)
    usable = (curvatures > _LEAST_COSINE * jnp.sqrt(lengths * sizes)) & (
        lengths > _LEAST_IN_FACE * jnp.sum(secants.steps**2, axis=1)
    )
    weights = jnp.where(usable, ratio(1.0, curvatures), 0)
    size = jnp.where(usable.any(), ratio(curvatures, sizes)[jnp.argmax(usable)], fallback)

    def inward(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        step, change, weight = pair
        amount = weight * dot(step, vector)
        return vector - amount * change, amount

    def outward(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        step, change, weight, amount = pair
        return vector + (amount - weight * dot(change, vector)) * step, None

    vector, amounts = lax.scan(inward, gradient, (steps, changes, weights))
    pairs = (steps, changes, weights, amounts)
    return lax.scan(outward, size * vector, pairs, reverse=True)[0], size
