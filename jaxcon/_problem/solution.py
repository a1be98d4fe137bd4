"""What a solve returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._problem.layout import Layout
from jaxcon._problem.messages import account, message, summary
from jaxcon._problem.ranges import Sides
from jaxcon._problem.status import Status

S = TypeVar("S", bound="Solution")


class Multipliers(NamedTuple):
    """The multipliers of L = f + r + λᵀc + μᵀg + z_uᵀ(x − u) + z_lᵀ(l − x), in the user's units.

    Attributes:
        equality: λ, shaped like the output of `equality`; None without one.
        inequality: μ ≥ 0, shaped like the output of `inequality`; None without one.
        lower: z_l ≥ 0, shaped like x.
        upper: z_u ≥ 0, shaped like x.
    """

    equality: PyTree
    inequality: PyTree
    lower: PyTree
    upper: PyTree


class History(NamedTuple):
    """One entry for each iterate, the start included; NaN or False after `solution.steps`.

    Attributes:
        objective: The objective, with the regulariser.
        violation: The largest constraint violation.
        stationarity: The relative KKT residual, as the solver estimated it.
        tangential: Whether the step from this iterate aimed to lower the objective.
        normal: Whether it aimed to lower the violation. A Newton step does both.
    """

    objective: Array
    violation: Array
    stationarity: Array
    tangential: Array
    normal: Array


class Diagnosis(NamedTuple):
    """What `Solution.message` is written from."""

    rows: dict[str, PyTree]  # The violation of each unmet row, under the name of its argument.
    non_finite: dict[str, PyTree]  # Where each function or derivative is not finite.
    tolerance: Array
    wrong_pattern: Array


class Solution(eqx.Module):
    """The result of `minimize` or `find_feasible`. A pytree: under vmap, each field is batched.

    Attributes:
        x: The solution, shaped like x0. After a failure, the best finite point, which is no
            worse than a feasible start.
        objective: f(x) + r(x). NaN if only a gradient oracle was given.
        success: Whether x passes the KKT test of the problem as given.
        status: Why the solver stopped, as an integer to compare with `Status`.
        steps: The number of iterations.
        violation: The largest violation of a constraint.
        stationarity: The largest residual of stationarity and complementarity, relative to
            max(1, ‖∇f‖∞); and at least twice the tolerance if some component is not resolved.
            With a noisy oracle, an upper confidence bound on it.
        multipliers: The `Multipliers`.
        history: A `History` with `history=True`, else None.
        evaluations: From `find_feasible`, the number of expensive evaluations; else None.
        kappa: From `find_feasible`, the least ‖∇Φ + multiplier terms‖ / √Φ seen; else None.
        derivatives: How the functions were differentiated, if one of them lacks forward mode,
            reverse mode, a second derivative or a rule for `vmap`; else empty.
        method: If the default solver was not `PrimalDual` for its cost: which ran, and why.
        aux: With `has_aux=True`, what the objective returns beside its value at x; else None.
        message: What happened, and after a failure what to try.
    """

    x: PyTree
    objective: Array
    success: Array
    status: Array
    steps: Array
    violation: Array
    stationarity: Array
    multipliers: Multipliers
    _diagnosis: Diagnosis
    history: History | None = None
    evaluations: Array | None = None
    kappa: Array | None = None
    derivatives: str = eqx.field(static=True, default="")
    method: str = eqx.field(static=True, default="")
    aux = None  # No field, so that stored solutions keep their structure.

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update({"derivatives": "", "method": ""}, **stored)  # Older pickles lack them.

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, the counts and the first failures."""
        return message(self)

    def _extended(self, kind: type[S], **fields: Any) -> S:
        """With what every solution has, and these fields."""
        names = (field.name for field in dataclasses.fields(Solution))
        return kind(**{name: getattr(self, name) for name in names} | fields)

    def shifted(self, stages: int) -> "Solution":
        """A warm start for the next problem of a receding horizon.

        Each array of x and of the multipliers that has the stages along its first axis loses its
        first stage, and repeats its last. That axis may have one entry more or less than `stages`.
        In a batch, call it under `vmap`.
        """

        def is_staged(leaf: PyTree) -> bool:
            length = len(leaf) if eqx.is_inexact_array(leaf) and leaf.ndim else 0
            return length > 1 and abs(length - stages) <= 1

        if np.ndim(self.status):
            raise ValueError("This is a batch of solutions: use `jax.vmap` to shift each of them.")
        if not any(map(is_staged, jax.tree.leaves(self.x))):
            shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self.x)]
            raise ValueError(f"No array of x has {stages} stages along its first axis: {shapes}.")
        x, multipliers = jax.tree.map(
            lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]) if is_staged(leaf) else leaf,
            (self.x, self.multipliers),
        )
        return dataclasses.replace(self, x=x, multipliers=multipliers)

    def __str__(self) -> str:
        return summary(self)


