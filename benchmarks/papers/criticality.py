"""The ADIC paper's measures χ_T (17) and χ_N (15), computed apart from the solver."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from benchmarks.cutest.loader import CutestProblem


class Criticality:
    """The measures at x, with the best slacks. `derivatives` is `judge.derivatives(problem)`."""

    def __init__(self, problem: CutestProblem, derivatives: Callable, x: np.ndarray) -> None:
        x = np.asarray(x)
        (_, c, g), (self.gradient, dc, dg) = derivatives(x)
        slacks = np.maximum(-g, 0)
        residual = np.r_[c, g + slacks]
        self.jacobian = np.c_[np.r_[dc, dg], np.eye(len(residual))[:, len(c) :]]
        sides = np.r_[problem.lower - x, -slacks], np.r_[problem.upper - x, 1 + slacks]
        self.box = np.clip(np.stack(sides, axis=1), -1, 1)
        self.violation = np.abs(residual).max()
        self.primal = -((residual @ self.jacobian)[:, None] * self.box).min(axis=1).sum()

    def dual(self) -> float:
        """χ_T."""
        gradient = self.gradient
        if not np.isfinite(gradient.sum() + self.primal):
            return np.inf
        cost, zeros = np.pad(gradient, (0, len(self.box) - len(gradient))), 0 * self.jacobian[:, 0]
        best = scipy.optimize.linprog(cost, A_eq=self.jacobian, b_eq=zeros, bounds=self.box)
        return abs(best.fun) if best.success else np.inf
