"""Models of Φ, each built from one evaluation of the expensive functions."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import dot, finite_or, ratio
from jaxcon._linalg.matrix import Dense, Matrix, product
from jaxcon._problem.flat import FlatProblem, excess
from jaxcon._problem.scaling import row_units

CURVATURES = ("gauss_newton", "barzilai_borwein", "exact")


class Model(NamedTuple):
    rows: Array
    jacobian: Matrix
    derivatives: tuple[Array, ...]  # Of Φ, from the second on; or the Barzilai-Borwein scalar.


class Expensive(eqx.Module):
    """The expensive rows: equalities, inequalities, then objective - target if there is one."""

    problem: FlatProblem
    target: Array | None
    order: int = eqx.field(static=True)
    curvature: str = eqx.field(static=True)
    magnify: bool = eqx.field(static=True)  # Whether tiny rows are judged in their own units.

    @property
    def num_slacks(self) -> int:
        """Φ has no second derivative where an inequality turns active; with slacks it does."""
        inequalities = (
            self.problem.num_rows - self.problem.num_equalities + (self.target is not None)
        )
        return inequalities if self.order > 1 else 0

    @property
    def uses_secant(self) -> bool:
        return self.order == 1 and self.curvature == "barzilai_borwein"

    def rows(self, x: Array) -> Array:
        rows = self.problem.constraints(x)
        if self.target is None:
            return rows
        return jnp.append(rows, self.problem.smooth_objective(x) - self.target)

    def excess(self, rows: Array) -> Array:
        return excess(rows, self.problem.num_equalities)

    def slacks(self, rows: Array) -> Array:
        return jnp.maximum(-rows[len(rows) - self.num_slacks :], 0)

    def infeasibility(self, rows: Array) -> Array:
        """Φ."""
        return dot(self.excess(rows), self.excess(rows)) / 2

    def units(self, model: Model) -> Array:
        units = jnp.minimum(row_units(model.rows, model.jacobian.largest(axis=1)), 1)
        return units if self.magnify else jnp.ones_like(units)

    def gradient(self, model: Model) -> Array:
        return model.jacobian.rmatvec(self.excess(model.rows))

    def cauchy_step(self, model: Model) -> Array:
        """The step down the gradient that leaves the linearised rows least."""
        gradient = self.gradient(model)
        change = model.jacobian.matvec(gradient)
        return -ratio(dot(gradient, gradient), dot(change, change)) * gradient

    def evaluate(self, x: Array) -> Model:
        """Runs the functions once; derivatives ride along."""
        if self.order == 1 and self.curvature != "exact":
            scalar = (jnp.ones((), x.dtype),) * self.uses_secant
            return Model(*self._linearize(x), scalar)

        def infeasibility(step: Array) -> tuple[Array, tuple[Array, ...]]:
            rows = self.rows(x + step[: len(x)])
            if self.order == 1:
                return self.infeasibility(rows), (rows,)
            slacks = jax.lax.stop_gradient(self.slacks(rows)) + step[len(x) :]
            return jnp.sum((rows + jnp.pad(slacks, (len(rows) - len(slacks), 0))) ** 2) / 2, (rows,)

        def with_jacobian(step: Array) -> tuple[Array, tuple[Array, ...]]:
            def both(step: Array) -> tuple[tuple[Array, Array], Array]:
                value, (rows,) = infeasibility(step)
                return (value, rows), rows

            (gradient, jacobian), rows = jax.jacfwd(both, has_aux=True)(step)
            return gradient, (rows, jacobian[:, : len(x)])

        function: Chain = with_jacobian
        for _ in range(max(self.order, 2) - 1):
            function = _differentiated(function)
        highest, (rows, jacobian, _, *lower) = function(
            jnp.zeros(len(x) + self.num_slacks, x.dtype)
        )
        if self.order == 1:  # The first-order method needs a convex model.
            highest = finite_or(highest, 0.0)
            highest += jnp.maximum(-jnp.linalg.eigvalsh(highest)[0], 0) * jnp.eye(
                len(x), dtype=x.dtype
            )
        return Model(rows, Dense(jacobian), (*lower, highest))

    def _linearize(self, x: Array) -> tuple[Array, Matrix]:
        if self.problem.sparsity is not None:
            rows, push = jax.linearize(self.rows, x)
            return rows, self.problem.sparsity.of_jacobian.derivative(push, x)
        try:
            jax.eval_shape(lambda: jax.jacrev(self.rows)(x))
            mode: Callable[..., Callable[[Array], tuple[Array, Array]]] = jax.jacrev
        except ValueError:  # A simulation with a `while_loop` has only a forward derivative.
            mode = jax.jacfwd
        jacobian, rows = mode(lambda x: (self.rows(x),) * 2, has_aux=True)(x)
        return rows, Dense(jacobian)

    def with_secant(self, new: Model, old: Model, step: Array) -> Model:
        """The new model, with Barzilai and Borwein's curvature if that is the kind."""
        if not self.uses_secant:
            return new
        gradient = self.gradient(new)
        along = ratio(dot(step, gradient - self.gradient(old)), dot(step, step))
        # With no usable secant, the model's minimum is at Φ = 0.
        fallback = ratio(dot(gradient, gradient), 2 * self.infeasibility(new.rows), 1.0)
        return new._replace(derivatives=(jnp.where(along > 0, along, fallback),))

    def predict(self, model: Model, step: Array) -> Array:
        """The model of Φ after a step in x and any slacks."""
        move = step[: self.problem.size]
        if not model.derivatives:
            return self.infeasibility(model.rows + model.jacobian.matvec(move))
        excess = self.excess(model.rows)
        value = self.infeasibility(model.rows) + dot(self.gradient(model), move)
        value += dot(excess[len(excess) - self.num_slacks :], step[len(move) :])
        if model.derivatives[0].ndim == 0:
            return value + model.derivatives[0] * dot(step, step) / 2
        for tensor, factorial in zip(model.derivatives, (2, 6), strict=False):
            while tensor.ndim:
                tensor = product(tensor, step)
            value += tensor / factorial
        return value


Chain = Callable[[Array], tuple[Array, tuple[Array, ...]]]


def _differentiated(function: Chain) -> Chain:
    """The next derivative, with the lower ones carried along so that nothing runs twice."""

    def carrying(step: Array) -> tuple[Array, tuple[Array, ...]]:
        value, carried = function(step)
        return value, (*carried, value)

    return jax.jacfwd(carrying, has_aux=True)
