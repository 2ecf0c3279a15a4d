"""Making, moving and updating systems."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from tiny import RATE, speak

from bayesctx import InputError, System
from bayesctx.formats.spans import read_ctm
from bayesctx.lang.lang import Lang
from bayesctx.lang.lexicon import letter_entries
from bayesctx.system.from_training import _is_spelt
from bayesctx.system.parts import Parts


@pytest.mark.parametrize("name", ["tri", "tri+C1L3R3.none", "lda", "mmi"])
def test_a_moved_system_repeats_its_row(tuned_work, tmp_path, cli, name):
    moved = shutil.copytree(tuned_work / "made" / name, tmp_path / "my system")
    assert not [path for path in moved.rglob("*") if path.is_symlink()]
    assert ".." not in (moved / "settings.json").read_text()
    options = "--nj", 1, "--format", "ctm", "--no-doubt-non-speech"  # the synthesiser's tones are close to music
    status, out, _ = cli("transcribe", *options, moved, tuned_work / "data/dev")
    (tmp_path / "ctm").write_text(out)
    found, expected = read_ctm(tmp_path / "ctm"), read_ctm(tuned_work / "systems" / name / "dev/words.ctm")
    assert status == 0 and found.keys() == expected.keys()
    for key, words in expected.items():
        assert [(w.text, w.start, w.end) for w in found[key]] == [(w.text, w.start, w.end) for w in words]
        assert [w.confidence for w in found[key]] == pytest.approx([w.confidence for w in words], abs=0.01)


def test_options_are_those_that_the_stages_ran_with(tuned_work):
    parts = Parts.load(tuned_work / "made/mmi")
    assert (parts.decode.lm_weight, parts.decode.beam, parts.adaptation.adapt.updates) == (9, 17, 2)


@pytest.mark.parametrize(
    ("change", "message"), [({"version": 99}, "Upgrade"), ({"decode": {}}, "damaged"), ({"usual_mean": [1]}, "damaged")]
)
def test_a_damaged_or_newer_system_is_refused(final, tmp_path, change, message):
    path = shutil.copytree(final, tmp_path / "final") / "system.json"
    with pytest.raises(InputError, match=f"Give {tmp_path}/final"):
        System.load(tmp_path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        System.load(path.parent)


def test_a_new_word_is_recognised(final, system, tmp_path, cli):
    soundfile.write(tmp_path / "a.wav", speak(["musik", "mask", "ski", "us"], np.random.default_rng(3)), RATE)
    assert system.transcribe(tmp_path / "a.wav").text == "musik mask ski us"
    (tmp_path / "new").write_text("Zürich m u s i k m a s k\nMA m u\n")
    assert cli("update-system", "--lexicon", tmp_path / "new", "--probability", 0.9, final, tmp_path / "out")[0] == 0
    assert System.load(tmp_path / "out").transcribe(tmp_path / "a.wav").text == "Zürich ski us"
    assert "ma m u\n" in (tmp_path / "out/lang/lexicon.txt").read_text()
    assert (tmp_path / "out/model/model.npz").read_bytes() == (final / "model/model.npz").read_bytes()


def test_another_language_model(final, tuned_work, tmp_path, cli):
    (tmp_path / "text").write_text("Kim, ski!\nSki.\n")
    assert cli("update-system", "--text", tmp_path / "text", final, tmp_path / "few")[0] == 0
    heard = cli("transcribe", "--nj", 1, tmp_path / "few", tuned_work / "data/test")[1]
    assert {word for line in heard.splitlines() for word in line.split()[1:]} == {"kim", "ski"}
    (tmp_path / "words").write_text("mask\n")
    assert cli("update-system", "--words", tmp_path / "words", tmp_path / "few", tmp_path / "more")[0] == 0
    assert Parts.load(tmp_path / "more").graph.lm.words == ("kim", "ski", "mask")
    assert cli("update-system", "--arpa", tuned_work / "lm/lm.arpa.gz", tmp_path / "few", tmp_path / "all")[0] == 0
    assert cli("list-words", tmp_path / "all/graph")[1] == cli("list-words", tuned_work / "lm")[1]


def test_a_system_of_letters_spells_new_words(final, tmp_path, cli):
    path = shutil.copytree(final, tmp_path / "final") / "system.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"letters": True}))
    samples = speak(["kim", "us", "ma"], np.random.default_rng(1))
    aligned = System.load(path.parent).align((samples, RATE), "Kimus ma")
    assert [phone.text for phone in aligned.phones] == list("kimusma") and aligned.unknown == ["kimus"]
    (tmp_path / "words").write_text("kimus\n")
    assert cli("update-system", "--words", tmp_path / "words", path.parent, tmp_path / "out")[0] == 0
    assert "kimus k i m u s\n" in (tmp_path / "out/lang/lexicon.txt").read_text()


@pytest.mark.parametrize(
    ("option", "text", "message"), [("--words", "zoo", "no pronunciation for zoo"), ("--lexicon", "zoo z u", "lacks z")]
)
def test_words_that_cannot_be_said_are_refused(final, tmp_path, cli, option, text, message):
    (tmp_path / "new").write_text(text)
    status, _, err = cli("update-system", option, tmp_path / "new", final, tmp_path / "out")
    assert status == 1 and message in err and str(tmp_path / "new") in err
    assert "would replace" in cli("update-system", option, tmp_path / "new", final, final)[2]
    assert cli("update-system", final, tmp_path / "out")[0] == 2


def test_a_lexicon_of_letters_is_known_by_its_own_language_s_cases():
    assert _is_spelt(Lang.from_entries(letter_entries(["ILIK"], "tr"), language="tr"))


def test_common_rate(tmp_path, cli):
    for rate in (48000, 11025):
        (tmp_path / str(rate)).mkdir()
        soundfile.write(tmp_path / str(rate) / "a.wav", np.zeros(100), rate)
        (tmp_path / str(rate) / "wav.scp").write_text("a a.wav\n")
    assert cli("common-rate", tmp_path / "48000")[1:] == ("16000\n", "")
    _, out, err = cli("common-rate", tmp_path / "48000", tmp_path / "11025")
    assert out == "11025\n" and "brought down" in err
    assert cli("common-rate", "--rate", 8000, tmp_path / "48000")[1] == "8000\n"


def test_importing_the_package_is_light():
    code = "import sys, bayesctx; assert 'numpy' not in sys.modules and not hasattr(bayesctx, 'x')"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_quick_imports_put_off_the_parts_of_numpy_that_scipy_does_not_use():
    code = """
import gc, sys
from bayesctx.cli.start_up import quick_imports
with quick_imports():
    import scipy.fft, numpy
assert gc.isenabled() and gc.get_freeze_count() and "numpy.f2py.f2py2e" not in sys.modules
from numpy.testing import assert_equal
assert_equal(numpy.f2py.get_include()[-3:], "src")
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_calls_for_several_recordings_refuse_a_single_one_and_too_few_texts(system, tmp_path):
    audio = np.zeros(RATE), RATE
    for single in (audio, tmp_path / "a.wav", "a.wav"):
        for call in (system.transcribe_speaker, system.transcribe_by_voice):
            with pytest.raises(InputError, match="a single recording"):
                call(single)
    for texts in (["us"], "us"):
        with pytest.raises(InputError, match="differ in number"):
            system.align_speaker([audio, audio], texts)
