"""Sparse symbolic first and second derivatives of a small scalar expression.

An expression is a coefficient times a row, so constant factors cost nothing, and None is zero.
A row is an input, a call, or a sum of terms coefficient × row × row. Equal rows are shared.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._programs.operations import Operation, Unreadable
from jaxcon._programs.table import Slope

Expression: TypeAlias = tuple[float, int] | None
Term: TypeAlias = tuple[float, int, int]
Products: TypeAlias = list[tuple[Expression, Expression]]  # To be summed.
Gradient: TypeAlias = dict[int, Expression]  # By the row of each variable.

ONE: Expression = (1.0, 0)
_MOST_TERMS = 250_000  # About two seconds of work.


@dataclass(frozen=True)
class Function:
    """A primitive on floats, with 0 and 1 for booleans; or its derivative in some operands."""

    primitive: Any
    params: tuple[tuple[str, Any], ...]
    booleans: tuple[bool, ...]  # For each operand.
    slope: Slope = Slope.SMOOTH
    derivative: tuple[int, ...] = ()

    @classmethod
    def of(cls, operation: Operation) -> "Function":
        booleans = tuple(value.dtype == bool for value in operation.inputs)
        return cls(*operation.settings, booleans, operation.slope)

    @property
    def name(self) -> str | None:
        """That of the primitive, unless this is a derivative."""
        return None if self.derivative else self.primitive.name

    @property
    def chooses(self) -> bool:
        """Whether it is linear in pieces, as `where` and `maximum` are."""
        return self.slope in (Slope.LINEAR, Slope.KINKED)

    def partial(self, operand: int) -> "Function | None":
        """The derivative in an operand; None if it is zero wherever it exists."""
        flat = self.slope is Slope.FLAT or (self.chooses and self.derivative)
        if flat or self.booleans[operand]:
            return None
        return replace(self, derivative=tuple(sorted((*self.derivative, operand))))

    def __call__(self, *operands: Array) -> Array:
        if self.derivative:
            *earlier, at = self.derivative

            def along(moved: Array) -> Array:
                lower = replace(self, derivative=tuple(earlier))
                return lower(*operands[:at], moved, *operands[at + 1 :])

            return jax.jvp(along, (operands[at],), (jnp.ones_like(operands[at]),))[1]
        if self.primitive is lax.div_p:
            return 1 / operands[0]
        typed = (a != 0 if flag else a for a, flag in zip(operands, self.booleans, strict=True))
        return self.primitive.bind(*typed, **dict(self.params)).astype(operands[0].dtype)


RECIPROCAL = Function(lax.div_p, (), (False,))


class Row(NamedTuple):
    terms: tuple[Term, ...] = ()
    function: Function | None = None
    operands: tuple[int, ...] = ()

    @property
    def reads(self) -> list[int]:
        return [*self.operands, *(row for term in self.terms for row in term[1:])]


def scaled(expression: Expression, factor: float) -> Expression:
    return expression and (factor * expression[0], expression[1])


class Algebra:
    def __init__(self) -> None:
        self.rows = [Row()]  # Row 0 holds ones.
        self._numbers: dict[Row, int] = {}
        self._size = 0

    def input(self) -> Expression:
        self.rows.append(Row())
        return 1.0, len(self.rows) - 1

    def sum(self, products: Iterable[tuple[Expression, Expression]]) -> Expression:
        totals: dict[tuple[int, int], float] = defaultdict(float)
        for a, b in products:
            if a and b:
                totals[max(a[1], b[1]), min(a[1], b[1])] += a[0] * b[0]
        terms = [(factor, *rows) for rows, factor in sorted(totals.items()) if factor != 0]
        if not terms:
            return None
        if len(terms) == 1:
            factor, a_row, b_row = terms[0]
            return factor, self._number(Row(((1.0, a_row, b_row),))) if b_row else a_row
        return 1.0, self._number(Row(tuple(terms)))

    def product(self, a: Expression, b: Expression) -> Expression:
        return self.sum([(a, b)])

    def call(self, function: Function, operands: Sequence[Expression]) -> Expression:
        return 1.0, self._number(Row((), function, tuple(map(self.row_of, operands))))

    def row_of(self, expression: Expression) -> int:
        """A row that holds the expression, coefficient included."""
        factor, row = expression or (0.0, 0)
        return row if factor == 1 else self._number(Row(((factor, row, 0),)))

    def _number(self, row: Row) -> int:
        number = self._numbers.setdefault(row, len(self.rows))
        if number == len(self.rows):
            self.rows.append(row)
            self._size += 1 + len(row.terms)
            if self._size > _MOST_TERMS:
                raise Unreadable("an element is too large")
        return number

    def merged(self, outputs: Iterable[int]) -> dict[int, Row]:
        """The rows that the outputs need, in order, with each sum that is added once merged in."""
        uses = Counter(dict.fromkeys(outputs, 2))
        for number in reversed(range(len(self.rows))):
            if number in uses:
                uses.update(self.rows[number].reads)
        rows: dict[int, Row] = {}
        for number in sorted(uses):
            row, terms = self.rows[number], []
            for factor, a, b in row.terms:
                if b == 0 and uses[a] == 1 and rows[a].terms:
                    terms += [(factor * inner, *pair) for inner, *pair in rows.pop(a).terms]
                else:
                    terms.append((factor, a, b))
            rows[number] = row._replace(terms=tuple(terms))  # type: ignore[arg-type]
        return rows

    def derivatives(
        self, outputs: Sequence[int], weights: Sequence[Expression], variables: Iterable[int]
    ) -> tuple[list[Gradient], dict[tuple[int, int], Expression]]:
        """Each output's gradient, and the lower triangle of the Hessian of their weighted sum."""
        gradients: dict[int, Gradient] = {row: {row: ONE} for row in variables}
        rows, local = self.merged(outputs), {}
        for number, row in rows.items():
            if varying := [read for read in row.reads if gradients.get(read)]:
                first, _ = local[number] = self._partials(number, row, set(varying))
                gradients[number] = self._combine((p, gradients[a]) for a, p in first.items())

        # Edge pushing (Gower and Mello): going backwards, each row hands its adjoint and its second
        # derivatives with other rows to the rows that it reads.
        adjoints: dict[int, Products] = defaultdict(list)
        edges: dict[int, dict[int, Products]] = defaultdict(lambda: defaultdict(list))

        def push(a: int, b: int, left: Expression, right: Expression) -> None:
            earlier, later = sorted((a, b), key=lambda row: (row in local, row))
            edges[later][earlier].append((left, right))

        for output, weight in zip(outputs, weights, strict=True):
            adjoints[output].append((weight, ONE))
        for number in reversed(local):
            (first, second), adjoint = local[number], self.sum(adjoints.pop(number, ()))
            for other, products in edges.pop(number, {}).items():
                edge = self.sum(products)
                for a, partial in first.items():
                    if other != number:
                        push(a, other, scaled(partial, 1 + (a == other)), edge)
                        continue
                    for b in (b for b in first if b <= a):
                        push(a, b, self.product(partial, edge), first[b])
            for (a, b), curvature in second.items():
                push(a, b, adjoint, curvature)
            for a, partial in first.items():
                adjoints[a].append((adjoint, partial))
        hessian = {(a, b): self.sum(sums) for a in edges for b, sums in edges[a].items()}
        return [gradients.get(row, {}) for row in outputs], {k: e for k, e in hessian.items() if e}

    def _combine(self, parts: Iterable[tuple[Expression, Gradient]]) -> Gradient:
        products = defaultdict(list)
        for factor, gradient in parts:
            for variable, entry in gradient.items():
                products[variable].append((factor, entry))
        sums = {variable: self.sum(pairs) for variable, pairs in products.items()}
        return {variable: entry for variable, entry in sums.items() if entry}

    def _partials(
        self, number: int, row: Row, varying: set[int]
    ) -> tuple[Gradient, dict[tuple[int, int], Expression]]:
        """A row's first and second derivatives in the varying rows that it reads."""
        first: dict[int, Products] = defaultdict(list)
        second: dict[tuple[int, int], Products] = defaultdict(list)
        for factor, a, b in row.terms:
            first[a].append(((factor, b), ONE))
            first[b].append(((factor, a), ONE))
            second[a, b].append(((factor * (1 + (a == b)), 0), ONE))
        for i, a in enumerate(row.operands):
            if a in varying:
                first[a].append((self._derivative(number, row, i), ONE))
                for j, b in enumerate(row.operands):
                    if b in varying and b <= a:
                        second[a, b].append((self._derivative(number, row, i, j), ONE))
        return (
            {a: self.sum(parts) for a, parts in first.items() if a in varying},
            {pair: self.sum(parts) for pair, parts in second.items() if varying.issuperset(pair)},
        )

    def _derivative(self, number: int, row: Row, *operands: int) -> Expression:
        """Of a call. The commonest reuse its value; JAX differentiates the others."""
        function, value, twice = row.function, (1.0, number), len(operands) == 2
        assert function is not None
        arguments = [(1.0, operand) for operand in row.operands]
        if function.name in ("sin", "cos"):
            other, sign = (lax.cos_p, 1) if function.name == "sin" else (lax.sin_p, -1)
            if twice:
                return scaled(value, -1)
            return scaled(self.call(replace(function, primitive=other), arguments), sign)
        if function.name == "exp":
            return value
        if function.name == "div":
            square = self.product(value, value)
            return scaled(self.product(square, value), 2) if twice else scaled(square, -1)
        for operand in operands:
            if (function := function.partial(operand)) is None:
                return None
        return self.call(function, arguments)
