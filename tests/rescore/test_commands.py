"""The subcommands and the in-memory interface, on synthetic speech."""

import contextlib
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from random_lattices import all_paths, random_lattice

from bayesctx.cli.main import program
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.evaluate.rule import ScoringRule
from bayesctx.evaluate.scoring import score_files
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.nbest_text import read_kaldi_nbest
from bayesctx.formats.spans import read_ctm
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.lattice import Lattice
from bayesctx.model.context import phone_windows
from bayesctx.rescore.curves import errors_by_depth
from bayesctx.rescore.interpolation import speaker_folds
from bayesctx.rescore.rescorer import Rescorer
from bayesctx.rescore.scores import Scores
from bayesctx.rescore.settings import Settings
from bayesctx.search.segments import Segments

SOFT, WHOLE = "systems/tri+C1L3R3.soft", "systems/lat+C1L3R3.loglinear"
CALLS = [
    *(f"train-component {name} data/train tri tri/components/{name}" for name in ("L3", "R3", "C1")),
    *(f"score-segments C1L3R3 data/dev tri/{kind}_dev tri scores/{kind}" for kind in ("nbest", "lattices")),
    "tune-first-pass data/dev tri/nbest_dev systems/tri",
    "estimate-weights C1L3R3 data/dev scores/nbest systems/tri+C1L3R3",
    "estimate-weights --mbr --decisions loglinear C1L3R3 data/dev scores/lattices systems/lat+C1L3R3",
    "rescore data/dev tri/nbest_dev systems/tri",
    f"rescore data/dev scores/nbest {SOFT} systems/tri+C1L3R3.none systems/tri+C1L3R3.hard",
    f"rescore data/dev scores/lattices {WHOLE}",
]


