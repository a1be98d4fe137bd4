"""States that the releases stored. Never write those files again."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import orbax.checkpoint as orbax

from jaxcon import optim
from tests.optim.optimizers import OPTIMIZERS, start
from tests.problems import close
from tests.solvers.saved_solvers import ANSWERS, NOISY, SOLVES

SAVED = Path(__file__).parent.parent / "saved" / "first_release.pickle"
SECOND = SAVED.parent / "second_release"
THIRD = SAVED.parent / "third_release"


def test_pickles_load_and_fields_keep_their_names(float32):
    """Those of the first release, each with the paths by which Orbax names its arrays."""
    states = pickle.loads(SAVED.read_bytes())
    assert len(states) == 13
    for name, (state, paths) in states.items():
        assert [jax.tree_util.keystr(p) for p, _ in jax.tree.leaves_with_path(state)] == paths, name
        if name.startswith("optim_"):
            blank = jax.eval_shape(OPTIMIZERS[name.removeprefix("optim_")]().init, start())
            if "stochastic" in name:
                fresh = OPTIMIZERS["constrain_stochastic"]().init(start())
                state = optim.migrate(lambda _, state=state: state, (start(), fresh), start())
            assert jax.tree.structure(state[1]) == jax.tree.structure(blank), name


def test_the_solver_states_of_the_second_release_open_and_resume():
    def not_empty(tree):  # Orbax stores no empty array.
        return jax.tree.map(lambda leaf: leaf if leaf.size else None, tree)

    like = {name: solver.init(problem) for name, (solver, problem) in SOLVES.items()}
    states = pickle.loads((SECOND / "solvers.pickle").read_bytes())
    with orbax.StandardCheckpointer() as checkpointer:
        by_orbax = checkpointer.restore(SECOND / "solvers_orbax", not_empty(like))
    jax.tree.map(np.testing.assert_array_equal, by_orbax, not_empty(states))
    by_equinox = eqx.tree_deserialise_leaves(SECOND / "solvers.eqx", like)
    jax.tree.map(np.testing.assert_array_equal, by_equinox, states)
    for name, (solver, problem) in SOLVES.items():
        state = states[name]
        assert state.steps == 3 and not state.done
        while not state.done:
            state = solver.step(problem, state)
        found = solver.solution(problem, state)
        assert found.success, name
        close(found.x, ANSWERS.get(name, np.array([2, 1, 2]) / 3), atol=1e-4)


def test_the_solvers_of_the_third_release_open_with_their_states_and_resume():
    """Its pickles of the papers' methods have none of their constants."""
    solves, stored = SOLVES | NOISY, pickle.loads((THIRD / "solvers.pickle").read_bytes())
    like = {name: (solver, solver.init(problem)) for name, (solver, problem) in solves.items()}
    by_equinox = eqx.tree_deserialise_leaves(THIRD / "solvers.eqx", like)
    for name, (solver, state) in stored.items():
        problem = solves[name][1]
        assert solver == solves[name][0] and state.steps == 3
        jax.tree.map(np.testing.assert_array_equal, by_equinox[name][1], state)
        while not state.done:
            state = solver.step(problem, state)
        found = solver.solution(problem, state)
        assert found.success, name
        expected = ANSWERS.get(name, np.array([2, 1, 2]) / 3)
        close(found.x, expected, atol=3e-3 if name in NOISY else 1e-4)
