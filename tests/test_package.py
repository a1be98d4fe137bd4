import ast
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcon

LAYERS = [
    {"_arrays", "_status", "_platform"},
    {"_linalg", "_tracing"},
    {"_structure", "_interpreter"},
    {"_compilation"},
    {"_problem", "_solution", "_messages"},
    {"_steps", "_regularizers", "_spectral_ball"},
    {"_solvers"},
    {"_differentiation", "_nonsmooth"},
    {"_minimize", "_search", "optim"},
    {"_feasibility", "_fitting", "_projection", "scipy", "_scipy", "plot", "__init__"},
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


def test_importing_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax, optax, equinox, lineax; before = dict(jax.config.values); import jaxcon; "
        "assert before == jax.config.values; "
        "assert not {'matplotlib', 'feral', 'scipy.optimize'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    "name", ["accelerated\nState", "accelerated\nPrevious", "adic\n_State"], ids=repr
)
def test_classes_named_in_pickled_solver_states_are_found(name):
    assert "x" in pickle.loads(f"cjaxcon._solvers.{name}\n.".encode())._fields
