"""The proximal-gradient method: a regulariser under constraints."""

from typing import Any, ClassVar

from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.published import proximal_gradient as published


class ProximalGradient(ProjectedLBFGS):
    """`ProjectedLBFGS` with a dense Jacobian. A regulariser's zeros are exact.

    For the method of Dai, Qu and Robinson, use `jaxcon.papers.ProximalGradient`.

    Args:
        tol: As for `ProjectedLBFGS`.
        linear_solver: "auto", "dense", or a lineax solver.
    """

    _storages: ClassVar[tuple[str, ...]] = ("dense",)

    @staticmethod
    def paper(tol: float | None = None, **keywords: Any) -> "ProximalGradient":
        """The earlier name of `jaxcon.papers.ProximalGradient`."""
        return PaperProximalGradient(tol, **keywords)


class PaperProximalGradient(published.ProximalGradient, ProximalGradient):  # type: ignore[misc]
    _name = "ProximalGradient.paper()"