class SolutionWithAux(Solution):
    aux: PyTree = None


class Fit(Solution):
    """The result of `least_squares`: a `Solution`, whose `objective` is ½ Σ w r², with more fields.

    Attributes:
        residual: What the residual function returns at x, with no weights.
        covariance: That of the variables, in the order of `jax.tree.leaves(x)`, while the active
            constraints hold. NaN after a failure, and None if it was not asked for.
        standard_errors: The roots of its diagonal, shaped like x. That of a variable on its bound
            is zero, and that of one which the data do not determine is infinite.
    """

    aux: PyTree = None
    residual: PyTree = None
    covariance: Array | None = None
    standard_errors: PyTree = None

    def standard_errors_of(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """Those of each entry of `function(x)`, such as a half-life, by the delta method.

        One that changes with an undetermined parameter is infinite. For a batch, use `vmap`.
        """
        if self.covariance is None or self.covariance.ndim > 2:
            raise ValueError("This needs one fit, with `covariance=True`. For a batch, use `vmap`.")
        variables, rest = eqx.partition(self.x, eqx.is_inexact_array)
        layout, unknown = Layout.of(variables), jnp.isinf(jnp.diag(self.covariance))
        matrix = jnp.where(unknown | unknown[:, None], 0, self.covariance)

        def error(slopes: Array) -> Array:
            variance = jnp.einsum(
                "...i,ij,...j", slopes.conj(), matrix, slopes, precision="highest"
            )
            spread = jnp.sqrt(jnp.maximum(variance.real, 0))
            return jnp.where(jnp.any(unknown & (slopes != 0), axis=-1), jnp.inf, spread)

        slopes = jax.jacfwd(lambda x: function(eqx.combine(layout.unflatten(x), rest)))
        return jax.tree.map(error, slopes(layout.flatten(variables, matrix.dtype)))


def _register_for_export(kind: Any) -> None:
    """So that `jax.export` can serialise a function that takes or returns one."""
    name = f"jaxcon.{kind.__name__}"
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        return
    names = [f.name for f in sorted(dataclasses.fields(kind), key=lambda f: "static" in f.metadata)]
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name,
        serialize_auxdata=lambda aux: "\n".join(a for a in aux if isinstance(a, str)).encode(),
        deserialize_auxdata=lambda texts: texts.decode().split("\n"),
        from_children=lambda texts, own: kind(**dict(zip(names, [*own, *texts], strict=True))),
    )


for _kind in (Multipliers, History, Diagnosis, Sides, Solution, SolutionWithAux, Fit):
    _register_for_export(_kind)


class SolveError(RuntimeError):
    """Raised by a failed solve with `throw=True`.

    Attributes:
        solution: What the solve would have returned.
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return self.solution.message


def raise_unless_successful(solution: Solution) -> Solution:
    """Under a JAX transformation the error comes at run time, as one of JAX's own."""
    if not isinstance(solution.success, jax.core.Tracer):
        if not solution.success:
            raise SolveError(solution)
        return solution
    return checked_at_run_time(solution, solution.success, solution.status)


def checked_at_run_time(results: PyTree, success: Array, status: Array) -> PyTree:
    """The results, whose use raises one of JAX's own errors unless the solve succeeded."""
    texts = [f"The solve failed: {account(Status(code))}" for code in range(max(Status) + 1)]
    return eqx.branched_error_if(results, ~success, status, texts)
