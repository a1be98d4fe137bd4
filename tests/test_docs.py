"""Every example in the docs runs."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxcon
from tests.problems import flax_nnx, public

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
    [thing for thing in public().values() if ">>>" in (thing.__doc__ or "")],
    ids=lambda function: function.__name__,
)
def test_docstring_examples(function, float32):
    names = {"jax": jax, "jaxcon": jaxcon, "jnp": jnp, "optax": optax}
    test = doctest.DocTestParser().get_doctest(function.__doc__, names, function.__name__, None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted and not result.failed


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for path, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page, target)


def test_the_gallery_has_every_notebook():
    listed = re.findall(r"notebooks/(\w+)\.ipynb", (ROOT / "docs/gallery.md").read_text("utf-8"))
    assert sorted(listed) == sorted(path.stem for path in ROOT.glob("notebooks/*.ipynb"))
