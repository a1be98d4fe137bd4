import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

import jaxcon
from jaxcon._fronts.scipy.host import Differences
from tests.problems import close, distance

CENTRE = np.array([2.0, 2.0])


def test_dicts_pairs_and_args_in_float64(float32, capsys):
    result = jaxcon.scipy.minimize(
        lambda x, p: (distance(x, p), 2 * (x - p)),
        [0, 0],
        args=CENTRE,
        jac=True,
        method="SLSQP",
        bounds=[(None, 0.25), (0, None)],
        constraints={"type": "ineq", "fun": lambda x, total: total - x.sum(), "args": (1,)},
        tol=1e-10,
        options={"disp": True},
    )
    assert isinstance(result, OptimizeResult) and result.success and result.status == 0
    assert result.x.dtype == np.float64 and "converged" in capsys.readouterr().out
    assert result.x[0] == 0.25
    close(result.x[1], 0.75, atol=1e-13)
    close(result.jac, 2 * (result.x - CENTRE))
    close(result.multipliers, [2.5])
    assert result.nfev > result.nit and result.njev > result.nit


def test_constraint_objects_and_a_callback():
    seen = []
    result = jaxcon.scipy.minimize(
        distance,
        [0.0, 0.0],
        args=(CENTRE,),
        method="trust-constr",
        bounds=Bounds(-5, 5),
        constraints=[
            LinearConstraint(scipy.sparse.csr_array([[1, -1], [1, 0]]), [0.2, -np.inf], [0.2, 9]),
            NonlinearConstraint(lambda x: x @ x, 0.5, 1),
        ],
        callback=lambda x, state: seen.append(state.nit),
    )
    assert result.success and result.status == 1 and seen == list(range(1, result.nit + 1))
    close(result.x, [0.8, 0.6], atol=1e-7)


def test_stopping_early():
    def stop(intermediate_result):
        raise StopIteration

    stopped = jaxcon.scipy.minimize(lambda x: jnp.cosh(x), 5.0, callback=stop)
    assert stopped.status == 99 and stopped.nit == 1 and not stopped.success
    with pytest.warns(OptimizeWarning, match="maxitre"):
        limited = jaxcon.scipy.minimize(
            lambda x: jnp.cosh(x), 5.0, options={"maxiter": 2, "maxitre": 1}
        )
    assert limited.status == 1 and limited.nit == 2


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"fun": np.sin}, "`fun` must return a scalar"),
        ({"fun": lambda x: None}, "`fun` must return real numbers"),
        ({"bounds": [(0, 1), (2, 1)]}, r"`bounds` of x\[1\]"),
        ({"constraints": {"type": ">", "fun": jnp.sum}}, '"eq" or "ineq"'),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, "3 columns"),
        ({"bounds": [(0, 1)] * 3}, "number of `bounds`"),
        ({"method": "simplex"}, "`method`"),
    ],
)
def test_mistakes(keywords, expected):
    with pytest.raises((ValueError, TypeError), match=expected):
        jaxcon.scipy.minimize(**{"fun": jnp.sum, "x0": [1.0, 2.0]} | keywords)


def test_a_large_sparse_problem(float32):
    row = {"type": "eq", "fun": lambda x: x[1:] + x[:-1] - 1}
    result = jaxcon.scipy.minimize(lambda x: x @ x, np.zeros(1000), constraints=row)
    assert result.success
    close(result.x, 0.5, atol=1e-6)


def on_host(fun, row=lambda x: 1 - np.asarray(x).sum(), jac=None, **keywords):
    """Every problem of these sizes has the same executable."""
    keywords = {"x0": [0.1, 0.1], "bounds": [(0, 3)] * 2} | keywords
    rows = {"type": "ineq", "fun": row, "jac": keywords.pop("row_jac", None)}
    with pytest.warns(OptimizeWarning, match="jax.numpy") as seen:
        result = jaxcon.scipy.minimize(fun, jac=jac, constraints=rows, **keywords)
    assert len(seen) == 1
    return result


def test_numpy_functions_are_counted_and_stay_inside_the_bounds(float32):
    points = []

    def logged(x):  # JAX could trace it, but would leave tracers in the list.
        points.append(x)
        return (x[0] - 2) ** 2 + x[1]

    result = on_host(logged, x0=[9.0, 0.1], method="Nelder-Mead", options={"xatol": 1e-8})
    assert result.success and result.status == 0 and "finite differences" in result.message
    assert result.nfev == len(points) > result.njev >= result.nit and result.x[1] == 0
    assert 0 <= np.min(points) <= np.max(points) <= 3
    close(result.x[0], 1, atol=1e-10)
    limited = on_host(logged, method="L-BFGS-B", options={"maxfun": 10})
    assert limited.status == 1 and not limited.success


def test_pandas_and_sparse_data_with_the_users_derivatives(float32):
    table, matrix = pd.DataFrame({"aim": [1.0, 0.6]}), scipy.sparse.csr_array([[1.0, 1.0]])
    result = on_host(
        lambda x, table: ((x - table.aim) ** 2).sum(),
        lambda x: 1 - matrix @ x,
        lambda x, table: 2 * (x - table.aim),
        row_jac=lambda x: -matrix,
        args=(table,),
        x0=table.aim / 9,
    )
    assert result.success and "finite differences" not in result.message
    close(result.x, [0.7, 0.3], atol=1e-8)


def test_a_function_that_swallows_errors_is_not_taken_for_a_constant(float32):
    def guarded(x):
        try:
            return float((x[0] - 0.2) ** 2 + (x[1] - 0.3) ** 2)
        except TypeError:
            return 1e10

    close(on_host(guarded).x, [0.2, 0.3], atol=1e-7)


def test_differences_succeed_as_far_as_rounding_lets_them(float32):
    result = on_host(lambda x: 1e6 + np.cosh(x - [0.2, 0.3]).sum())
    assert result.success
    close(result.x, [0.2, 0.3], atol=1e-4)


def test_errors_on_the_host_come_out_as_themselves(float32):
    def fails_later(x):
        return -x[0] if x[0] < 0.5 else {}["gone"]

    with pytest.raises(KeyError, match="gone"):
        on_host(fails_later)
    with pytest.raises(ValueError, match=r"`jac` of `fun` has shape \(3,\)"):
        on_host(fails_later, jac=lambda x: np.ones(3))


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_differences_follow_the_size_of_a_variable(size):
    def function(x):
        return np.array([np.sqrt(x[0] / size) + x[1] * np.log(x[1])])

    x, differences = np.array([size, 1e-9]), Differences(np.zeros(2), np.full(2, np.inf))
    found = differences.jacobian(function, x, function(x), function(x))[0]
    close(found[0], 0.5 / size, rtol=1e-7)
    close(found[1], np.log(1e-9) + 1, rtol=1e-2)


def test_data_that_jax_has_seen_in_float32_and_another_methods_result(float32):
    centre = np.array([0.1, 1 / 3])
    jitted = jax.jit(lambda x: jnp.sum((x - centre) ** 2))
    jitted(jnp.ones(2))
    result = jaxcon.scipy.minimize(jitted, [1.0, 1.0], method="L-BFGS-B")
    close(result.x, centre, atol=1e-14)
    close(result.hess_inv.todense(), np.eye(2) / 2)
    assert jitted(jnp.ones(2)).dtype == np.float32
