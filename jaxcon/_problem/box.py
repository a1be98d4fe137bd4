"""Bounds and a regulariser as steps see them, on flat vectors and on pytrees alike."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar

Prox = Callable[[PyTree], PyTree]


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


def clip(value: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip` with a derivative of exactly 0 or 1, as Newton's method needs at a tie."""
    return jnp.where(value <= lower, lower, jnp.where(value >= upper, upper, value))


class Box(NamedTuple):
    """Pytrees like the variables, with leaves that broadcast to theirs."""

    lower: PyTree
    upper: PyTree


def step_prox(x: PyTree, box: Box | None, prox: Prox | None = None) -> Prox | None:
    """A regulariser's prox and then the box, as a function of the step from x. None if neither."""

    def of_step(step: PyTree) -> PyTree:
        if prox is not None:
            step = jax.tree.map(jnp.subtract, prox(jax.tree.map(jnp.add, x, step)), x)
        if box is None:
            return step
        return jax.tree.map(lambda s, x, low, high: clip(s, low - x, high - x), step, x, *box)

    return None if box is None and prox is None else of_step


def move(x: PyTree, step: PyTree, box: Box | None) -> PyTree:
    """x + step, landing exactly on any bound that the step was clipped to."""

    def one(x: Array, step: Array, lower: Array, upper: Array) -> Array:
        moved = jnp.where(step <= lower - x, lower, x + step)
        return jnp.clip(jnp.where(step >= upper - x, upper, moved), lower, upper)

    return jax.tree.map(jnp.add, x, step) if box is None else jax.tree.map(one, x, step, *box)


def within(x: PyTree, step: PyTree, box: Box | None) -> PyTree:
    """For a caller who adds it: the step, an ulp shorter where rounding would cross a bound."""

    def one(x: Array, step: Array, lower: Array, upper: Array) -> Array:
        step = jnp.clip(step, lower - x, upper - x)
        moved = jax.lax.optimization_barrier(x + step)
        step = jnp.where(moved < lower, jnp.nextafter(step, jnp.inf), step)
        return jnp.where(moved > upper, jnp.nextafter(step, -jnp.inf), step)

    return step if box is None else jax.tree.map(one, x, step, *box)