@contextlib.contextmanager
def inside(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("BAYESCTX_CONFIG", "data/settings.toml")
        patch.setenv("BAYESCTX_NJ", "1")
        patch.delenv("BAYESCTX_TIMING", raising=False)
        yield


@pytest.fixture(scope="module")
def tuned(tiny_work, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rescore")
    shutil.copytree(tiny_work / "tri", folder / "work/tri")
    for name in ("data", "lang", "mono"):
        (folder / "work" / name).symlink_to(tiny_work / name)
    with inside(folder / "work"):
        for call in CALLS:
            program()(call.split(), standalone_mode=False)
    return (folder / "work").rename(folder / "moved")  # all stored paths must be relative


@pytest.fixture
def work(tuned):
    with inside(tuned):
        yield tuned


@pytest.mark.parametrize("system", ["systems/tri", "systems/tri+C1L3R3.none", "systems/tri+C1L3R3.hard", SOFT, WHOLE])
def test_files_memory_and_record_agree(work, system):
    rescorer, lattices = Rescorer.load(work / system), LatticeArchive.open(work / "tri/lattices_dev")
    features, hypotheses = FeatureSet.open("data/dev"), read_transcripts(work / system / "dev/hyp.txt")
    timed = read_ctm(work / system / "dev/words.ctm")
    for key, lattice in lattices:
        found = rescorer.recognise(lattice, features.read(key))
        assert [lattices.words[word] for word in found.words] == list(hypotheses[key])
        assert [span.end for span in timed[key]] == pytest.approx(found.ends / 100)
        assert [span.confidence for span in timed[key]] == pytest.approx(found.confidences, abs=1e-3)
    errors = score_files(work / "data/dev", work / system / "dev/hyp.txt").total.errors
    assert rescorer.settings.record["dev_errors"] == errors


def test_the_record_has_what_the_report_needs(work):
    record, first_pass = Settings.load(work / SOFT).record, Settings.load(work / "systems/tri").record
    assert record["baseline"] == "tri" and record["errors_by_lambda"][0]["lambda"] == 0
    assert record["dev_errors"] <= first_pass["dev_errors"]
    assert record["unseen"]["C1"] == 0 < record["unseen"]["L3"] <= record["unseen"]["any"] < 1
    assert (work / SOFT / record["paths"]["lists"]).resolve() == work / "tri/nbest_dev"


@pytest.mark.parametrize("decision", ["soft", "loglinear"])
@pytest.mark.parametrize("alignment", ["own", "shared"])
def test_zero_weight_gives_the_first_pass_back(work, decision, alignment):
    tuned, features = Rescorer.load(work / SOFT), FeatureSet.open("data/dev")
    silent = replace(tuned.settings.combination, decision=decision, alignment=alignment, weight=0.0, fallback=None)
    settings = replace(tuned.settings, combination=silent, weights=tuned.settings.candidates.first_pass)
    rescorer = Rescorer(settings, tuned.baseline, tuned.components)
    lattices, first = LatticeArchive.open(work / "tri/lattices_dev"), read_transcripts(work / "tri/nbest_dev/hyp.txt")
    for (key, lattice), (_, nbest) in zip(lattices, LatticeArchive.open(work / "tri/nbest_dev"), strict=True):
        assert np.array_equal(rescorer.rescore(lattice, features.read(key)).acoustic, nbest.acoustic)
        assert [lattices.words[word] for word in rescorer.recognise(lattice, features.read(key)).words] == list(
            first[key]
        )
    for each in (rescorer, tuned, Rescorer.load(work / WHOLE)):
        assert len(each.recognise(Lattice.empty(), np.zeros((0, features.dim), np.float32)).words) == 0


@pytest.mark.parametrize("alignment", ["own", "shared"])
@pytest.mark.parametrize("seed", range(4))
def test_lattice_rescoring_equals_rescoring_every_path(work, seed, alignment):
    tuned, features = Rescorer.load(work / WHOLE), FeatureSet.open("data/dev")
    how = replace(tuned.settings.combination, decision="soft", weight=0.4, alignment=alignment, min_count=1)
    candidates, frames = replace(tuned.settings.candidates, pruning=None), features.read(features.ids[seed])
    rescorer = Rescorer(
        replace(tuned.settings, combination=how, candidates=candidates), tuned.baseline, tuned.components
    )
    lattice, expected = random_lattice(seed), []
    for path in all_paths(lattice):
        phones, ends = lattice.phones_on(path)
        segments = Segments(phone_windows(phones), np.append(0, ends[:-1]), ends)
        gain = how.gains(Scores.of(tuned.baseline, tuned.components, frames, segments)).sum()
        expected.append(lattice.acoustic[path].sum() - gain)
    rescored = rescorer.rescore(lattice, frames)
    found = [rescored.acoustic[path].sum() for path in all_paths(rescored)]
    assert sorted(found) == pytest.approx(sorted(expected), abs=0.01)


def test_three_estimates_of_lambda(work, cli):
    for call in (
        "force-align data/dev lang tri ali",
        "estimate-lambda C1L3R3 data/dev ali tri em",
        "cross-validate-lambda --folds 2 C1L3R3 data/train tri cv",
        "estimate-weights --decisions soft-em,soft-cv --em em --cv cv C1L3R3 data/dev scores/nbest systems/tri+C1L3R3",
    ):
        assert cli(*call.split())[0] == 0
    for method in ("em", "cv"):
        settings, stored = (
            Settings.load(work / f"{SOFT}-{method}"),
            json.loads((work / method / "lambda.json").read_text()),
        )
        lambdas, choice = settings.record["lambdas"], settings.combination.choice_name
        assert 0 < settings.combination.weight == lambdas[method] < 1 and set(lambdas) == {"errors", "em", "cv"}
        assert lambdas[method] == pytest.approx(np.mean([fold[choice] for fold in stored["folds"]]), abs=1e-4)
    assert "not the 'em' estimates" in cli(*"estimate-weights --em cv C1L3R3 data/dev scores/nbest x".split())[2]


def test_folds_part_the_speakers(work):
    features = FeatureSet.open("data/train")
    folds = speaker_folds(features, 3)
    assert sorted(sum(folds, [])) == list(features.ids)
    assert [len({features.speakers[key] for key in fold}) for fold in folds] == [2, 2, 2]
    assert all(speaker_folds(features, 9))
    with pytest.raises(InputError, match="do not make 3 folds"):
        speaker_folds(features.subset(features.ids[:2]), 3)


def test_errors_against_depth(work):
    curve = errors_by_depth(work / "data/dev", work / "scores/nbest", work / SOFT)
    first = score_files(work / "data/dev", work / "tri/nbest_dev/hyp.txt").total
    assert curve.errors[0] == curve.oracle[0] == first.errors and curve.words == first.words
    assert curve.errors[-1] == Settings.load(work / SOFT).record["dev_errors"]
    assert (np.diff(curve.oracle) <= 0).all() and (curve.oracle <= curve.errors).all()


def test_lists_as_text(work, cli, tmp_path):
    rows = [line.split("\t") for line in cli("show-nbest", "--count", 3, "tri/nbest_dev", "dev0-00")[1].splitlines()]
    assert rows[0][4].split() == list(read_transcripts(work / "tri/nbest_dev/hyp.txt")["dev0-00"])
    assert rows[0][5].startswith("<sil>:0-") and rows[0][5].endswith(
        f"-{FeatureSet.open('data/dev').frame_counts['dev0-00']}"
    )
    assert cli("show-nbest", "--count", 3, "--kaldi", tmp_path, "tri/lattices_dev")[0] == 0
    for row, each in zip(rows, read_kaldi_nbest(tmp_path)["dev0-00"], strict=True):
        assert [-float(row[2]), -float(row[3])] == pytest.approx([each.acoustic_cost, each.lm_cost], abs=0.01)


@pytest.mark.parametrize(("scores", "system"), [("scores/nbest", SOFT), ("scores/lattices", WHOLE)])
def test_explain_adds_up(work, cli, scores, system):
    status, text, _ = cli("explain", "--every-phone", "data/dev", scores, system, "dev0-01")
    title, total, header, *phones = text.split("\n\n")[1].splitlines()
    assert (
        status == 0
        and "best path" in title
        and "errors: " in title
        and header.split()[4:8] == ["baseline", "L3", "R3", "C1"]
    )
    gains = [float(line.split("%")[0].split()[-2]) for line in phones]
    assert sum(gains) == pytest.approx(float(total.split()[4]), abs=0.05 * len(gains) + 0.05)
    assert len(cli("explain", "data/dev", scores, system, "dev0-01")[1]) <= len(text)


def test_cross_entropy_of_a_ctm(cli, tmp_path):
    (tmp_path / "ref").write_text("u a b\n")
    (tmp_path / "ctm").write_text("u 1 0 1 a 0.8\nu 1 1 1 c 0.2\n")
    assert cli("score-confidence", tmp_path / "ref", tmp_path / "ctm")[1] == "NCE 0.678 [ 1 / 2 words right ]\n"
    for text, message in (("u 1 0 1 a\n", "no confidence"), ("v 1 0 1 a 1\n", "same set")):
        (tmp_path / "ctm").write_text(text)
        assert message in cli("score-confidence", tmp_path / "ref", tmp_path / "ctm")[2]


def test_scores_are_made_once_and_stale_ones_are_refused(work, cli, tmp_path):
    (tmp_path / "left.toml").write_text('[compositions]\nleft = [["L3", 1]]\n')
    assert cli("score-segments", "--nj", 2, "C1L3R3", "data/dev", "tri/nbest_dev", "tri", tmp_path)[0] == 0
    part = "reach2/L3/lattices.1.npz"
    assert (tmp_path / part).read_bytes() == (work / "scores/nbest" / part).read_bytes()
    left = "score-segments", "--config", tmp_path / "left.toml", "left"
    assert cli(*left, "data/dev", "tri/nbest_dev", "tri", tmp_path)[2].count("up to date") == 2
    assert cli(*left, "data/test", "tri/nbest_test", "tri", tmp_path)[0] == 0
    assert "belong to earlier lists" in cli("rescore", "data/test", tmp_path, SOFT)[2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("score-segments control data/dev tri/nbest_dev tri x", "train-component C3 --seed 1"),
        ("score-segments C1L3R3 data/test tri/nbest_dev tri x", "no features for 'dev0-00'"),
        ("estimate-weights C5 data/dev scores/nbest x", "scores of C5 are not all here"),
        ("estimate-weights C1L3R3 data/test scores/nbest x", "has a transcript here"),
        ("estimate-weights --decisions firm C1L3R3 data/dev scores/nbest x", "no decision named 'firm'"),
        ("estimate-weights --decisions soft-cv C1L3R3 data/dev scores/nbest x", "--cv"),
        (f"rescore data/dev scores/lattices {SOFT}", "tuned on N-best lists"),
        (f"rescore data/test scores/nbest {SOFT}", "that was decoded"),
        ("rescore data/dev scores/nbest tri", "no file of rescoring settings"),
        ("show-nbest tri/nbest_dev nobody", "no utterance 'nobody'"),
    ],
)
def test_mistakes_are_named(work, cli, call, message):
    status, _, err = cli(*call.split())
    assert status and message in err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "Upgrade"),
        ('"weights"', '"waits"', "damaged"),
        ('"decision": "soft"', '"decision": "firm"', "damaged"),
        ("}", "", "not a file of"),
    ],
)
def test_damaged_settings_are_refused(work, tmp_path, old, new, message):
    (tmp_path / "settings.json").write_text((work / SOFT / "settings.json").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        Settings.load(tmp_path)


def test_tuning_follows_each_edit_of_the_scoring_rule(work, cli, tmp_path):
    dev, system = shutil.copytree(work / "data/dev", tmp_path / "data/dev"), tmp_path / "tuned"
    word, sizes = next(iter(read_transcripts(dev).values()))[0], set()
    edits = [("scoring.map", ""), ("scoring.map", word), ("scoring.json", '{"version":1,"unit":"char","language":""}')]
    for name, content in edits:
        (dev.parent / name).write_text(content)
        assert cli("tune-first-pass", dev, "tri/nbest_dev", system)[0] == 0
        assert cli("rescore", "data/dev", "tri/nbest_dev", system)[0] == 0
        total = score_files(dev, system / "dev/hyp.txt", rule=ScoringRule.beside(dev)).total
        record = Settings.load(system).record
        assert (record["dev_errors"], record["dev_words"]) == (total.errors, total.words)
        sizes.add(total.words)
    assert len(sizes) == len(edits)
