import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from tiny import RATE, WORDS, speak

from bayesctx import System
from bayesctx.align.boundary_model import BOUNDARIES_FILE
from bayesctx.errors import InputError
from bayesctx.search.decode import LatticeDecoder
from bayesctx.system.parts import Parts


class Stopwatch:
    """A random generator that notes the length of each sound that the synthesiser draws."""

    def __init__(self, seed):
        self._random, self.sounds = np.random.default_rng(seed), []
        self.normal, self.random = self._random.normal, self._random.random

    def integers(self, *limits):
        value = self._random.integers(*limits)
        if len(limits) == 2:
            self.sounds.append((value / 100, limits == (5, 11)))
        return value


def spoken(seed, count=6, pitch=1.0):
    """Words of which no two meet in the same phone, their samples, and each phone's true start and end."""
    random, watch, words = np.random.default_rng(seed), Stopwatch(seed), ["ski"]
    while len(words) < count:
        words += [word for word in random.choice(WORDS, 1).tolist() if word[0] != words[-1][-1]]
    samples = speak(words, watch, pitch)
    lengths, is_phone = map(np.array, zip(*watch.sounds, strict=True))
    ends = np.cumsum(lengths) - 0.005  # the synthesiser is half way to the next sound half a step early
    return words, samples, np.column_stack([ends - lengths, ends])[is_phone]


def errors_ms(system, cases):
    found = system.align_speaker([(samples, RATE) for _, samples, _ in cases], [words for words, *_ in cases])
    times = [(phone.start, phone.end) for each in found for phone in each.phones]
    return 1000 * (times - np.concatenate([truth for *_, truth in cases]))


def assert_in_order(found):
    for spans in (found.words, found.phones):
        times = np.array([(span.start, span.end) for span in spans])
        assert np.all(times[:, 0] < times[:, 1]) and np.all(np.diff([0, *times.ravel(), found.duration]) >= 0)


@pytest.mark.parametrize("name", ["tri", "mmi"])
def test_boundaries_are_close_and_unbiased_with_no_blind_decoding(tuned_work, name, monkeypatch):
    monkeypatch.delattr(LatticeDecoder, "decode")
    errors = errors_ms(System.load(tuned_work / "made" / name), [spoken(1), spoken(2, count=150)])
    assert np.abs(errors).mean() < 8 and abs(errors.mean()) < 2.5  # the tones take 50 ms to glide


def test_a_system_without_a_boundary_model_learns_one_from_the_recordings(final, tmp_path):
    shutil.copytree(final, tmp_path / "old")
    (tmp_path / "old" / BOUNDARIES_FILE).unlink()
    assert np.abs(errors_ms(System.load(tmp_path / "old"), [spoken(1), spoken(2)])).mean() < 8


def test_a_damaged_boundary_model_is_refused(final, tmp_path):
    shutil.copytree(final, tmp_path / "bad")
    model = Parts.load(final).boundaries
    for change in ({"variances": 0 * model.variances}, {"means": model.means[:-1]}):
        replace(model, **change).save(tmp_path / "bad" / BOUNDARIES_FILE)
        with pytest.raises(InputError, match="boundary model file is damaged"):
            System.load(tmp_path / "bad")


@pytest.mark.parametrize("extra", [8, 400])
def test_strict_places_every_word(final, system, extra):
    words, samples, truth = spoken(3, count=12)
    written = [*words[:6], *["kimi"] * extra, *words[6:]]
    assert system.align((samples, RATE), written).unspoken
    found = System.load(final, {"matching": {"strict": True}}).align((samples, RATE), written)
    assert [word.text for word in found.words] == written and not found.unspoken
    assert found.words[0].start == pytest.approx(truth[0, 0], abs=0.03)
    assert np.median([word.confidence for word in found.words[6:-6]]) < 0.5
    assert_in_order(found)


@pytest.mark.parametrize("semitones", [[0] * 40, [0, 7, 4, 12, 9, 5, 2, 11] * 5], ids=["hum", "tune"])
def test_speech_after_loud_music_is_placed(system, semitones):
    words, samples, truth = spoken(4)
    phase = 2 * np.pi * np.cumsum(np.repeat(110 * 2 ** (np.array(semitones) / 12), RATE // 2)) / RATE
    music = sum(np.sin(harmonic * phase) for harmonic in range(1, 8)) / 8
    found = system.align((np.concatenate([music, samples]), RATE), words)
    assert [word.text for word in found.words] == words
    errors = np.abs([(phone.start, phone.end) for phone in found.phones] - (20 + truth))
    assert errors.max() < 0.15 and errors.mean() < 0.04  # no phone stretches over the music


def test_the_turns_of_a_second_speaker_with_another_voice_and_microphone_are_placed(system):
    turns = [spoken(seed, count=10, pitch=(1.0, 0.88)[seed % 2]) for seed in range(6)]
    clips = [lfilter([0.1], [1, -0.8], samples) if at % 2 else samples for at, (_, samples, _) in enumerate(turns)]
    written, starts = [word for words, *_ in turns for word in words], np.cumsum([0, *map(len, clips)]) / RATE
    found = system.align((np.concatenate(clips), RATE), written)
    assert [word.text for word in found.words] == written
    truth = np.concatenate([start + times for start, (*_, times) in zip(starts[:-1], turns, strict=True)])
    assert np.abs([(phone.start, phone.end) for phone in found.phones] - truth).mean() < 0.04


def test_make_aligner_needs_only_a_model_and_its_training_data(tuned_work, tmp_path, cli):
    sources = tuned_work / "data/train", tuned_work / "lang", tuned_work / "mono"
    assert cli("make-aligner", *sources, tmp_path / "final")[0] == 0
    assert (tmp_path / "final" / BOUNDARIES_FILE).is_file()
    assert np.abs(errors_ms(System.load(tmp_path / "final"), [spoken(5)])).mean() < 8
    status, _, err = cli("make-aligner", *sources, sources[2])
    assert status == 1 and "among its own sources" in err


def test_one_short_word_that_was_swallowed_is_placed(system):
    words, samples, _ = spoken(6)
    written = [*words[:3], "kus", *words[3:]]
    found = system.align((samples, RATE), written)
    assert [word.text for word in found.words] == written
    assert_in_order(found)


def test_one_word_whose_pronunciation_was_guessed_wrongly_is_placed(system):
    words, samples, _ = spoken(6)
    written = [*words[:3], "sukaki", *words[4:]]
    found = system.align((samples, RATE), written)
    assert [word.text for word in found.words] == written and found.unknown == ["sukaki"]
    assert "<spn>" not in [phone.text for phone in found.phones]
    assert_in_order(found)
