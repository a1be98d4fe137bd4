"""What the iteration carries from one step to the next, with its secant model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import all_finite, concatenate, dot, largest, norm, ratio, select, varying_like
from jaxcon._linalg.jacobian import Linear
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.scaling import Units, first_order_units
from jaxcon._solvers import sampling
from jaxcon._solvers.driver import WarmStart

_MOST_PAIRS = 12  # L-BFGS's memory; 3 to 20 is usual.
# A pair is used if its step and its change make an angle with this cosine at least, and if this
# share of the step's squared length lies in the present face.
_LEAST_COSINE, _LEAST_IN_FACE = 1e-8, 0.7
LONG = 2**13  # From this many variables, the pairs together outgrow the cache.
_BLOCK = 1024  # XLA adds such terms one by one, and longer runs would lose float32's digits.
_FIRST_RADIUS = 0.1  # As a share of ‖x‖, or of the largest unit if x is near zero.


class Secants(NamedTuple):
    """Recent steps and the changes of the Lagrangian's gradient over them, newest first."""

    steps: Array
    changes: Array

    @classmethod
    def empty(cls, x: Array) -> "Secants":
        return cls(*jnp.zeros((2, min(_MOST_PAIRS, 2 * len(x)), len(x)), x.dtype))

    def spectral_size(self) -> Array:
        """Barzilai and Borwein's step size, by the last pair. Infinite if that has no curvature."""
        step, change = self.steps[0], self.changes[0]
        return ratio(dot(step, step), dot(step, change), jnp.inf)

    def with_pair(self, step: Array, change: Array) -> "Secants":
        valid = all_finite(step, change) & (norm(step) > 0)

        def pushed(rows: Array, new: Array) -> Array:
            # Row by row, XLA works in place, where it would copy the whole matrix twice.
            def move_down(count: Array, rows: Array) -> Array:
                index = len(rows) - 1 - count
                above = lax.optimization_barrier(rows[index - valid.astype(index.dtype)])
                return lax.dynamic_update_index_in_dim(rows, above, index, 0)

            if len(new) < LONG:
                return select(valid, concatenate([new[None], rows[:-1]]), rows)
            rows = lax.fori_loop(0, len(rows) - 1, move_down, varying_like(rows, new, valid))
            return rows.at[0].set(jnp.where(valid, new, rows[0]))

        return Secants(pushed(self.steps, step), pushed(self.changes, change))


def _dots(*pairs: tuple[Array, Array]) -> list[Array]:
    """Inner products. Of long vectors, in one pass that fuses with the projection on the face."""
    if (count := len(pairs[0][0])) < LONG:
        return [dot(a, b) for a, b in pairs]
    terms = [jnp.pad(a * b, (0, -count % _BLOCK)).reshape(-1, _BLOCK) for a, b in pairs]
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    blocks = lax.reduce(terms, zeros, lambda a, b: jax.tree.map(jnp.add, a, b), (1,))
    return list(map(jnp.sum, blocks))


def secant_step(
    secants: Secants, onto_face: Linear, gradient: Array, fallback: Array, in_turn: bool
) -> tuple[Array, Array]:
    """L-BFGS within a face: the inverse Hessian times a gradient in it, and the model's step size.

    Pairs that lay mostly outside the face, or that show no positive curvature in it, are skipped.
    They are projected `in_turn`, each while it is in the cache, or else all at once.
    """
    pairs = secants if in_turn else tuple(jax.vmap(jax.vmap(onto_face))(jnp.stack(secants)))
    in_face = onto_face if in_turn else lambda vector: vector

    def inward(vector: Array, given: Any) -> tuple[Array, Any]:
        (step, change), whole = map(in_face, given[0]), given[1]
        curvature, length, size, whole_length, along = _dots(
            (step, change), (step, step), (change, change), (whole, whole), (step, vector)
        )
        usable = curvature > _LEAST_COSINE * jnp.sqrt(length * size)
        usable &= length > _LEAST_IN_FACE * whole_length
        weight = jnp.where(usable, ratio(1.0, curvature), 0)
        amount = weight * along
        return vector - amount * change, (weight, amount, ratio(curvature, size))

    def outward(vector: Array, given: Any) -> tuple[Array, None]:
        (step, change), (weight, amount) = map(in_face, given[0]), given[1:]
        return vector + (amount - weight * dot(change, vector)) * step, None

    vector, (weights, amounts, sizes) = lax.scan(inward, gradient, (pairs, secants.steps))
    size = jnp.where(weights.any(), sizes[jnp.argmax(weights > 0)], fallback)
    return lax.scan(outward, size * vector, (pairs, weights, amounts), reverse=True)[0], size


class Previous(NamedTuple):
    """The last iterate, and the step from it. Checkpoints hold these fields by name."""

    x: Array
    gradient: Array
    pull: Array
    promise: Array
    tangential: Array  # The lengths of the step's two parts.
    normal: Array

    @property
    def forces(self) -> Array:
        """Jᵀy there."""
        return self.pull

    @property
    def predicted_decrease(self) -> Array:
        """Of the linearised Lagrangian."""
        return self.promise

    def without_step(self) -> "Previous":
        zero = jnp.zeros_like(self.normal)
        return self._replace(promise=zero, tangential=zero)


class LbfgsState(NamedTuple):
    x: Array
    multipliers: Array
    units: Units
    previous: Previous
    secants: Secants
    step_size: Array
    radius: Array
    damping: Array  # Of the normal step.
    sampler: sampling.Sampler
    record: Array  # The least KKT error.
    idle: Array
    stuck: Array  # Iterations in a row at a stationary point of the violation.
    nudges: Array


def initial_state(problem: FlatProblem, warm: WarmStart | None) -> LbfgsState:
    x, zero, count = problem.start, problem.zeros(), jnp.int32(0)
    gradient = problem.gradient_sample(x)
    units, exact = first_order_units(problem, gradient), problem.oracle is None
    return LbfgsState(
        x=x,
        multipliers=problem.zeros(problem.num_rows) if warm is None else warm.multipliers,
        units=units,
        previous=Previous(x, gradient if exact else 0 * x, 0 * x, zero, zero, zero),
        secants=Secants.empty(x),
        step_size=zero + jnp.inf,
        radius=_FIRST_RADIUS * jnp.maximum(norm(x), largest(units.variables)),
        damping=zero,
        sampler=sampling.start(),
        record=zero + jnp.inf,
        idle=count,
        stuck=count,
        nudges=count,
    )
