"""ADSWITCH and ADIC as optimizers, on the solvers' own step kernels."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax import Array

from jaxcon._arrays import PyTree, Scalar, all_finite, norm, scale
from jaxcon._compat.migration import in_released_layout
from jaxcon._linalg.jacobian import Linearization, least_shift, solved_by
from jaxcon._problem.box import AbstractRegularizer, move, step_prox
from jaxcon._problem.options import LinearSolver, check_choice
from jaxcon._problem.per_example import Constraint
from jaxcon._steps import adagrad
from jaxcon._steps.normal import NORMAL_STEPS, CappedGaussNewton, backtracked, gauss_newton
from jaxcon._steps.switching import adswitch_step, combine, projection_step, switch
from jaxcon.optim._compose import compose
from jaxcon.optim._core.keywords import Constraints, check_flags
from jaxcon.optim._core.moving import EVERY
from jaxcon.optim._core.terms import Terms
from jaxcon.optim._core.transformation import UNRELATED, Context, Method, Result, transformation
from jaxcon.optim._exact.linearization import linearizer
from jaxcon.optim._exact.projector import Projector

# No tangential step is taken until one normal step can reach the constraints, so that step is
# longer than `constrain`'s. The correction stands in for the papers' line search.
_NORMAL = CappedGaussNewton(reach=0.1, corrects=True)


class PaperMemory(NamedTuple):
    accumulator: Array


def _is_published(variant: str | None, componentwise: bool, given: dict[str, Any]) -> bool:
    """The papers cover exact, smooth functions, with one step size."""
    check_flags(stochastic=given["stochastic"], componentwise=componentwise)
    beyond = given["regularizer"] is not None or given["terms"] is not None
    beyond |= bool(componentwise or given["stochastic"])
    if variant is not None:
        check_choice("variant", variant, ("published", "training"))
    if variant == "published" and beyond:
        raise ValueError(
            "The published variant takes no `regularizer`, `stochastic`, `terms` or "
            '`componentwise`. Use `variant="training"`.'
        )
    return not beyond and variant != "training"


def _for_training(
    learning_rate: optax.ScalarOrSchedule, switch_ratio: Scalar, componentwise: bool, **given: Any
) -> optax.GradientTransformationExtraArgs:
    tangential = adagrad.scale_by_adagrad_norm(learning_rate)
    if componentwise:
        rows = {name: given[name] for name in ("equality", "inequality", "stochastic", "terms")}
        short = Constraints(**rows).sampled
        tangential = adagrad.scale_by_adagrad_componentwise(learning_rate, short_momentum=short)
    test = functools.partial(switch, ratio=switch_ratio)
    return in_released_layout(compose(tangential, _NORMAL, test, **given))


def _published(
    step: Callable[[Context, Linearization], Result], given: dict[str, Any]
) -> optax.GradientTransformationExtraArgs:
    method = Method(
        start=lambda problem: PaperMemory(problem.zeros()),
        step=lambda context: step(context, linearizer(context.problem)[1](EVERY)),
        outline=lambda _: PaperMemory(UNRELATED),
        plan=lambda problem: [linearizer(problem)[0]] * problem.num_rows,
    )
    return transformation(Constraints(**given), None, method)


def adswitch(
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    regularizer: AbstractRegularizer | None = None,
    args: Any = (),
    stochastic: bool = False,
    *,
    learning_rate: optax.ScalarOrSchedule = 2.0,
    switch_ratio: Scalar = 0.01,
    normal_step: str = "gauss_newton",
    linear_solver: LinearSolver = "auto",
    componentwise: bool = False,
    terms: Terms | None = None,
    multipliers: Any = None,
    gain: Scalar = 1.0,
    variant: str | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Gratton and Toint's ADSWITCH: a projected AdaGrad step if ‖c‖ ≤ β α ‖g_T‖, else a normal one.

    The first keywords are those of `constrain`, as are `terms`, `multipliers` and `gain`, but it
    takes no inequalities or bounds.

    Args:
        learning_rate: η in α = η / √(Σ‖g_T‖² + 1e-5); a number or a schedule.
        switch_ratio: β.
        normal_step: "gauss_newton"; or in the published form, "steepest_descent" or "truncated_cg".
        componentwise: As for `adic`.
        variant: As for `adic`, but an update is always either tangential or normal.
    """
    for keyword, value in {"inequality": inequality, "bounds": bounds}.items():
        if value is not None:
            raise ValueError(f"`optim.adswitch` cannot take `{keyword}`. Use `optim.adic`.")
    check_choice("normal_step", normal_step, NORMAL_STEPS)
    given: dict[str, Any] = {"equality": equality, "inequality": inequality, "bounds": bounds}
    given |= {"regularizer": regularizer, "args": args, "stochastic": stochastic, "terms": terms}
    given |= {"linear_solver": linear_solver, "multipliers": multipliers, "gain": gain}
    if not _is_published(variant, componentwise, given):
        if normal_step != "gauss_newton":
            raise ValueError('In the training variant, `normal_step` must be "gauss_newton".')
        return _for_training(learning_rate, switch_ratio, componentwise, exclusive=True, **given)

    def step(context: Context, rows: Linearization) -> Result:
        problem = context.problem
        taken = adswitch_step(
            problem.values,
            problem.x,
            rows._replace(jacobian=solved_by(rows.jacobian, problem.constraints.solver)),
            context.gradient,
            context.memory.accumulator,
            learning_rate=adagrad.rate_at(learning_rate, context.steps, problem.x),
            switch_ratio=switch_ratio,
            kind=normal_step,
        )
        memory = PaperMemory(taken.accumulator)
        return Result(taken.step, rows.constraints, taken.multipliers, memory)

    return _published(step, given)


