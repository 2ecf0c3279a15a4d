from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from bayesctx import System

RATE = 16000
MUSIC = Path("/usr/share/asterisk/moh")  # Debian's asterisk-moh-opsound-wav


@pytest.fixture(scope="module")
def real_system(shared):
    return System.load(shared / "released/cd8ad7b/system")


def highest_confidence(system, samples):
    return max((word.confidence for word in system.transcribe((samples, RATE)).words), default=0)


def test_noise_and_a_tune_give_no_confident_words(real_system):
    random, times = np.random.default_rng(0), np.arange(10 * RATE) / RATE
    pitch = np.repeat(220 * 2 ** (random.integers(0, 12, 40) / 12), RATE // 4)
    tune = sum(np.sin(2 * np.pi * n * pitch * times) / n for n in range(1, 9)) * np.exp(-8 * (times % 0.25))
    noise = random.normal(0, 0.1, len(times))
    assert highest_confidence(real_system, noise) < 0.1
    assert highest_confidence(real_system, tune / 10 + noise / 100) < 0.1


@pytest.mark.skipif(not MUSIC.is_dir(), reason="needs asterisk-moh-opsound-wav")
def test_real_music_gives_no_confident_words(real_system):
    for path in sorted(MUSIC.glob("*.wav")):
        samples, rate = soundfile.read(path)
        assert highest_confidence(real_system, soxr.resample(samples[20 * rate : 30 * rate], rate, RATE)) < 0.4


def test_speech_keeps_its_words_and_confidences(real_system, shared, monkeypatch):
    files = sorted((shared / "data/an4/wav/an4test_clstk").glob("*/*"))[::10]
    found = [real_system.transcribe(path).words for path in files]
    monkeypatch.setattr("bayesctx.system.system.doubt_non_speech", lambda found, *_: found)
    plain = [real_system.transcribe(path).words for path in files]
    assert [[word.text for word in each] for each in found] == [[word.text for word in each] for each in plain]
    totals = [sum(word.confidence for each in words for word in each) for words in (found, plain)]
    assert totals[0] > 0.97 * totals[1] > 0
