"""The keywords that every optimizer takes."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import lineax as lx
import optax
from jax import Array

from jaxcon._problem.options import LinearSolver, check_linear_solver, custom_solver, storage_for
from jaxcon._problem.per_example import as_function, has_per_example, parts
from jaxcon._problem.problem import Function
from jaxcon._problem.regularizer import AbstractRegularizer


@dataclass(frozen=True)
class Constraints:
    """The keywords, checked. A list or dict of functions becomes one function."""

    equality: Any
    inequality: Any
    bounds: Any
    regularizer: AbstractRegularizer | None
    args: Any
    linear_solver: LinearSolver
    stochastic: bool = False
    residual: Any = None

    def __post_init__(self) -> None:
        for name, function in self.functions.items():
            if eqx.is_array(function):
                raise TypeError(
                    f"`{name}` must be a function, not an array. Under `optax.inject_hyperparams`, "
                    f"list it in `static_args`, or it is called as a schedule."
                )
            if isinstance(function, optax.GradientTransformation):
                raise TypeError(
                    f"`{name}` must be a function, not an optimizer. `adic`, `adswitch` and "
                    "`gauss_newton` take no inner one: to wrap it, use `optim.constrain`."
                )
            object.__setattr__(self, name, as_function(name, function))
        check_linear_solver(self.linear_solver, ("dense", "matrix_free"))

    @property
    def functions(self) -> dict[str, Function | None]:
        return {"equality": self.equality, "inequality": self.inequality, "residual": self.residual}

    @property
    def storage(self) -> str:
        return storage_for(self.linear_solver)

    @property
    def solver(self) -> lx.AbstractLinearSolver | None:
        return custom_solver(self.linear_solver)

    @property
    def averaged(self) -> bool:
        """Whether running means stand for the rows. Per-example rows hold at each sample."""
        functions = parts(self.equality) + parts(self.inequality)
        return self.stochastic and not (functions and all(map(has_per_example, functions)))


def check_flags(**flags: Any) -> None:
    for name, flag in flags.items():
        if isinstance(flag, Array):
            raise TypeError(f"`{name}` must be a Python bool. List it in `static_args`.")
