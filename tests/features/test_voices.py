import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from bayesctx.config import Config
from bayesctx.features import voices
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.speech import Speech
from bayesctx.features.voices import VoiceOptions, group_voices, voice_front_end, voices_in
from bayesctx.system.listener import utterance_of

OPTIONS, DIM = Config.load().build("voices", VoiceOptions), 8


def said(speaker, frames, random):
    """Cepstra and log power of a phrase, and of the pause after it."""
    cepstra = random.normal(0, 1, (frames + 30, DIM))
    cepstra[:frames, speaker] += 4
    return np.column_stack([cepstra, np.repeat([15.0, 5.0], [frames, 30])])


def speech(parts):
    statics = np.concatenate(parts)
    return Speech("x", len(statics) / 100, statics, statics[:, -1], np.zeros(len(statics), bool), 0.01)


def in_order(labels):
    return [list(dict.fromkeys(labels)).index(each) for each in labels]


@given(st.lists(st.integers(0, DIM - 1), min_size=1, max_size=12))
def test_files_are_grouped_by_speaker(speakers):
    random = np.random.default_rng(0)
    heard = [voices_in(speech([said(each, random.integers(200, 500), random)]), 40, OPTIONS) for each in speakers]
    assert group_voices(np.concatenate([each.moments for each in heard]), OPTIONS).tolist() == in_order(speakers)


def test_more_files_than_one_block_of_distances():
    random, speakers = np.random.default_rng(0), np.arange(2 * voices._BLOCK + 1) % 3
    moments = np.array([voices._moments(said(each, 200, random)[:200, :-1]) for each in speakers])
    assert np.array_equal(group_voices(moments, OPTIONS), speakers)


@pytest.mark.parametrize("speakers", [[0] * 20, [0, 0, 0, 1, 0, 1, 1, 1, 1, 2, 2, 2, 0, 0, 1, 2, 2, 0, 0, 0]])
def test_a_long_recording_is_cut_in_the_pauses_where_the_speaker_changes(speakers):
    random = np.random.default_rng(1)
    parts = [said(each, random.integers(150, 400), random) for each in speakers]
    found, firsts = voices_in(speech(parts), 40, OPTIONS), np.flatnonzero(np.diff(speakers, prepend=-1))
    ends = np.cumsum(list(map(len, parts))) / 100
    assert found.speakers == [speakers[first] for first in firsts]
    assert found.bounds == pytest.approx([0, *(ends[firsts[1:] - 1] - 0.15), ends[-1]])
    assert voices_in(speech(parts), 1000, OPTIONS).speakers == [0]


def test_steady_noise_and_a_click_have_no_voice():
    random = np.random.default_rng(0)
    assert not voices_in(speech([said(0, 0, random)] * 10), 40, OPTIONS).speakers
    assert not voices_in(speech([said(0, 10, random)]), 40, OPTIONS).speakers


def test_log_likelihoods_from_moments_equal_the_plain_formula():
    random = np.random.default_rng(0)
    frames = [said(each, 100, random)[:, :-1] for each in range(3)]
    moments = np.array(list(map(voices._moments, frames)))
    gaussians = list(map(multivariate_normal, *voices._gaussians(moments)[:2], strict=True))
    expected = [[each.logpdf(x).sum() + x.size * np.log(2 * np.pi) / 2 for each in gaussians] for x in frames]
    assert np.allclose(voices._log_likelihoods(moments, moments), expected)


def test_real_speakers(shared):
    folders, audio = (
        sorted((shared / "data/librispeech/dev").glob("*/"))[:4],
        Config.load().build("audio", AudioOptions),
    )
    files = [path for folder in folders for path in sorted(folder.rglob("*.opus"))[:5]]
    heard = [voices_in(Speech.read(utterance_of(path), voice_front_end(16000), audio), 40, OPTIONS) for path in files]
    groups = group_voices(np.concatenate([each.moments for each in heard]), OPTIONS)
    assert len(set(zip(groups, np.repeat(range(4), 5), strict=True))) == groups.max() + 1 <= 6
