import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from tiny import RATE, WORDS, speak

from bayesctx import System
from bayesctx.align.matching import GAP, Said
from bayesctx.evaluate.wer import count_errors
from bayesctx.features.speech import Speech
from bayesctx.lang.phones import NOISE
from bayesctx.system.parts import Parts
from bayesctx.system.trusted_speech import stretches, without_doubtful_words

PITCH = 1.3  # far from any that the systems were trained on


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("new-voice")
    for number in range(40):
        words = random.choice(WORDS, 8)
        soundfile.write(folder / f"a-{number:02}.wav", speak(words, random, PITCH), RATE)
        (folder / f"a-{number:02}.txt").write_text(" ".join(words))
    return folder


def errors(folder):
    random = np.random.default_rng(1)
    texts = random.choice(WORDS, (15, 6)).tolist()
    found = System.load(folder).transcribe_speaker([(speak(words, random, PITCH), RATE) for words in texts])
    return sum(count_errors(words, each.text.split()).errors for words, each in zip(texts, found, strict=True))


def report(folder):
    return {
        row[0]: row[1:]
        for line in (folder / "adapted_on.tsv").read_text().splitlines()[1:]
        if (row := line.split("\t"))
    }


def test_a_new_voice_is_learnt_by_the_model_and_its_components(tuned_work, data, tmp_path, cli):
    source = tuned_work / "made/tri+C1L3R3.none"
    status, _, err = cli("adapt-system", "--nj", 1, "--speakers", "auto", source, data, tmp_path)
    assert status == 0 and "Tuning the" in err and errors(tmp_path) < errors(source) / 2
    old, new = Parts.load(source), Parts.load(tmp_path)
    assert all(
        not np.allclose(new.components[key].outputs.means, each.outputs.means) for key, each in old.components.items()
    )
    assert not np.allclose(new.boundaries.means, old.boundaries.means) and not np.allclose(
        new.usual_mean, old.usual_mean
    )
    assert {row[0] for row in report(tmp_path).values()} == {"speaker1"}
    assert "Round" not in cli("adapt-system", "--nj", 1, "--speakers", "auto", source, data, tmp_path)[2]


def test_faulty_recordings_and_transcripts_teach_nothing(tuned_work, tmp_path, cli):
    random, source, data = np.random.default_rng(0), tuned_work / "made/mmi", tmp_path / "data"
    data.mkdir()
    texts = {f"good{number}": " ".join(random.choice(WORDS, 6)) for number in range(6)}
    for name, text in (texts | {"wrong": "musik kimi musik kimi musik"}).items():
        soundfile.write(data / f"{name}.wav", speak(text.split(), random), RATE)
    soundfile.write(data / "silent.wav", np.zeros(RATE), RATE)
    (data / "broken.wav").write_text("This is not audio.")
    for name, text in (texts | {"wrong": "ask sam ask sam ask sam", "silent": "us", "broken": "ωμέγα"}).items():
        (data / f"{name}.txt").write_text(text)
    status, _, err = cli("adapt-system", "--speakers", "folder", "--rounds", 1, source, data, out := tmp_path / "out")
    used = {name: row[2] for name, row in report(out).items()}
    assert used == dict.fromkeys(texts, "6") | {"wrong": "0", "silent": "0", "broken": ""}
    assert status == 1 and "broken.wav" in err and "left out: silent, wrong" in err
    old, new = (Parts.load(each).adaptation.models for each in (source, out))
    assert not np.allclose(new.first_pass.outputs.means, old.first_pass.outputs.means)
    assert not np.allclose(new.model.outputs.means, old.model.outputs.means)
    assert System.load(out).transcribe(data / "good0.wav").text == texts["good0"]


@pytest.mark.parametrize(
    "text, cause", [("ask sam ask sam ask sam", "fit the audio"), ("musik kimi musik", "s to learn from")]
)
def test_too_little_good_speech_is_refused(final, tmp_path, cli, text, cause):
    (data := tmp_path / "data").mkdir()
    soundfile.write(data / "a.wav", speak("musik kimi musik".split(), np.random.default_rng(0)), RATE)
    (data / "a.txt").write_text(text)
    status, _, err = cli("adapt-system", final, data, tmp_path / "out")
    assert status == 1 and cause in err and not (tmp_path / "out/system.json").exists()
    assert "among its own sources" in cli("adapt-system", final, data, final)[2]


def matched(words, pauses=None, margins=None):
    """Words of three phones and 40 frames; GAP stands for a gap as long."""
    starts = np.cumsum(np.add(pauses or [0] * len(words), 40)) - 40
    found = [
        Said(word, np.full(3, NOISE if word == GAP else 9), start + np.array([0, 10, 20, 40]), np.full(3, margin))
        for word, start, margin in zip(words, starts, margins or [1] * len(words), strict=True)
    ]
    frames = np.zeros((starts[-1] + 60, 1))
    return found, Speech("x", len(frames) / 100, frames, frames[:, 0], frames[:, 0] > 0, 0.01)


@pytest.mark.parametrize(
    "words, count, kept",
    [
        ([0], 1, [0]),
        ([0, 1, 2, 3, 4, GAP, 5, 6, 7, 8, 9], 10, [0, 1, 2, 3, 6, 7, 8, 9]),
        ([0, 1, 2, 3, 4, 6, 7, 8, 9], 10, [0, 1, 2, 3]),
        ([2, 3, 4, 5, 6, 7], 9, [3, 4, 5, 6]),
        ([GAP, GAP], 3, []),
    ],
)
def test_words_beside_a_mismatch_are_not_trusted(words, count, kept):
    found, speech = matched(words)
    assert [said.word for said in without_doubtful_words(found, count, speech) if said.word != GAP] == kept


def test_wrong_words_within_a_long_text_are_not_trusted():
    found, speech = matched(range(40), margins=[1] * 18 + [-1] * 4 + [1] * 18)
    kept = {said.word for said in without_doubtful_words(found, 40, speech)}
    assert kept >= {*range(14), *range(26, 40)} and not kept & set(range(17, 23))


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([0, 1, 30, 500])), min_size=1, max_size=60))
def test_stretches_hold_each_word_once_and_no_gap(plan):
    found, speech = matched([GAP if is_gap else at for at, (is_gap, _) in enumerate(plan)], [each for _, each in plan])
    cut, held = list(stretches(found, speech)), np.zeros(len(speech), int)
    for start, end, phones, ends, _ in cut:
        held[start:end] += 1
        assert (
            len(phones) == len(ends)
            and ends[-1] == end - start
            and end <= len(speech)
            and all(np.diff(ends, prepend=0) > 0)
        )
    assert held.max() <= 1 and all(set(held[said.bounds[0] : said.bounds[-1]]) == {said.word != GAP} for said in found)
    assert [word for each in cut for word in each.words] == [said.word for said in found if said.word != GAP]
