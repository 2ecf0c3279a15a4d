from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from bayesctx.align.band import Band, expected_boundaries
from bayesctx.align.fine_frames import FineSpeech, spectral_change
from bayesctx.config import Config
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions
from bayesctx.features.speech import Speech


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 7))
def test_expected_boundaries_are_the_mean_over_every_path(seed, states, frames):
    random = np.random.default_rng(seed)
    inner = np.sort(np.sort(random.integers(0, frames + 1, (2, states - 1)), axis=0), axis=1)
    band = Band(*(np.concatenate([[0], each, [frames]]) for each in inner), random.normal(0, 2, states))
    scores, cues = random.normal(0, 2, (states, frames)), random.normal(0, 2, (states + 1, frames + 1))
    choices = [range(low, high + 1) for low, high in zip(band.earliest, band.latest, strict=True)]
    paths = np.array([path for path in product(*choices) if list(path) == sorted(path)])
    weights = [
        cues[np.arange(states + 1), path].sum()
        + sum(scores[s, path[s] : path[s + 1]].sum() if path[s] < path[s + 1] else band.skip[s] for s in range(states))
        for path in paths
    ]
    cells = np.concatenate([row[start:end] for row, start, end in zip(scores, *band.spans, strict=True)])
    found = expected_boundaries(band, cells, np.concatenate([row[at] for row, at in zip(cues, choices, strict=True)]))
    assert found == pytest.approx(softmax(weights) @ paths, abs=1e-6)
    with pytest.raises(ValueError, match="must cover"):
        expected_boundaries(band, cells, np.zeros(1))


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 22050, 44100])
def test_fine_frames_find_a_change_of_sound_at_its_true_time(rate):
    front_end, times = MfccFrontEnd(Config.load([]).build("mfcc", MfccOptions), rate), np.arange(7 * rate) / rate
    noise = np.random.default_rng(0).normal(0, 30, len(times))
    samples = (3000 * np.sin(2 * np.pi * np.where(times < 6.2, 1400, 2000) * times) + noise).astype(np.float32)
    whole, cut = (FineSpeech.of("a", blocks, 7.0, front_end) for blocks in ([samples], np.array_split(samples, 9)))
    assert np.array_equal(whole.fine.statics, cut.fine.statics)
    assert np.array_equal(whole.statics, Speech.of("a", [samples], 7.0, front_end).statics)
    change = np.exp(spectral_change(whole.fine.statics))
    peak = np.flatnonzero(change > change.max() / 2)
    assert whole.fine_start + peak.mean() * whole.fine.frame_shift == pytest.approx(6.2, abs=0.004)
