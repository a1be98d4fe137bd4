"""What a problem needs of its regulariser."""

import abc
from typing import ClassVar

import equinox as eqx
from jax import Array

from jaxcon._arrays import PyTree, Scalar


class AbstractRegularizer(eqx.Module):
    _takes_complex: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, x: PyTree) -> Array:
        """r(x)."""

    @abc.abstractmethod
    def prox(self, x: PyTree, step_size: Scalar) -> PyTree:
        """The u that minimises ½‖u − x‖² + step_size · r(u)."""

    @abc.abstractmethod
    def _couples(self, x: PyTree) -> list[bool]:
        """For each leaf, whether r ties its entries together, so that clipping is inexact."""


def check_regularizer(regularizer: object, x: PyTree, bounded: list[bool]) -> None:
    """Raise unless the regulariser's prox, then clipping, solves the two together exactly."""
    if not isinstance(regularizer, AbstractRegularizer):
        raise TypeError(
            f"`regularizer` must be one of jaxcon's, not a {type(regularizer).__name__}. Use "
            "jaxcon.L1(weight) or the like, or jaxcon.Regularizer(value, prox) for your own."
        )
    if any(bounded) and any(map(all, zip(regularizer._couples(x), bounded, strict=True))):
        raise ValueError(
            f"`regularizer` {type(regularizer).__name__} and `bounds` act on the same variables, "
            "and have no exact joint proximal operator. State those bounds in `inequality`."
        )
