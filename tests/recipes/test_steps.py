"""The subcommands that recipes ask between their stages."""

from dataclasses import replace

import pytest
import tiny

from bayesctx.config import Config
from bayesctx.lattice.lattice import Weights
from bayesctx.rescore.settings import Settings


def test_describe_data(tiny_work, cli):
    data = tiny_work / "data/train"
    frames = sum(map(int, (data / "utt2num_frames").read_text().split()[1::2]))
    answers = [cli("describe-data", what, data)[1] for what in ("frames", "vocabulary", "features")]
    assert answers == [f"{frames}\n", f"{len(tiny.WORDS)}\n", "mfcc\n"]


def test_unseen_sentences(tmp_path, cli):
    for name, text in {"train": "a x y\nb z\nc x\nd x\ne w\n", "dev": "f x\ty\n", "test": "g w\n"}.items():
        (tmp_path / name).write_text(text)
    assert cli("unseen-sentences", *(tmp_path / name for name in ("train", "dev", "test")))[1] == "z\nx\nx\n"


@pytest.mark.parametrize(("tuned", "own", "projected"), [(9.3, 9, 19), (4.0, 7, 13)])
def test_the_search_weight_is_the_tuned_one_unless_that_is_lower(tiny_work, tmp_path, cli, tuned, own, projected):
    assert cli("tune-first-pass", "--nj", 1, tiny_work / "data/dev", tiny_work / "tri/nbest_dev", tmp_path)[0] == 0
    replace(Settings.load(tmp_path), weights=Weights(tuned, 0.0)).save(tmp_path / "settings.json")  # searched at 6.5
    assert cli("search-settings", tmp_path)[0] == 0
    plain, adapted = (Config.load([tmp_path / name]) for name in ("search.toml", "adapted_search.toml"))
    assert plain["decode"]["lm_weight"] == own
    assert plain["adapt"]["lm_weight"] == adapted["decode"]["lm_weight"] == projected
