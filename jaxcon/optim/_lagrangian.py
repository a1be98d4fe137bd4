"""An augmented Lagrangian with first-order multipliers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcon._arrays import PyTree, Scalar, add
from jaxcon._problem.box import AbstractRegularizer
from jaxcon._problem.per_example import Constraint
from jaxcon.optim._core.checks import check_optimizer
from jaxcon.optim._core.keywords import Constraints
from jaxcon.optim._core.problem import TrainingProblem
from jaxcon.optim._core.terms import GivenWeights, Terms, indexed_rows
from jaxcon.optim._core.transformation import UNRELATED, Context, Method, Result, transformation
from jaxcon.optim._exact.linearization import pull_back

_SMOOTHING = 0.9  # The default for minibatch constraints: a mean over about ten batches.


class LagrangianMemory(NamedTuple):
    integral: Array
    smoothed: Array


def lagrangian(
    inner: optax.GradientTransformation,
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    regularizer: AbstractRegularizer | None = None,
    args: Any = (),
    stochastic: bool = False,
    *,
    dual_rate: optax.ScalarOrSchedule = 0.01,
    penalty: optax.ScalarOrSchedule = 1.0,
    smoothing: Scalar | None = None,
    terms: Terms | None = None,
    multipliers: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Multipliers from a PI controller: one backward pass, however many constraints there are.

    `inner` is given g + Jᵀλ, where, with inequality rows clipped at zero,

        integral ← integral + dual_rate · c,   c̄ ← smoothing · c̄ + (1 − smoothing) · c,
        λ = integral + penalty · c̄.

    With no smoothing this is the augmented Lagrangian method, and with no dual rate a quadratic
    penalty. Constraints hold only in the limit, and the rates may need tuning. The first keywords
    are those of `constrain`, but it takes no regulariser.

    Args:
        dual_rate: The integral gain; a number or a schedule.
        penalty: The proportional gain; a number or a schedule.
        smoothing: None is 0, or 0.9 with minibatch constraints.
        terms: As for `constrain`, but none may be `indexed`. Their gradient has the multipliers
            from before their batch.
        multipliers: As for `constrain`.
    """
    if regularizer is not None:
        raise ValueError("`optim.lagrangian` cannot take `regularizer`. Use `optim.constrain`.")
    check_optimizer("inner", inner)
    constraints = Constraints(
        equality=equality,
        inequality=inequality,
        bounds=bounds,
        args=args,
        stochastic=stochastic,
        terms=terms,
        multipliers=multipliers,
    )
    if indexed_rows(terms):
        raise ValueError("`optim.lagrangian` cannot take `indexed` terms. Use `optim.constrain`.")
    stochastic = stochastic or terms is not None
    keep = _SMOOTHING * stochastic if smoothing is None else smoothing

    def kept(problem: TrainingProblem, duals: LagrangianMemory, multipliers: Array) -> PyTree:
        if terms is None:
            return duals
        return duals, GivenWeights(multipliers[np.flatnonzero(~problem.exact_rows)])

    def start(problem: TrainingProblem) -> PyTree:
        first = problem.first_multipliers()
        return kept(problem, LagrangianMemory(first, jnp.zeros_like(first)), first)

    def step(context: Context) -> Result:
        problem, old = context.problem, context.memory if terms is None else context.memory[0]
        rate, gain = (r(context.steps) if callable(r) else r for r in (dual_rate, penalty))
        fresh = any(part.reads_batch for part in problem.parts) and problem.has_new_args
        if fresh and not all(isinstance(a, int | float) and a == 0 for a in (dual_rate, keep)):
            raise ValueError(
                "With `per_example` on `constraint_args`, `optim.lagrangian` would keep a "
                "multiplier for each place in the batch, not for each example. For one for each "
                "example, use `jaxcon.optim.indexed`. If the examples never change, give them to "
                "`per_example` itself, or leave out `constraint_args`."
            )

        def feasible(multipliers: Array) -> Array:
            multipliers = multipliers.astype(problem.dtype)
            return jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))

        values, transpose = pull_back(problem)
        usable = jnp.isfinite(values) | (not stochastic)
        smoothed = jnp.where(usable, keep * old.smoothed + (1 - keep) * values, old.smoothed)
        integral = jnp.where(usable, feasible(old.integral + rate * values), old.integral)
        multipliers = feasible(integral + gain * smoothed)
        forces = transpose(jnp.where(usable, multipliers, 0))
        if stochastic:  # A 0/0 row spoils the backward pass, even with no weight on it.
            forces = jax.tree.map(
                lambda leaf: jnp.where(usable.all(), leaf, jnp.nan_to_num(leaf)), forces
            )
        update, inner_state = context.inner(add(context.gradient, forces))
        shown = jnp.where(jnp.isinf(values), values, smoothed) if stochastic else values
        memory = kept(problem, LagrangianMemory(integral, smoothed), multipliers)
        known = jnp.all(usable | (smoothed != 0))
        return Result(update, shown, multipliers, memory, inner_state, known=known)

    method = Method(
        start=start,
        step=step,
        outline=lambda _: UNRELATED,
        plan=lambda problem: ["Lagrangian: in the limit, by multipliers"] * problem.num_rows,
        forms_jacobian=False,
    )
    return transformation(constraints, inner, method)
