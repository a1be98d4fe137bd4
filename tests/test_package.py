import ast
import functools
import graphlib
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcon

LAYERS = [
    {"_arrays", "_platform"},
    {"_linalg"},
    {"_programs"},
    {"_problem"},
    {"_steps"},
    {"_solvers", "_compat", "steps"},
    {"optim"},
    {"_fronts"},
    {"papers", "scipy", "plot", "__init__"},
]


def test_imports_go_downward():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    root = Path(jaxcon.__file__).parent
    for path in root.rglob("*.py"):
        own = height[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcon"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert height[name] <= own, f"{path.name} imports {name}"


def test_no_modules_import_each_other_even_for_types():
    root = Path(jaxcon.__file__).parent
    imports = {}
    for path in root.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imports[".".join(path.relative_to(root.parent).with_suffix("").parts)] = {
            name
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jaxcon._programs.moves") < order.index("jaxcon._programs.operations")


def test_importing_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax, optax, equinox, lineax; before = dict(jax.config.values); import jaxcon; "
        "assert before == jax.config.values; "
        "assert not {'matplotlib', 'feral', 'scipy.optimize'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_every_class_that_a_release_could_pickle_is_found_by_a_new_process():
    """Each line has a module, a class, and the fields that the class had."""
    script = """if True:
        import pickle, sys
        for module, name, *fields in map(str.split, sys.stdin):
            found = pickle.loads(f"c{module}\\n{name}\\n.".encode())
            assert list(getattr(found, "_fields", ()))[: len(fields)] == fields, (module, name)
    """
    listed = (Path(__file__).parent / "saved" / "pickled_classes.txt").read_text()
    assert "accelerated.state" in listed.split()[0]  # Its package is gone too.
    subprocess.run([sys.executable, "-c", script], input=listed, text=True, check=True)


@pytest.mark.parametrize("release", ["8b7a8eb", "e7bb01a", "c590a8d"])
def test_every_call_that_a_release_took_is_still_taken(release):
    """Each file has the parameters of that release's functions. Never write one again."""
    frozen = json.loads(
        (Path(__file__).parent / "saved/signatures" / f"{release}.json").read_text()
    )
    for name, old in frozen.items():
        thing = functools.reduce(getattr, name.split("."), jaxcon)
        today = dict(inspect.signature(thing).parameters)
        order = [own.name for own in today.values() if own.kind < own.KEYWORD_ONLY]
        for position, written in enumerate(old):
            key, is_optional = written.strip("*="), written.endswith("=")
            if written.startswith("**"):
                continue
            if (own := today.pop(key, None)) is None:  # Further keywords may be taken as a whole.
                assert any(own.kind == own.VAR_KEYWORD for own in today.values()), (name, key)
                continue
            assert written.startswith("*") or order[position] == key, (name, key)
            assert own.default is not own.empty or not is_optional, (name, key)
        for own in today.values():
            variadic = own.kind in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
            assert own.default is not own.empty or variadic, (name, own)
