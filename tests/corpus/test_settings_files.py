import pickle

import pytest

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.lang.lexicon import LexiconOptions


def load(folder, text):
    (folder / "mine.toml").write_text(text, "utf-8")
    return Config.load([folder / "mine.toml"])


def test_a_value_out_of_range_is_named_by_file_and_line(tmp_path):
    config = pickle.loads(pickle.dumps(load(tmp_path, '# mine\n[lexicon]\nstress = "Keep"\n')))
    with pytest.raises(InputError, match="mine.toml:3: the setting 'stress' must be auto, strip or keep"):
        config.build("lexicon", LexiconOptions)
    with pytest.raises(InputError, match="^the setting 'stress'"):  # an option has replaced the file's value
        config.override({"lexicon": {"stress": "none"}}).build("lexicon", LexiconOptions)


def test_an_odd_space_is_named(tmp_path):
    with pytest.raises(InputError, match="mine.toml:2: not valid TOML: column 8 holds U.00A0"):
        load(tmp_path, "[lm]\norder =\u00a04\n")
