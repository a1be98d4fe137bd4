"""SciPy's own tests of SLSQP, trust-constr and its fits, unchanged, with our functions in place.

    python -m benchmarks.reliability.scipy_suite [--host] [--tiny] [pytest's arguments]

`--host` hides each objective of `minimize` from JAX, so that it runs as NumPy.
Tests of `fmin_slsqp` never reach `minimize`, and are left out.
"""

import inspect
import sys
from typing import Any
from unittest import mock

import numpy as np
import pytest

import jaxcon.scipy
from benchmarks import harness

_MODULES = [
    f"scipy.optimize.tests.test_{name}"
    for name in ("slsqp", "minimize_constrained", "least_squares", "minpack::TestCurveFit")
]
_TINY = "test_minimize_equality_given or test_one_argument"


class Substitution:
    """A pytest plugin."""

    def __init__(self, on_host: bool) -> None:
        self.on_host = on_host

    def minimize(self, fun: Any, *others: Any, **keywords: Any) -> Any:
        def hidden(x: Any, *args: Any) -> Any:
            return fun(np.asarray(x), *args)

        return jaxcon.scipy.minimize(hidden if self.on_host else fun, *others, **keywords)

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = [item for item in items if "fmin_slsqp(" not in inspect.getsource(item.function)]
        for item in items:
            item.module.least_squares = jaxcon.scipy.least_squares
            item.module.curve_fit = jaxcon.scipy.curve_fit
            if not item.module.__name__.endswith("least_squares"):  # There it is the reference.
                item.module.minimize = self.minimize


if __name__ == "__main__":
    extra = [argument for argument in sys.argv[1:] if argument not in ("--host", "--tiny")]
    extra += ["-k", _TINY] * harness.TINY
    quiet = ["-q", "--noconftest", "-p", "no:cacheprovider", "--disable-warnings", "--tb=line"]
    plugin = Substitution("--host" in sys.argv)
    with mock.patch("scipy.optimize.curve_fit", jaxcon.scipy.curve_fit):
        sys.exit(pytest.main([*quiet, "--pyargs", *_MODULES, *extra], [plugin]))
