"""Under a grammar, whatever is heard comes out as one of its sentences, or as nothing."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from tiny import RATE, WORDS, speak

from bayesctx import System
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.rescore.settings import Settings
from bayesctx.search import decode
from bayesctx.system import listener

ANY = f"({' | '.join(WORDS)})"
# No word is in the same place in two phrases, so a mixture of them is no sentence.
PHRASES = [" ".join(np.roll(WORDS, shift)[:3]) for shift in range(len(WORDS))]


@pytest.fixture
def under(tuned_work, tmp_path, cli):
    """Gives the system that rescores and takes the words of least risk, under the grammar with this text."""

    def update(text, *options, settings=None):
        (tmp_path / "grammar").write_text(text)
        source = tuned_work / "made/tri+C1L3R3.none"
        status, _, err = cli("update-system", "--grammar", tmp_path / "grammar", *options, source, tmp_path / "out")
        assert status == 0, err
        return System.load(tmp_path / "out", settings)

    return update


def saying(words, seed=3):
    return speak(words.split(), np.random.default_rng(seed)), RATE


def test_the_stages_give_only_sentences_even_with_minimum_bayes_risk(tuned_work, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    data, model = tuned_work / "data/dev", tuned_work / "tri"
    (tmp_path / "phrases").write_text("\n".join(PHRASES))
    assert cli("make-graph", "--grammar", "phrases", tuned_work / "lang", model, "graph")[0] == 0
    assert cli("decode", "--beam", 300, "--lattice-beam", 300, data, "graph", model, "lattices")[0] == 0
    assert cli("make-nbest", "lattices", "nbest")[0] == 0
    tuned = Settings.load(tuned_work / "systems/tri")
    for lists, count in {"lattices": 0, "nbest": 100}.items():
        # Posteriors as flat as these make the words of least risk a mixture of the phrases.
        flat = replace(tuned, mbr=True, posterior_scale=1e-3, candidates=replace(tuned.candidates, nbest=count))
        (system := tmp_path / f"from-{lists}").mkdir()
        flat.save(system / "settings.json")
        assert cli("rescore", data, lists, system)[0] == 0
        heard = {" ".join(words) for words in read_transcripts(system / "dev/hyp.txt").values()}
        assert len(heard) > 3 and heard <= {"", *PHRASES}


def test_a_system_hears_phrases_as_they_are_and_other_speech_as_one_of_them(under, tmp_path, tuned_work):
    wide = {"decode": {"beam": 300.0, "lattice_beam": 300.0}, "segments": {"rescore_beam": 300.0}}
    system = under("\n".join(PHRASES), settings=wide)
    assert [system.transcribe(saying(phrase)).text for phrase in PHRASES[:3]] == PHRASES[:3]
    listed = [each.text for each in system.nbest(saying("ski us kim"))]
    assert len(listed) > 1 and set(listed) <= {"", *PHRASES}
    ranked = system.rescore(saying("ski us"), ["ski us", "Sam, ski, us!"])
    assert ranked[0].text == "Sam, ski, us!" and ranked[0].cost < ranked[1].cost == np.inf
    replace(Settings.load(system.folder), posterior_scale=1e-3).save(system.folder / "settings.json")
    system = System.load(system.folder, wide)
    recordings = sorted((tuned_work / "data/dev").glob("*.wav"))[:8]
    assert {each.text for each in system.transcribe_speaker(recordings)} <= {"", *PHRASES}


def test_noise_alone_gives_nothing(under):
    noise = np.random.default_rng(0).normal(0, 0.02, RATE), RATE
    assert under("\n".join(PHRASES)).transcribe(noise).text == ""


def test_a_search_whose_best_paths_cannot_end_is_widened(under, monkeypatch):
    system = under(f"public <s> = {ANY}+ kim ski;", settings={"decode": {"beam": 40.0}})
    assert system.transcribe(saying("musik mask musik aim")).text.endswith("kim ski")
    monkeypatch.setattr(decode, "_GRAMMAR_WIDENING", 1)
    assert system.with_settings({}).transcribe(saying("musik mask musik aim")).text == ""
    assert under(f"public <s> = {'musik ' * 30};").transcribe(saying("a")).text == ""  # It has too few frames.


def test_words_in_digital_silence_are_not_dropped_from_a_sentence(under):
    samples = np.concatenate([saying("musik mask")[0], np.zeros(2 * RATE), saying("kimi ask")[0]])
    sentence = "musik mask us kimi ask"
    assert under(sentence).transcribe((samples, RATE)).text == sentence


@pytest.mark.parametrize("piece_seconds", [300.0, 2.0])
def test_a_long_recording_is_one_sentence_however_it_is_cut(under, monkeypatch, piece_seconds):
    monkeypatch.setattr(listener, "GRAMMAR_PIECE_SECONDS", piece_seconds)
    parts = ["kus musik", *["mask ski", "musik aim"] * 4, "kimi"]
    audio = np.concatenate([saying(part, seed)[0] for seed, part in enumerate(parts)]), RATE
    short_pieces = {"listening": {"piece_seconds": 2.0}}
    system = under("public <s> = kus musik (mask ski | musik aim)+ kimi;", settings=short_pieces)
    assert system.transcribe(audio).text == " ".join(parts)
    system = under(f"public <s> = ({ANY} {ANY} {ANY} {ANY})+;", settings=short_pieces)
    assert len(system.transcribe(audio).words) in (16, 20)
    system = under(f"public <s> = kus musik [{ANY}+ {'kimi ' * 60}];", settings=short_pieces)
    assert system.transcribe(audio).text in ("kus musik", "")


def test_a_grammar_s_words_get_pronunciations_or_are_named_by_line(final, tmp_path, cli):
    (grammar := tmp_path / "names.txt").write_text("kim\nsamu\n")
    status, _, err = cli("update-system", "--no-guess", "--grammar", grammar, final, tmp_path / "out")
    assert status == 1 and f"{grammar}:2: 'samu' has no pronunciation" in err and not (tmp_path / "out/graph").exists()
    status, _, err = cli("update-system", "--grammar", grammar, final, tmp_path / "out")
    assert status == 0 and f"samu ({grammar}:2)" in err and "were guessed" in err
    (tmp_path / "lexicon").write_text("samu m u s i k\nother a s\n")
    assert cli("update-system", "--lexicon", tmp_path / "lexicon", tmp_path / "out", tmp_path / "more")[0] == 0
    assert System.load(tmp_path / "more").transcribe(saying("musik")).text == "samu"
    status, _, err = cli("update-system", "--words", grammar, tmp_path / "out", tmp_path / "more")
    assert status == 1 and "only the sentences of its grammar" in err


def test_an_adapted_system_takes_a_grammar_and_then_an_ngram_model_again(tuned_work, tmp_path, cli):
    source, main, imported = tuned_work / "made/mmi", tmp_path / "main.gram", tmp_path / "words.gram"
    soundfile.write(audio := tmp_path / "a.wav", *saying("musik mask"))
    main.write_text("import <words.*>; public <one> = kim; public <two> = musik <word>;")
    for word in ("mask", "ask"):  # A change in an imported file is a reason to run again.
        imported.write_text(f"public <word> = {word};")
        assert cli("update-system", "--grammar", main, "--rule", "two", source, tmp_path / "out")[0] == 0
        assert cli("transcribe", "--nj", 1, tmp_path / "out", audio)[1] == f"a musik {word}\n"
    assert cli("update-system", "--lm", tuned_work / "lm", tmp_path / "out", tmp_path / "back")[0] == 0
    assert cli("transcribe", "--nj", 1, tmp_path / "back", audio)[1] == "a musik mask\n"
    shutil.copy(tmp_path / "back/graph/lm.npz", tmp_path / "out/graph")
    assert re.search("lm.npz: .* not 'grammar'", cli("transcribe", tmp_path / "out", audio)[2])


def test_make_graph_needs_a_language_model_or_a_grammar(tuned_work, tmp_path, cli):
    status, _, err = cli("make-graph", tuned_work / "lang", tuned_work / "tri", tmp_path / "graph")
    assert status == 2 and "--grammar FILE LANG MODEL OUT" in err
