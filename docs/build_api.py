"""Write docs/api.md from the public signatures and docstrings."""

import inspect
from pathlib import Path
from typing import Any

import jaxcon
from jaxcon._problem.solution import Fit, History, Multipliers
from jaxcon._problem.sparsity import Structure
from jaxcon._solvers.driver import SolverState
from jaxcon._solvers.solver import Solver
from jaxcon.optim._minibatch.examples import Examples
from jaxcon.optim._report import MinibatchDiagnostics
from jaxcon.optim._state import Diagnostics

PAGE = Path(__file__).with_name("api.md")
_RETURNED = (
    jaxcon.Solution,
    jaxcon.Status,
    jaxcon.SolveError,
    Fit,
    Multipliers,
    History,
    SolverState,
    Structure,
    Diagnostics,
    MinibatchDiagnostics,
    Examples,
)
_FOR_NEW_SOLVERS = (jaxcon.AbstractSolver, jaxcon.VectorProblem)


def _entry(name: str, thing: Any) -> str:
    call = ""
    if thing not in _RETURNED + _FOR_NEW_SOLVERS:
        signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
        parameters = [
            p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
        ]
        call = f"{name}{inspect.Signature(parameters)}\n\n"
    return f"### {name}\n\n```text\n{call}{inspect.getdoc(thing)}\n```\n"


def render() -> str:
    parts = ["# API reference\n\nWritten by `python docs/build_api.py` from the docstrings.\n"]
    for module in (jaxcon, jaxcon.optim, jaxcon.steps, jaxcon.papers, jaxcon.scipy, jaxcon.plot):
        parts.append(f"## {module.__name__}\n")
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            if not inspect.ismodule(thing := getattr(module, name)):
                parts.append(_entry(name, thing))
                if hasattr(thing, "paper"):
                    parts.append(_entry(f"{name}.paper", thing.paper))
                for method, code in vars(thing).items() if thing in _FOR_NEW_SOLVERS else ():
                    if method[0] != "_" and callable(code):
                        parts.append(_entry(f"{name}.{method}", inspect.unwrap(code)))
    parts.append("## Methods of every solver\n")
    for name in ("init", "step", "current", "solution", "structure"):
        parts.append(_entry(f"solver.{name}", inspect.unwrap(vars(Solver)[name])))
    parts.append("## Returned types\n")
    parts.append(_entry("solution.shifted", vars(jaxcon.Solution)["shifted"]))
    parts += [_entry(kind.__name__, kind) for kind in _RETURNED[3:]]
    parts.append(_entry("diagnostics.as_dict", Diagnostics.as_dict))
    parts.append(_entry("examples.hardest", Examples.hardest))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
