"""ADSWITCH and ADIC as optimizers, on the solvers' own step kernels."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, Scalar, all_finite, norm, scale
from jaxcon._linalg.custom_solver import solved_by
from jaxcon._linalg.jacobian import least_shift
from jaxcon._problem.box import move, step_prox
from jaxcon._problem.options import LinearSolver, check_choice
from jaxcon._problem.per_example import Constraint
from jaxcon._problem.regularizer import AbstractRegularizer
from jaxcon._steps import adic as adic_steps
from jaxcon._steps.normal import NORMAL_STEPS, gauss_newton
from jaxcon._steps.switching import switch
from jaxcon.optim import _adagrad
from jaxcon.optim._constraints import TrainingProblem
from jaxcon.optim._keywords import Constraints, check_flags
from jaxcon.optim._linearization import linearize
from jaxcon.optim._projected import Projector
from jaxcon.optim._terms import Terms
from jaxcon.optim._transformation import UNRELATED, Context, Method, Result, transformation


class PaperMemory(NamedTuple):
    accumulator: Array


def _start(problem: TrainingProblem) -> PaperMemory:
    return PaperMemory(problem.zeros())


def _outline(_: PyTree) -> PyTree:
    return PaperMemory(UNRELATED)


def _rate(learning_rate: optax.ScalarOrSchedule, context: Context) -> Array:
    rate = learning_rate(context.steps) if callable(learning_rate) else learning_rate
    return jnp.asarray(rate, context.problem.dtype)


def _is_published(constraints: Constraints, componentwise: bool) -> bool:
    """Whether the papers cover it: exact, smooth functions, and one step size."""
    check_flags(stochastic=constraints.stochastic, componentwise=componentwise)
    noisy = constraints.stochastic or constraints.terms is not None
    return not (componentwise or noisy or constraints.regularizer is not None)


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
) -> optax.GradientTransformationExtraArgs:
    """Gratton and Toint's ADSWITCH: a projected AdaGrad step if ‖c‖ ≤ β α ‖g_T‖, else a normal one.

    The first keywords are those of `constrain`, but it takes no inequalities or bounds. With
    `componentwise`, `stochastic` or a regulariser it steps as `adic` then does, except that an
    update is either tangential or normal.

    Args:
        learning_rate: η in α = η / √(Σ‖g_T‖² + 1e-5); a number or a schedule.
        switch_ratio: β.
        normal_step: "gauss_newton"; or in the published form, "steepest_descent" or "truncated_cg".
        componentwise: As for `adic`.
        terms: As for `constrain`.
    """
    for keyword, value in {"inequality": inequality, "bounds": bounds}.items():
        if value is not None:
            raise ValueError(f"`optim.adswitch` cannot take `{keyword}`. Use `optim.adic`.")
    check_choice("normal_step", normal_step, NORMAL_STEPS)
    constraints = Constraints(
        equality, None, None, regularizer, args, linear_solver, stochastic, terms=terms
    )
    rate = functools.partial(_rate, learning_rate)
    if not _is_published(constraints, componentwise):
        if normal_step != "gauss_newton":
            raise ValueError(
                "With `componentwise`, `stochastic` or `regularizer`, `normal_step` must be "
                f'"gauss_newton", not {normal_step!r}.'
            )
        settings = _adagrad.Settings(rate, switch_ratio, componentwise, exclusive=True)
        return transformation(constraints, None, _adagrad.method(constraints, settings))

    def advance(context: Context) -> Result:
        problem = context.problem
        values, jacobian = linearize(problem)
        taken = switch(
            problem.values,
            problem.x,
            context.gradient,
            values,
            solved_by(jacobian, problem.constraints.solver),
            context.memory.accumulator,
            rate(context),
            switch_ratio,
            normal_step,
        )
        return Result(taken.step, values, taken.multipliers, PaperMemory(taken.accumulator))

    return transformation(constraints, None, Method(_start, advance, _outline))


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
) -> optax.GradientTransformationExtraArgs:
    """ADIC's projection variant: a Gauss-Newton step, and if that is short, an AdaGrad one as well.

    The first keywords are those of `constrain`. After Bellavia, Gratton, Morini and Toint. To train
    a network, pass `componentwise=True`: it needs no learning rate and no number of steps.

    Args:
        learning_rate: η in α = η / √(Σω² + 1e-5), for the projected gradient's norm ω; a number
            or a schedule. With `componentwise`, each of n parameters has this times the greater of
            1 / (2√n) and 1 / 80 as its η, so the default gives a network 0.025.
        switch_ratio: The tangential step is taken if the normal one is at most this times as long.
        componentwise: Whether each parameter has its own accumulator, and momentum.
        terms: As for `constrain`.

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
    constraints = Constraints(
        equality, inequality, bounds, regularizer, args, linear_solver, stochastic, terms=terms
    )
    rate = functools.partial(_rate, learning_rate)
    if not _is_published(constraints, componentwise):
        settings = _adagrad.Settings(rate, switch_ratio, componentwise, exclusive=False)
        return transformation(constraints, None, _adagrad.method(constraints, settings))

    def advance(context: Context) -> Result:
        problem, accumulator = context.problem, context.memory.accumulator
        x, (values, jacobian), solver = problem.x, linearize(problem), problem.constraints.solver
        box, projector = (
            step_prox(x, problem.box),
            Projector(jacobian, problem.num_equalities, solver),
        )
        descent, multipliers = projector(
            scale(context.gradient, -1.0), projector.room(values), context.multipliers, box
        )
        tangential = adic_steps.projection_step(descent, accumulator, rate(context))

        def excess_after(step: PyTree) -> Array:
            return problem.excess(problem.values(move(x, step, problem.box)))

        direction = gauss_newton(
            solved_by(jacobian, solver),
            values,
            x,
            least_shift(jacobian),
            problem.num_equalities,
            box,
        )
        normal = adic_steps.normal_step(
            jacobian, direction, problem.excess(values), excess_after, 1 + norm(x)
        )
        taken = adic_steps.combine(normal, norm(normal), tangential, accumulator, switch_ratio)
        memory = PaperMemory(taken.accumulator)
        return Result(taken.step, values, multipliers, memory, finite=all_finite(projector.squares))

    return transformation(constraints, None, Method(_start, advance, _outline))
