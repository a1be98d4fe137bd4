"""What is known of a problem's derivatives: their patterns, evaluation and order."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jaxcon._linalg.ordering import Ordering
from jaxcon._programs.structure.colouring import Compression

if TYPE_CHECKING:
    from jaxcon._programs.structure.elements import Elements


@dataclass(frozen=True)
class Sparsity:
    of_jacobian: Compression
    of_hessian: Compression
    second_order: bool  # If not, the Hessian's pattern was not looked for, and is empty.
    given: bool = False  # Whether the user gave any of the patterns.
    elements: "Elements | None" = None  # If the functions are made of them, they replace colours.
    ordering: Ordering | None = None  # For the banded factorisation.
    reason: str = ""  # Why there are no elements.

    @property
    def num_entries(self) -> int:
        return len(self.of_jacobian.pattern.rows) + len(self.of_hessian.pattern.rows)


@dataclass(frozen=True)
class Structure:
    """What a solver has found in a problem, as `solver.structure(problem)` returns it.

    Attributes:
        storage: How systems are solved: "dense", "banded", "sparse" or "matrix_free".
        derivatives: "dense", with one directional derivative for each variable; "coloured", with
            one for each colour; or "elements", symbolic ones of the small pieces that repeat.
        nonzeros: Those of the Jacobian and of the Hessian. None unless patterns are used.
        colours: The directional derivatives that colouring needs for each of the two, or None.
        elements: How many elements are differentiated side by side, such as stages; or None.
        block_size: The width of the band with its diagonal, which is the size of the blocks that
            are eliminated; or None.
        border: The numbers of variables and of rows that lie outside the band, or None.
        levels: Those of cyclic reduction, or None if the band is eliminated a column at a time.
        reason: Why a quicker storage or way to differentiate was not taken; or empty.
    """

    storage: str
    derivatives: str = "dense"
    nonzeros: tuple[int, int] | None = None
    colours: tuple[int, int] | None = None
    elements: int | None = None
    block_size: int | None = None
    border: tuple[int, int] | None = None
    levels: int | None = None
    reason: str = field(default="", compare=False)

    @classmethod
    def of(cls, storage: str, sparsity: Sparsity | None, reason: str) -> "Structure":
        if sparsity is None:
            return cls(storage, reason=reason)
        first, second = sparsity.of_jacobian, sparsity.of_hessian
        elements, ordering = sparsity.elements, sparsity.ordering
        return cls(
            storage,
            "elements" if elements else "coloured",
            (len(first.pattern.rows), len(second.pattern.rows)),
            (first.num_derivatives, second.num_derivatives),
            elements.num_lanes if elements else None,
            ordering.bandwidth + 1 if ordering else None,
            (len(ordering.border_variables), len(ordering.border_rows)) if ordering else None,
            ordering.num_levels if ordering and ordering.by_blocks else None,
            reason,
        )
