"""A quick run of the differential test, and what makes a pass safe on a JAX that it has not met."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcon
from jaxcon._problem.flattening import _mend
from jaxcon._programs import table
from jaxcon._programs.operations import equations, read_as_written
from jaxcon._programs.passes.affine import is_affine
from tests.differential.comparison import compare
from tests.differential.programs import draw


def test_random_programs_agree_with_jax():
    applied = set().union(*map(compare, range(20)))
    assert applied >= {"elements", "patterns", "smoothing", "modes", "affine", "constants"}


@pytest.fixture
def forgotten_programs():
    yield
    _mend.cache_clear()
    is_affine.cache_clear()


@pytest.mark.usefixtures("forgotten_programs")
def test_they_agree_if_half_of_the_rules_do_not_apply(monkeypatch):
    for name in sorted(table.RULES)[::2]:
        monkeypatch.delitem(table.RULES, name)
    assert all("finite Hessian" in compare(seed) for seed in range(20, 24))


def test_a_rule_holds_on_this_jax_and_not_with_one_more_parameter():
    seen = set()
    for seed in range(60):
        function, _, k = draw(seed)
        for equation in equations(jax.make_jaxpr(function)(np.ones(6), np.ones(6), k).jaxpr):
            name, params = equation.primitive.name, equation.params
            if name in table.RULES and not (name == "scatter" and params["update_jaxpr"]):
                assert table.rule_for(name, params).name == name, params
                assert table.rule_for(name, params | {"novel": None}) is table.UNKNOWN
                seen.add(name)
    assert len(seen) > len(table.RULES) / 2


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.at[0].apply(jnp.exp),
        lambda x: lax.bitcast_convert_type(x, jnp.uint32),
        lambda x: x.at[jnp.arange(2)].get(mode="one_hot"),
    ],
)
def test_a_namesake_gets_no_rule(function):
    last = read_as_written(jax.make_jaxpr(function)(np.ones(3))).operations[-1]
    assert last.settings[0].name in table.RULES and (last.name, last.params) == ("", {})


def test_no_pass_reads_equations_or_uses_the_compiler():
    root = Path(jaxcon.__file__).parent
    sources = {path.name: path.read_text(encoding="utf-8") for path in root.rglob("*.py")}
    readers = {name for name, text in sources.items() if re.search(r"in \S+\.eqns", text)}
    assert readers <= {"operations.py", "program.py", "identity.py"}
    assert not re.search(r"jax\._src|import jaxlib", "".join(sources.values()))
    # The interpreter's call is an operation of its own, which JAX must be told how to transform.
    extending = {name for name, text in sources.items() if re.search(r"\.interpreters|mlir", text)}
    assert extending == {"call.py"}
