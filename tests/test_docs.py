"""Every example in the docs runs."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxcon
from docs import build_api
from tests.problems import flax_nnx

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks_pass_their_own_assertions(page):
    source = "\n".join(blocks(page))
    assert "assert " in source
    if "import nnx" in source:
        flax_nnx()
    with jax.enable_x64("jax_enable_x64" in source):
        exec(compile(source, page.name, "exec"), {})


@pytest.mark.parametrize(
    "function",
    [
        *(
            jaxcon.minimize,
            jaxcon.project,
            jaxcon.find_feasible,
            jaxcon.least_squares,
            jaxcon.between,
        ),
        *(jaxcon.optim.constrain, jaxcon.optim.value_and_grad, jaxcon.optim.indexed),
        jaxcon.optim.compose,
    ],
)
def test_docstring_examples(function, float32):
    names = {"jaxcon": jaxcon, "jnp": jnp, "optax": optax}
    test = doctest.DocTestParser().get_doctest(function.__doc__, names, function.__name__, None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted and not result.failed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./]+)\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_public_names_and_signatures_are_those_of_the_reference():
    assert build_api.render() == build_api.PAGE.read_text(encoding="utf-8")
