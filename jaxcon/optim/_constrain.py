"""Any optax optimizer, made to keep constraints."""

from typing import Any

import optax

from jaxcon._arrays import Scalar
from jaxcon._problem.box import AbstractRegularizer
from jaxcon._problem.options import LinearSolver
from jaxcon._problem.per_example import Constraint
from jaxcon._steps.normal import CappedGaussNewton
from jaxcon.optim._compose import compose
from jaxcon.optim._core.checks import check_optimizer
from jaxcon.optim._core.terms import Terms


def constrain(
    inner: optax.GradientTransformation,
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    regularizer: AbstractRegularizer | None = None,
    args: Any = (),
    stochastic: bool = False,
    *,
    linear_solver: LinearSolver = "auto",
    terms: Terms | None = None,
    multipliers: Any = None,
    gain: Scalar = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optimizer so that it keeps constraints, with no penalty or dual rate to tune.

    The gradient is projected on the constraints' tangent cone and given to `inner`. Its update is
    projected again, with a Gauss-Newton step towards feasibility added:

        update = argmin ½‖d − inner(g + Jᵀλ)‖² + t·r(x + d)  subject to  c + J d = 0 (or ≤ 0)

    Put it last in a chain, since rescaling its update would undo the projection. A parameter that
    `inner` does not move is frozen for the projection too.

    A constraint that is seen only through minibatches is not projected on. It is held in the mean
    by a multiplier, which a controller sets from the batches' values, with no rate to choose.

    With `jaxcon.per_example` rows, the norm is Adam's own if `inner` is an Adam, and a step holds a
    working set of at most 512 equalities and 128 inequalities unless `linear_solver` is "dense"
    or "matrix_free".

    Args:
        inner: The optimizer, with its learning rate.
        equality: `equality(params, *args)`, a pytree to hold at 0; or a list or dict of them.
        inequality: `inequality(params, *args)`, a pytree to hold at or below 0; likewise.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree (or a prefix of one) like params.
        regularizer: A nonsmooth term such as `jaxcon.L1(weight)`. Leave it out of the loss.
        args: The constraints' arguments at `init`, and whenever `update` has no `constraint_args`.
        stochastic: Whether the constraints are minibatch estimates. A row that is NaN on one
            batch is then left out of that step.
        linear_solver: "dense", "matrix_free" for memory linear in the rows, "auto", or a lineax
            solver for the systems in JJᵀ. An update whose system is not solved is skipped.
        terms: An example of the `Terms` that `value_and_grad` finds, or of their shapes. They hold
            the minibatch constraints, and `update` needs them as `terms=`.
        multipliers: To start from, such as an earlier run's `diagnostics(state).multipliers`: a
            pair (equality, inequality), each None, a number or a pytree like the constraints.
        gain: Above 1, the multipliers of minibatch constraints react more quickly, and below 1 more
            gently. At 0 they stay as they started.

    `update` also takes `validation=`: the `Terms` of a held-out batch, or its `constraint_args`.
    The minibatch constraints are then steered and reported by their values on that batch.

    Example:
        >>> tx = jaxcon.optim.constrain(optax.adam(1e-2), equality=lambda w: w @ w - 1)
        >>> params = jnp.array([0.6, 0.8])
        >>> updates, state = tx.update(jnp.array([1.0, 0.0]), tx.init(params), params)
        >>> print(jnp.linalg.norm(optax.apply_updates(params, updates)).round(3))
        1.0
    """
    check_optimizer("inner", inner)
    return compose(
        tangential=inner,
        normal=CappedGaussNewton(),
        equality=equality,
        inequality=inequality,
        bounds=bounds,
        regularizer=regularizer,
        args=args,
        stochastic=stochastic,
        linear_solver=linear_solver,
        terms=terms,
        multipliers=multipliers,
        gain=gain,
    )
