"""A user's settings win over a finished system's own, or are refused by name."""

import numpy as np
import pytest
import soundfile
from tiny import RATE, speak

from bayesctx import InputError, System

SAID = "musik mask ski us"


def test_a_config_file_reaches_the_search(final, tmp_path, cli):
    soundfile.write(audio := tmp_path / "a.wav", speak(SAID.split(), np.random.default_rng(3)), RATE)
    (config := tmp_path / "mine.toml").write_text("[decode]\nlm_weight = 100.0\nbeam = 0.01\n")
    assert cli("transcribe", final, audio)[1] == f"a {SAID}\n" != cli("transcribe", "--config", config, final, audio)[1]
    config.write_text("[decode]\nbeam = -1.0\n")
    assert f"{config}:2: the setting 'beam'" in cli("transcribe", "--config", config, final, audio)[2]


def test_only_what_the_user_gave_changes(tuned_work):
    parts = System.load(tuned_work / "made/mmi", {"decode": {"max_active": 77}, "adapt": {"beam": 5.0}})._parts
    assert (parts.decode.max_active, parts.decode.lm_weight, parts.decode.beam) == (77, 9, 17)
    assert (parts.adaptation.adapt.beam, parts.adaptation.adapt.updates) == (5, 2)


def test_a_setting_that_is_built_into_the_graph_is_refused(final):
    with pytest.raises(InputError, match="graph.max_ngrams is built into"):
        System.load(final, {"graph": {"max_ngrams": 5}})
