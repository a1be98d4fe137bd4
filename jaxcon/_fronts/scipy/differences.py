"""Second-order finite differences that stay inside the bounds.

SciPy's `approx_derivative` is private, and takes every variable's size to be at least 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The step, over a variable's size, at which rounding and truncation are about equal.
_STEP = np.finfo(float).eps ** (1 / 3)
# A column is taken again, at most so many times, if its curvature shows a size much smaller: by
# the first factor, which spares well-scaled functions, and from then on by the second.
_RETAKES, _MUCH_SMALLER, _SMALLER = 4, 3e-2, 0.3
# Terms that cancel at a solution are still rounded. They are taken to be this share of the start's.
_CANCELLED = 1e-4


class Differences(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    least_step: np.ndarray | float = 0.0  # The user's, for a noisy function,
    least_relative_step: np.ndarray | float = 0.0  # and the same over each variable's size.

    def jacobian(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        value: np.ndarray,
        first_value: np.ndarray,
        stretch: float = 1.0,
    ) -> np.ndarray:
        """`value` is that at x, and `first_value` that at the start. `stretch` scales the steps."""
        jacobian, curvatures = np.zeros((2, len(value), len(x)))
        sizes, wanted = np.maximum(np.abs(x), 1), self.lower < self.upper
        least = np.maximum(self.least_step, self.least_relative_step * sizes)
        for factor in (_MUCH_SMALLER, *[_SMALLER] * _RETAKES):
            steps = np.maximum(_STEP * sizes, least)
            for index in np.flatnonzero(wanted).tolist():
                column = self._column(function, x, value, index, stretch * steps[index])
                jacobian[:, index], curvatures[:, index] = column
            with np.errstate(all="ignore"):
                known = np.nan_to_num([jacobian, curvatures], posinf=0, neginf=0)
                terms = np.abs(value) + _CANCELLED * np.abs(np.nan_to_num(first_value, posinf=0))
                terms += np.abs(known[0]) @ np.abs(x)
                # The move over which the curvature alone changes a row by as much as its terms.
                lengths = np.sqrt(terms[:, None] / np.abs(known[1]))
            lengths = np.min(lengths, axis=0, where=lengths > 0, initial=np.inf)
            lengths = np.where(np.isfinite(jacobian).all(axis=0), lengths, _STEP * sizes)
            shorter = np.maximum(np.abs(x), lengths)
            wanted &= (shorter < factor * sizes) & (steps > least)
            sizes = np.where(wanted, shorter, sizes)
            if not wanted.any():
                break
        return jacobian

    def _column(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        value: np.ndarray,
        index: int,
        step: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope and curvature of the parabola through x and two points beside it."""
        low, high = self.lower[index], self.upper[index]
        below, above = x[index] - low, high - x[index]
        if min(below, above) >= step:
            offsets = np.array([-step, step])
        else:
            step = min(step, max(below, above) / 2)
            offsets = np.array([step, 2 * step]) * (1 if above > below else -1)
        points = np.tile(x, (2, 1))
        points[:, index] = np.clip(x[index] + offsets, low, high)
        (a, b), values = points[:, index] - x[index], list(map(function, points))
        with np.errstate(all="ignore"):
            first, second = (values[0] - value) / a, (values[1] - value) / b
            return (b * first - a * second) / (b - a), 2 * (second - first) / (b - a)
