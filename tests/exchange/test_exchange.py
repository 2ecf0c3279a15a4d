"""Lists and lattices in and out, and models out."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.exchange.import_nbest import ImportOptions
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.hypotheses import read_hypotheses
from bayesctx.formats.mmf import read_mmf
from bayesctx.formats.nbest_text import ScoredWords, write_kaldi_nbest
from bayesctx.formats.slf import read_slf
from bayesctx.lang.phones import PLACES
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.nbest import chains
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.alignments import AlignmentArchive
from bayesctx.search.segments import score_segments


@pytest.fixture
def run(cli, tiny_work, monkeypatch):
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    monkeypatch.setenv("BAYESCTX_CONFIG", str(tiny_work / "data/settings.toml"))

    def checked(*arguments, status=0):
        found, out, err = cli(*arguments)
        assert found == status, err
        return out + err

    return checked


@pytest.fixture
def bring(run, tiny_work, tmp_path):
    before, after = (tiny_work / "data/dev", tiny_work / "lang"), (tiny_work / "tri", tmp_path / "in")
    return lambda source, *more, status=0: run("import-nbest", *more, *before, source, *after, status=status)


def listed(folder):
    archive = LatticeArchive.open(folder)
    return {
        key: [
            ScoredWords(
                tuple(archive.words[word] for word in lattice.words_on(arcs)),
                lattice.acoustic[arcs].sum(dtype=float),
                (lattice.lm + lattice.lexical)[arcs].sum(dtype=float),
            )
            for arcs in chains(lattice)
        ]
        for key, lattice in archive
    }


def test_kaldi_lists_keep_their_scores_and_zero_weight_gives_their_first_pass(run, bring, tiny_work, tmp_path):
    random, data = np.random.default_rng(0), tiny_work / "data/dev"
    lists = {
        key: [ScoredWords(words, *random.integers(1, 900, 2)) for words in (said, ("kus", *said[1:], "a"), ())]
        for key, said in read_transcripts(data).items()
    }
    write_kaldi_nbest(tmp_path / "their lists", lists | {"stranger": [ScoredWords(("a",), 1, 1)]})
    assert "left out: stranger" in bring(tmp_path / "their lists", "--lm-weight", 2)
    for key, each in listed(tmp_path / "in").items():
        assert [one.words for one in each] == [one.words for one in lists[key]]
        costs = [[(one.acoustic_cost, one.lm_cost) for one in own] for own in (each, lists[key])]
        assert np.allclose(*costs, atol=0.01)
    first = {key: min(each, key=lambda one: one.acoustic_cost + 2 * one.lm_cost).words for key, each in lists.items()}
    assert read_transcripts(tmp_path / "in/hyp.txt") == first

    for name in ("C1", "L3", "R3"):
        run("train-component", name, tiny_work / "data/train", tiny_work / "tri", tmp_path / name)
    run("score-segments", "--components", tmp_path, "C1L3R3", data, tmp_path / "in", tiny_work / "tri", tmp_path / "s")
    fixed = "[tuning]\nlm_weight_range = [1.0, 1.0]\n"
    (tmp_path / "zero.toml").write_text(fixed + "word_penalty_range = [0.0, 0.0]\nown_shares = [0.0]\n")
    for name, config in (("zero", ("--config", tmp_path / "zero.toml")), ("tuned", ())):
        run("estimate-weights", *config, "--decisions", "soft", "C1L3R3", data, tmp_path / "s", tmp_path / name)
        run("rescore", data, tmp_path / "s", tmp_path / f"{name}.soft")
    assert read_transcripts(tmp_path / "zero.soft/dev/hyp.txt") == first
    assert read_transcripts(tmp_path / "tuned.soft/dev/hyp.txt") == read_transcripts(data)  # their scores are noise


def test_lattices_go_out_as_slf_and_come_back_as_the_same_lists(run, bring, tiny_work, tmp_path):
    run("export-lattices", tiny_work / "data/dev", tiny_work / "tri/lattices_dev", tmp_path / "slf")
    bring(tmp_path / "slf", "--count", 5)
    weights = LatticeArchive.open(tiny_work / "tri/nbest_dev").weights
    assert LatticeArchive.open(tmp_path / "in").weights == weights
    ours = listed(tiny_work / "tri/nbest_dev")
    for key, each in listed(tmp_path / "in").items():
        assert [one.words for one in each] == [one.words for one in ours[key][:5]]
        totals = [[one.acoustic_cost + weights.lm_weight * one.lm_cost for one in own] for own in (each, ours[key][:5])]
        assert np.allclose(*totals, atol=0.05)
    lattice = read_slf(tmp_path / "slf/dev0-00.lat")
    for link in lattice.links:
        seconds = sum(float(phone.split(",")[1]) for phone in (link.alignment or "").split(":") if phone)
        assert seconds == pytest.approx(lattice.times[link.target] - lattice.times[link.source])


def test_plain_lists_are_scored_by_our_models(run, bring, tiny_work, tmp_path):
    said = read_transcripts(tiny_work / "data/dev")
    lines = [f"dev0-00-2 sil {' '.join(said['dev0-00'])}", "dev0-00-10", "dev0-00-1 sam(2) zebra"]
    lines += ["dev0-01 a", "dev0-01" + " musik" * 99, "dev0-02" + " musik" * 99]
    (tmp_path / "list").write_text("\n".join(lines))
    assert "--lm" in bring(tmp_path / "list", status=1)
    said_so = bring(tmp_path / "list", "--lm", tiny_work / "lm")
    for message in ("as noise: zebra", "left out: dev0-01", "be rescored: dev0-02", "no hypotheses of 17 utterances"):
        assert message in said_so
    assert [one.words for one in listed(tmp_path / "in")["dev0-00"]] == [("sam", "zebra"), said["dev0-00"], ()]
    assert read_transcripts(tmp_path / "in/hyp.txt")["dev0-00"] == said["dev0-00"]
    shutil.copytree(tiny_work / "tri", tmp_path / "C3", ignore=lambda _, names: set(names) - {"model.npz"})
    data = tiny_work / "data/dev"
    run(
        "score-segments",
        "--components",
        tmp_path,
        "C3",
        data,
        tmp_path / "in",
        tmp_path / "C3",
        tmp_path / "s",
    )
    run("estimate-weights", "--decisions", "soft", "C3", data, tmp_path / "s", tmp_path / "x")
    run("rescore", data, tmp_path / "s", tmp_path / "x.soft")
    assert read_transcripts(tmp_path / "x.soft/dev/hyp.txt")["dev0-02"] == ("musik",) * 99


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("0 9 <s> -1\n9 20 a -2\n///\n0 20 us -4", [ScoredWords(("a",), 3, 0), ScoredWords(("us",), 4, 0)]),
        ("0 9 u -1 us -5\n9 20 s -2\n///\n0 20 a -4 a", [ScoredWords(("us",), 8, 0), ScoredWords(("a",), 4, 0)]),
        ("a\nus\n///", [ScoredWords(("a", "us")), ScoredWords(())]),
    ],
)
def test_hvite_lists(tmp_path, labels, expected):
    (tmp_path / "a").write_text(f'#!MLF!#\n"*/u.rec"\n{labels}\n.\n')
    assert read_hypotheses(tmp_path / "a", ["u"], 5).lists == {"u": expected}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a", "nobody a", "none of its ids (nobody)"),
        ("a", "", "it has none"),
        ("a", "dev0-00-1 17 4", "words.txt"),
        ("a", "dev0-00" + " musik" * 99, "no hypothesis fits"),
        ("a", '#!MLF!#\n"dev0-00.rec"\n0 1 s2 -1 a -1\n.', "no words"),
        ("a.lat", "start=0 end=1 N=2 L=0\nI=0\nI=1", "no path"),
        ("folder/a", "", "neither"),
    ],
)
def test_refusals(bring, tiny_work, tmp_path, name, text, message):
    (tmp_path / "folder").mkdir()
    (tmp_path / name).write_text(text)
    assert message in bring(tmp_path / name.split("/")[0], "--lm", tiny_work / "lm", status=1)


def test_a_wild_word_penalty_is_refused_by_its_own_name():
    with pytest.raises(InputError, match=r"word.penalty"):
        ImportOptions(count=10, their_scores=True, lm_weight=10.0, word_penalty=1e9)


def test_real_lists_of_other_decoders(shared):
    for name in ("recout.mlf", "words_on_links.slf", "words_on_nodes.slf"):
        found = read_hypotheses(shared / "formats/htk" / name, (), 10)
        assert found.weights
        scale, penalty = found.weights
        for each in found.lists.values():
            totals = [one.acoustic_cost + scale * (one.lm_cost + penalty * len(one.words)) for one in each]
            assert np.all(np.diff(totals) > -1e-6) and len({one.words for one in each}) == len(each) > 0


def test_sclite_counts_the_errors_that_we_do(run, tiny_work, tmp_path):
    said = read_transcripts(tiny_work / "data/dev")
    (tmp_path / "hyp").write_text("".join(f"{key} zebra {' '.join(words[1:-1])}\n" for key, words in said.items()))
    run("export-trn", tiny_work / "data/dev", tmp_path / "ref.trn")
    run("export-trn", tmp_path / "hyp", tmp_path / "hyp.trn")
    assert "input itself" in run("export-trn", tmp_path / "hyp", tmp_path / "hyp", status=1)
    if not shutil.which("sctk"):
        pytest.skip("needs sctk")
    command = "sctk sclite -r ref.trn trn -h hyp.trn trn -i rm -o rsum stdout".split()
    report = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    row = next(line for line in report.splitlines() if "Sum" in line).replace("|", " ").split()
    assert f"[ {row[7]} / {row[2]}," in run("score", tiny_work / "data/dev/text", tmp_path / "hyp")


@pytest.mark.parametrize("name", ["mono", "tri"])
def test_the_htk_model_gives_our_likelihoods(run, tiny_work, tmp_path, name):
    run("export-model", tiny_work / "lang", tiny_work / name, tmp_path)
    mmf, model = read_mmf(tmp_path / "hmmdefs"), AcousticModel.load(tiny_work / name)
    tied = {line.split()[0]: line.split()[-1] for line in (tmp_path / "tiedlist").read_text().splitlines()}
    assert set(tied.values()) == set(mmf.models) and mmf.kind == "MFCC_E_N_D_Z"
    entries = [line.split() for line in (tmp_path / "dict").read_text().splitlines()]
    assert {phone for entry in entries for phone in entry[2:]} == {key.split("-")[-1].split("+")[0] for key in tied}
    has_places = any("_" in key for key in tied)

    def spell(phone):
        return model.phones[phone // PLACES].strip("<>") + f"_{'SBIE'[phone % PLACES]}" * int(has_places and phone > 4)

    speech = AlignmentArchive.open(tiny_work / name).chunks(FeatureSet.open(tiny_work / "data/train"))[0].load()
    ours, total = score_segments(model, speech.frames, speech.segments, speech.durations), 0.0
    for window, start, durations in zip(speech.segments.windows, speech.segments.starts, speech.durations, strict=True):
        left, centre, right = map(spell, window[2:5])
        hmm = mmf.models[tied[centre if centre in tied else f"{left}-{centre}+{right}"]]
        moves = mmf.transitions[hmm.transitions]
        for at, frames in enumerate(np.split(speech.frames[start : start + sum(durations)], np.cumsum(durations)[:-1])):
            state = mmf.states[hmm.states[at]]
            each = norm.logpdf(frames[:, None], state.means, np.sqrt(state.variances)).sum(axis=2)
            total += logsumexp(each, axis=1, b=state.weights).sum()
            total += (len(frames) - 1) * np.log(moves[at + 1, at + 1]) + np.log(moves[at + 1, at + 2])
    assert total == pytest.approx(ours.frame_scores.sum(dtype=float) - ours.transition_costs.sum(), rel=1e-5)


def test_a_wide_model_is_not_exported(run, tiny_work, tmp_path):
    run("train-component", "L3", tiny_work / "data/train", tiny_work / "tri", tmp_path / "L3")
    assert "one phone on each side" in run("export-model", tiny_work / "lang", tmp_path / "L3", tmp_path, status=1)


def test_an_8_khz_file_is_refused_by_a_16_khz_model(run, tiny_work, tmp_path):
    model = AcousticModel.load(tiny_work / "tri")
    replace(model, features=model.features | {"rate": 16000}).save(tmp_path / "model.npz")
    message = run("force-align", tiny_work / "data/dev", tiny_work / "lang", tmp_path, tmp_path / "out", status=1)
    assert "8000 Hz" in message and "16000 Hz" in message and "restore" in message
