"""Powell's damped BFGS model of the Lagrangian's Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, dot, norm, ratio
from jaxcon._linalg.matrix import Dense
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.scaling import Units

# Powell's damping keeps this share of the modelled curvature, so that the model stays definite.
_LEAST_CURVATURE = 0.2


class BfgsModel(NamedTuple):
    """The model, in the user's units, and the point at which it was last updated."""

    hessian: Array
    x: Array
    gradient: Array
    jacobian: Dense
    updates: Array


def blank_memory(problem: FlatProblem) -> BfgsModel:
    n, m, zeros = problem.size, problem.num_rows, problem.zeros
    return BfgsModel(zeros(n, n), problem.start, zeros(n), Dense(zeros(m, n)), jnp.int32(0))


def with_model(
    problem: FlatProblem,
    point: Expansion,
    memory: BfgsModel,
    x: Array,
    multipliers: Array,
    units: Units,
    fresh: Array,
) -> tuple[Expansion, BfgsModel]:
    """The first derivatives at x, with the updated model as their Hessian.

    That of a sum of squares starts from Gauss-Newton's, which the point holds.
    """
    gradient, jacobian = point.gradient, Dense(point.jacobian.dense())
    step = x - memory.x
    change = gradient - memory.gradient
    change += jacobian.rmatvec(multipliers) - memory.jacobian.rmatvec(multipliers)
    change = jnp.where(problem.lower < problem.upper, change, 0)

    # The first pair sets the size of the initial model.
    size = ratio(norm(change * units.variables), norm(step / units.variables))
    size = jnp.where(fresh | (size <= 0), units.objective, size)
    first = point.hessian.dense() if problem.squares else jnp.diag(size / units.variables**2)
    model = jnp.where(fresh | (memory.updates == 0), first, memory.hessian)
    image = Dense(model).matvec(step)
    modelled, measured = dot(step, image), dot(step, change)
    least = _LEAST_CURVATURE * modelled
    blend = jnp.where(measured < least, ratio(modelled - least, modelled - measured), 1)
    change = blend * change + (1 - blend) * image
    updated = model - jnp.outer(image, image / modelled)
    updated += jnp.outer(change, change / dot(step, change))
    usable = ~fresh & (modelled > 0) & all_finite(updated)
    model = jnp.where(usable, updated, model)
    updates = jnp.where(fresh, 0, memory.updates + usable.astype(jnp.int32))
    return point._replace(hessian=Dense(model)), BfgsModel(model, x, gradient, jacobian, updates)
