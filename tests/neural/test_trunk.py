from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_networks import DIM, random_network

from bayesctx.errors import InputError
from bayesctx.features.speech import Frames, Speech
from bayesctx.neural.trunk import TRUNK_FILE, Trunk


@given(st.integers(1, 400), st.integers(4, 90), st.sampled_from([(1, 1), (3, 1), (4, 1), (4, 2)]))
def test_a_long_recording_in_pieces_scores_as_it_does_whole(length, longest, shape):
    (step, repeats), statics = shape, np.random.default_rng(length).normal(size=(length, DIM)).astype(np.float32)
    network = random_network(inputs={"kind": "external", "dim": DIM, "frames_per_vector": repeats}, step=step, taps=5)
    speech, trunk, states = (
        Speech("a", 0.0, statics, statics[:, 0], np.zeros(length, bool), 0.01),
        network.trunk,
        np.arange(4),
    )
    frames = Frames.normalised(speech, np.zeros(DIM, np.float32)).through(trunk.apply, trunk.margin, trunk.step)
    pieces = [network.states.score(frames.between(*piece), states) for piece in speech.pieces(longest)]
    assert np.hstack(pieces) == pytest.approx(network.states.score(trunk.apply(statics), states), abs=1e-3)


def test_a_saved_trunk_keeps_its_identity_and_a_damaged_one_is_named(tmp_path):
    trunk = random_network().trunk
    trunk.save(tmp_path / TRUNK_FILE)
    assert Trunk.load(tmp_path).settings == trunk.settings != random_network(seed=1).trunk.settings
    for change in ({"step": 0}, {"step": 10**11}, {"last_bias": trunk.last_bias[1:]}, {"scale": trunk.scale * np.nan}):
        replace(trunk, **change).save(tmp_path / TRUNK_FILE)
        with pytest.raises(InputError, match=TRUNK_FILE):
            Trunk.load(tmp_path)
