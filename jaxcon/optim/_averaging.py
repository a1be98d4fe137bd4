"""What the first two releases stored for minibatch constraints. Pickles name these classes."""

from typing import NamedTuple

from jax import Array

from jaxcon._arrays import PyTree


class Averages(NamedTuple):
    """Those of `constrain`."""

    seen: Array  # For each row, the batches on which it was finite.
    values: Array
    rows: PyTree  # A mean Jacobian.
    pull: Array
    gram: Array


class Tracked(NamedTuple):
    """Those of `adic` and `adswitch`."""

    seen: Array
    values: Array
    rows: PyTree
    pull: Array
    gram: Array
    variance: Array
    last_step: PyTree
