"""States that the first release pickled, with the paths by which Orbax names their arrays.

Never write the file again.
"""

import pickle
from pathlib import Path

import jax

from jaxcon import optim
from tests.optim.optimizers import OPTIMIZERS, start

SAVED = Path(__file__).parent.parent / "saved" / "first_release.pickle"


def test_pickles_load_and_fields_keep_their_names(float32):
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