def adic(
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    regularizer: AbstractRegularizer | None = None,
    args: Any = (),
    stochastic: bool = False,
    *,
    learning_rate: optax.ScalarOrSchedule = 2.0,
    switch_ratio: Scalar = 1.0,
    linear_solver: LinearSolver = "auto",
    componentwise: bool = False,
    terms: Terms | None = None,
    multipliers: Any = None,
    gain: Scalar = 1.0,
    variant: str | None = None,
) -> optax.GradientTransformationExtraArgs:
    """ADIC's projection variant: a Gauss-Newton step, and if that is short, an AdaGrad one as well.

    The first keywords are those of `constrain`, as are `terms`, `multipliers` and `gain`. After
    Bellavia, Gratton, Morini and Toint. To train a network, pass `componentwise=True`: it needs no
    learning rate and no number of steps.

    Args:
        learning_rate: η in α = η / √(Σω² + 1e-5), for the projected gradient's norm ω; a number
            or a schedule. With `componentwise`, each of n parameters has this times the greater of
            1 / (2√n) and 1 / 80 as its η, so the default gives a network 0.025.
        switch_ratio: The tangential step is taken if the normal one is at most this times as long.
        componentwise: Whether each parameter has its own accumulator, and momentum.
        variant: "published" follows the paper, with a line search in the normal step. "training" is
            a `compose` with none, which also takes `componentwise`, minibatch constraints and a
            regulariser. None is "published" unless one of those is given.

    Example:
        >>> tx = jaxcon.optim.adic(equality=lambda w: w @ w - 1, componentwise=True)
        >>> params = jnp.array([1.0, 0.0])
        >>> state, update = tx.init(params), jax.jit(tx.update)
        >>> for _ in range(500):
        ...     updates, state = update(params - jnp.array([3, 4]), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(f"{params[0]:.3f} {params[1]:.3f}")
        0.600 0.800
    """
    given: dict[str, Any] = {"equality": equality, "inequality": inequality, "bounds": bounds}
    given |= {"regularizer": regularizer, "args": args, "stochastic": stochastic, "terms": terms}
    given |= {"linear_solver": linear_solver, "multipliers": multipliers, "gain": gain}
    if _is_published(variant, componentwise, given):
        return _published(functools.partial(_adic_step, learning_rate, switch_ratio), given)
    return _for_training(learning_rate, switch_ratio, componentwise, **given)


def _adic_step(
    learning_rate: optax.ScalarOrSchedule, ratio: Scalar, context: Context, rows: Linearization
) -> Result:
    problem, accumulator, (values, jacobian) = context.problem, context.memory.accumulator, rows
    x, solver, split = problem.x, problem.constraints.solver, problem.num_equalities
    box, projector = step_prox(x, problem.box), Projector(jacobian, split, solver)
    descent, multipliers = projector(
        scale(context.gradient, -1.0), projector.room(values), context.multipliers, box
    )
    rate = adagrad.rate_at(learning_rate, context.steps, x)
    tangential = projection_step(descent, accumulator, rate)

    def excess_after(step: PyTree) -> Array:
        return problem.excess(problem.values(move(x, step, problem.box)))

    shift = least_shift(jacobian)
    direction = gauss_newton(solved_by(jacobian, solver), values, x, shift, split, box)
    normal = backtracked(jacobian, direction, problem.excess(values), excess_after, 1 + norm(x))
    taken = combine(normal, norm(normal), tangential, accumulator, ratio)
    memory = PaperMemory(taken.accumulator)
    return Result(taken.step, values, multipliers, memory, finite=all_finite(projector.squares))
