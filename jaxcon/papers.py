"""The published methods, as solvers whose keywords are their papers' constants.

They keep to their papers, so they solve fewer problems than the default of `minimize` does.
"""

from jaxcon._solvers.published.adic import ADIC
from jaxcon._solvers.published.adswitch import ADSwitch
from jaxcon._solvers.published.primal_dual import SPDOPT
from jaxcon._solvers.published.proximal_gradient import ProximalGradient

__all__ = ["ADIC", "SPDOPT", "ADSwitch", "ProximalGradient"]
