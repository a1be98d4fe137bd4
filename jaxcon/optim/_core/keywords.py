"""The keywords that every optimizer takes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax
import lineax as lx
import numpy as np
import optax
from jax import Array

from jaxcon._problem.box import AbstractRegularizer
from jaxcon._problem.options import LinearSolver, check_linear_solver, custom_solver, storage_for
from jaxcon._problem.per_example import as_function, has_per_example, parts
from jaxcon._problem.problem import Function
from jaxcon.optim._core.terms import Terms, as_example, check_terms


@dataclass(frozen=True)
class Constraints:
    """The keywords, checked. A list or dict of functions becomes one function."""

    equality: Any = None
    inequality: Any = None
    bounds: Any = None
    _: KW_ONLY
    regularizer: AbstractRegularizer | None = None
    args: Any = ()
    linear_solver: LinearSolver = "auto"
    stochastic: bool = False
    residual: Any = None
    terms: Terms | None = None  # An example, with zeros for its constraints.
    multipliers: Any = None  # To start from.
    gain: Any = 1.0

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
        traced = isinstance(self.gain, jax.core.Tracer)
        if callable(self.gain) or np.ndim(self.gain) or not (traced or 0 <= self.gain < np.inf):
            raise ValueError(f"`gain` must be a number, at least 0, not {self.gain!r}.")
        if self.terms is not None:
            object.__setattr__(self, "terms", as_example(check_terms("`terms`", self.terms)))
            if self.stochastic and jax.tree.leaves(self.args):
                raise ValueError(
                    "With `terms`, return every minibatch constraint in them. The functions in "
                    "`equality` and `inequality` are held exactly, so leave out `stochastic=True`."
                )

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
    def sampled(self) -> bool:
        """Whether some rows hold only in the mean. Per-example rows hold at each sample."""
        functions = parts(self.equality) + parts(self.inequality)
        in_the_mean = self.stochastic and not all(map(has_per_example, functions))
        return in_the_mean or self.terms is not None


def check_flags(**flags: Any) -> None:
    for name, flag in flags.items():
        if isinstance(flag, Array):
            raise TypeError(f"`{name}` must be a Python bool. List it in `static_args`.")
