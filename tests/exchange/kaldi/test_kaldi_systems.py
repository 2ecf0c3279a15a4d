"""An imported system is an ordinary one."""

import json

import kaldi_models as km
import numpy as np
import pytest
import soundfile
import tiny
from recipe_runs import rates, recipe, recipe_in_this_process

from bayesctx import System
from bayesctx.cli.main import program
from bayesctx.corpus.datadir import DataDir
from bayesctx.evaluate.wer import count_errors
from bayesctx.features.kaldi import KaldiFrontEnd, KaldiOptions
from bayesctx.formats.spans import read_ctm
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import PLACES
from bayesctx.search.alignments import AlignmentArchive, read_alignments

CONF = "--sample-frequency=8000\n--use-energy=false\n--num-ceps=8\n"


def run(*calls):
    for call in calls:
        assert not program()(call.split(), standalone_mode=False)


@pytest.fixture(scope="module")
def pdfs(tiny_work):
    """One Gaussian for each state of `km.model_files`, from the tiny work folder's alignments and Kaldi's features."""
    front_end = KaldiFrontEnd(KaldiOptions(rate=8000, use_energy=False, cepstra=8))
    utterances = DataDir.load(tiny_work / "data/train").utterances
    frames, states = [], []
    for part in AlignmentArchive.open(tiny_work / "mono").parts:
        for key, found in read_alignments(part).items():
            statics = front_end.analyse([soundfile.read(utterances[key].audio, dtype="int16")[0]], 0).statics
            frames.append(front_end.features(statics - statics.mean(axis=0)))
            own = (3 * (found.phones // PLACES)[:, None] + np.arange(3)).ravel()
            states.append(np.repeat(own, found.durations.ravel())[: len(statics)])
    frames, states = np.concatenate(frames), np.concatenate(states)
    groups = [frames[states < 3]] * 5 + [frames] * 5 + [frames[states == at] for at in range(6, states.max() + 1)]
    return [(np.ones(1), each.mean(axis=0)[None], each.var(axis=0)[None]) for each in groups]


@pytest.fixture
def work(tiny_work, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESCTX_CONFIG", str(tiny_work / "data/settings.toml"))
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    for name in ("data", "lm"):
        (tmp_path / name).symlink_to(tiny_work / name)
    return tmp_path


def import_tiny(work, pdfs, kind):
    if kind == "mfa":
        files = km.model_files(tiny.PHONES, pdfs, topology=km.WITH_SKIPS)
        features = {"sample_frequency": 8000, "high_frequency": 4000, "num_coefficients": 8, "snip_edges": False}
        files |= {"meta.json": json.dumps({"features": features}), "final.alimdl": files["final.mdl"]}
    else:
        files = km.model_files(tiny.PHONES, pdfs, placed=True) | {"mfcc.conf": CONF}
    km.written(work / "source", files)
    run("import-system --lexicon data/lexicon.txt --arpa lm source imported")


@pytest.mark.parametrize("kind", ["kaldi", "mfa"])
def test_it_transcribes_and_aligns(work, pdfs, kind):
    import_tiny(work, pdfs, kind)
    system, own = System.load("imported"), list(DataDir.load(work / "data/dev").utterances.values())[:10]
    heard = system.transcribe_speaker([each.audio for each in own])
    errors = sum(count_errors(each.words, found.text.split()) for each, found in zip(own, heard, strict=True))
    assert errors.errors < errors.words / 3  # The toy model's skips are untrained, and cost it errors.
    aligned = system.align_speaker([each.audio for each in own], [each.words for each in own])
    assert [[word.text for word in each.words] for each in aligned] == [list(each.words) for each in own]


@pytest.mark.slow
def test_its_alignments_train_components_that_rescore_it_in_a_finished_system(work, pdfs):
    import_tiny(work, pdfs, "mfa")
    run(
        *(f"system-features imported data/{name} feats/{name}" for name in ("train", "dev")),
        "force-align feats/train imported/lang imported/model base",
        *(f"train-component {name} feats/train base base/components/{name}" for name in ("C1", "L3", "R3")),
        "make-graph imported/lang lm imported/model base/graph",
        "decode --lm-weight 12 feats/dev base/graph imported/model base/lattices",
        "score-segments --components base/components C1L3R3 feats/dev base/lattices imported/model base/scores",
        "estimate-weights --decisions soft C1L3R3 data/dev base/scores systems/wide",
        "rescore feats/dev base/scores systems/wide.soft",
        "make-system --system wide.soft . final",
    )
    own = list(DataDir.load(work / "data/dev").utterances.values())[:10]
    heard = System.load("final").transcribe_speaker([each.audio for each in own])
    rescored = (work / "systems/wide.soft/dev/hyp.txt").read_text().splitlines()[:10]
    assert [f"{each.name} {each.text}" for each in heard] == rescored


@pytest.mark.slow
@pytest.mark.parametrize("name", ["align", "custom"])
def test_its_alignments_and_its_lexicon_start_a_recipe(work, pdfs, tiny_work, name):
    import_tiny(work, pdfs, "mfa")
    corpus = tiny_work / ("data/train" if name == "align" else "data")
    options = "--corpus", corpus, "--config", tiny_work / "data/settings.toml", "--work", work / "new"
    recipe_in_this_process(name, "--from", work / "imported", *options)
    timing = (work / "new/timing.tsv").read_text()
    assert "import-alignments" in timing and "train-mono" not in timing
    assert Lang.load(work / "new/final/lang").phones == Lang.load(work / "imported/lang").phones
    if name == "custom":
        assert rates(work / "new")["tri", "test"] < 25
    else:
        assert len(read_ctm(work / "new/aligned/words.ctm")) == 120


def test_a_recipe_refuses_to_start_from_what_is_no_system(tmp_path):
    done = recipe("align", "--corpus", tmp_path / "a", "--work", tmp_path / "b", "--from", tmp_path, check=False)
    assert done.returncode == 1 and "is not a finished system" in done.stderr


@pytest.mark.parametrize(
    "name, lexicon",
    [
        ("mono_model", "she 0.99 0.1 1.0 1.0 sh iy\nhad 1.0 0.04 1.2 0.9 hh ae d\nsuit s uw t"),
        ("acoustic_g2p_output_model", "she 0.99 0.1 1.0 1.0 ʃ iː\nhad 1.0 0.04 1.2 0.9 h æ d\nsuit s ʉː t"),
    ],
)
def test_mfas_own_samples_import_and_align(shared, tmp_path, name, lexicon):
    (tmp_path / "lexicon.txt").write_text(lexicon, encoding="utf-8")
    run(f"import-system --lexicon {tmp_path}/lexicon.txt {shared}/formats/mfa/{name}.zip {tmp_path}/system")
    pauses = {entry.word: entry.pause_probability for entry in Lang.load(tmp_path / "system/lang").entries()}
    assert [pauses[word] for word in ("she", "had", "suit")] == pytest.approx([0.1, 0.04, 0.5])
    text = next(
        path for path in sorted(shared.glob("data/boundaries/timit-sample/audio/*/*.txt")) if "suit" in path.read_text()
    )
    system = System.load(tmp_path / "system", {"guessing": {"guess": False}, "matching": {"strict": True}})
    assert [
        word.text for word in system.align(text.with_suffix(".flac"), text.read_text()).words
    ] == text.read_text().split()
