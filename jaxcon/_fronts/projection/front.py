"""`project`: the nearest feasible point, as a layer of a network."""

from typing import Any

import equinox as eqx
import jax
import optax
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._fronts.minimize import Options, solve
from jaxcon._fronts.projection.solve import onto_polytope
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.flattening import flatten
from jaxcon._problem.layout import as_variables
from jaxcon._problem.options import check_compile
from jaxcon._problem.per_example import Constraint
from jaxcon._problem.problem import Problem
from jaxcon._problem.regularizer import AbstractRegularizer
from jaxcon._problem.solution import Solution, raise_unless_successful
from jaxcon._programs.passes.affine import is_affine
from jaxcon._solvers.conclusion import variables_only, with_constants
from jaxcon._solvers.differentiation.smoothing import read_smoothing
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._solvers.solver import Solver, with_tol

_MAX_STEPS = 100  # On a polytope. The interior-point method seldom needs half of them.
# A polytope whose factorisation takes more multiply-adds than this, or whose matrix has more
# entries, is searched for a structure that the general solver can use.
_DENSE_WORK, _DENSE_ENTRIES = 2**28, 2**25


class _HalfSquaredDistance(eqx.Module):
    point: list[Array]

    def __call__(self, x: PyTree, *args: Any) -> Array:
        return optax.tree.norm(optax.tree.sub(_variables(x), self.point), squared=True) / 2


def project(
    point: PyTree,
    args: Any = (),
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    *,
    regularizer: AbstractRegularizer | None = None,
    smoothing: float | Array = 0.0,
    failed_derivative: str = "zero",
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    throw: bool = False,
    chunk_size: int | str | None = "auto",
    compile: bool | str = "auto",
) -> Solution:
    """The nearest x to a point with c(x) = 0, g(x) ≤ 0 and lower ≤ x ≤ upper.

    `jit`, `vmap`, `grad` and `jvp` apply from outside, with derivatives in the point and in the
    constraints' data. If every row is affine, a batch shares the work on their matrices, and x is
    exact to rounding. Other sets go to `minimize`; on one that is not convex, x is locally nearest.

    Args:
        point: Any pytree. Its precision is the solve's.
        args: Further arguments of the constraints, as in `minimize`.
        equality: `equality(x, *args)`, a pytree that must be 0; or a list or dict of such
            functions.
        inequality: `inequality(x, *args)`, a pytree that must be ≤ 0; or several.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree (or a prefix of one) like x.
        regularizer: A further set, such as `PositiveSemidefinite()`.
        smoothing: Above 0, the derivatives are those of a log barrier with this weight, so they
            do not vanish on an active row or bound. It rounds each edge over about its square
            root. x itself stays exact.
        failed_derivative: The derivative of a failed projection, such as one on an empty set:
            "zero", so that one member cannot spoil a batch's gradient, or "nan". With "zero",
            a point of a polytope that fails only by a large row's rounding keeps its derivative.
        solver: A solver of `minimize`, which is then used for affine rows too.
        tol: The violation and stationarity to reach, as in `minimize`.
        max_steps: None is 100 on a polytope, and otherwise the solver's own limit.
        warm_start: An earlier `Solution` for that solver to start from. A polytope needs none.
        throw: Whether a failure raises `SolveError`. Under jit, this uses a host callback.
        chunk_size: Under vmap, how many unfinished members step together, as in `minimize`.
        compile: When a direct call is compiled, as in `minimize`.

    Returns:
        A `Solution`, whose `objective` is ½‖x − point‖². Check its `success`.

    Example:
        >>> scores = jnp.array([1.0, 0.5, -1.0])
        >>> solution = jaxcon.project(scores, equality=lambda x: x.sum() - 1, bounds=(0, None))
        >>> print(*(f"{share:.2f}" for share in solution.x))
        0.75 0.25 0.00
    """
    point = _read_point(point)
    objective = _HalfSquaredDistance(_variables(point))
    problem = Problem(objective, point, args, equality, inequality, bounds, regularizer)
    solver = ProjectedLBFGS() if solver is None and regularizer is not None else solver
    options = Options(max_steps, throw, failed_derivative, chunk_size)
    general = with_tol(PrimalDual() if solver is None else solver, tol)
    if solver is not None or not _suits_polytope_solver(problem, flat := flatten(problem)):
        return solve(problem, general, options, warm_start, smoothing=smoothing, compile=compile)[1]
    variables_only(warm_start)  # It is checked, though a unique answer does not depend on it.
    options, compile = options.checked(_MAX_STEPS), check_compile(compile)
    found = onto_polytope(flat, read_smoothing(smoothing), general, options, compile=compile)
    solution = with_constants(found, point)
    return raise_unless_successful(solution) if throw and not options.throw else solution


def _variables(tree: PyTree) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))


def _read_point(point: PyTree) -> PyTree:
    try:
        return as_variables(point)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`x0`", "`point`")) from None


def _suits_polytope_solver(problem: Problem, flat: FlatProblem) -> bool:
    if not is_affine(flat.rows.program):
        return False
    entries = flat.size * flat.num_rows
    if entries <= _DENSE_ENTRIES and entries * min(flat.size, flat.num_rows) <= _DENSE_WORK:
        return True
    return PrimalDual().structure(problem).storage == "dense"
