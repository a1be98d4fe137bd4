"""The site that `make docs` builds. Its sources start at the root, to take in the notebooks."""

import json
import re
from pathlib import Path
from typing import Any

import jaxcon

project, release = "jaxcon", jaxcon.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb", "CONTRIBUTING.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
nb_execution_mode = "off"  # `make notebooks` stores their outputs.
myst_heading_anchors = 3

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "sphinx_book_theme", f"jaxcon {release}"
html_theme_options = {"show_toc_level": 2, "use_download_button": False, "navbar_persistent": []}
html_show_copyright = False
html_static_path, html_css_files = ["site.css"], ["site.css"]


def _with_pictures(_: Any, name: str, source: list[str]) -> None:
    """Each link of the gallery becomes a card, with the last picture of its notebook."""

    def card(link: re.Match[str]) -> str:
        cells = json.loads((Path(__file__).parent / link[2]).read_text("utf-8"))["cells"]
        shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
        picture = "".join([data["image/png"] for data in shown if "image/png" in data][-1])
        image = f'<img class="card" alt="" src="data:image/png;base64,{picture.strip()}">'
        return f"- [{image}{link[1]}]({link[2]})"

    if name == "docs/gallery":
        source[0] = re.sub(r"- \[(.*)\]\((.*\.ipynb)\)", card, source[0])


def _as_restructured_text(*given: Any) -> None:
    """Docstrings write |x| and `Terms`' as plain text."""
    lines = given[-1]
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


def _skips_fields(app: Any, what: str, name: str, thing: Any, skip: bool, options: Any) -> bool:
    """A class's docstring describes its fields."""
    return skip or name in ("count", "index") or not callable(thing)


def setup(app: Any) -> None:
    app.connect("source-read", _with_pictures)
    app.connect("autodoc-process-docstring", _as_restructured_text)
    app.connect("autodoc-skip-member", _skips_fields)
