"""Supervised speaker adaptation for the aligner: an fMLLR transform and a moving mean, from the words that were found.

Using the transcript is more reliable and quicker than recognising the speech first.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from bayesctx.align.matching import GAP, Said, word_count
from bayesctx.features.normalise import LEAST_VARIANCE
from bayesctx.features.speech import Frames, Speech
from bayesctx.lang.phones import SILENCE
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.forced import align_phones
from bayesctx.train.adaptation.fmllr import FmllrEstimator, spread_sample
from bayesctx.train.gmm.posteriors import StatePosteriors

_RUN_WORDS = 60  # whose frames are held at once
_UPDATES = 2
_MOST_SKIPPED, _MOST_IN_GAPS = 0.05, 0.2  # shares of the words and of the frames
_MEAN_SECONDS = 3.0
_NEAR_WORD_SECONDS = 0.1
_LONGEST_PHONE_SECONDS = 0.3  # a longer one has probably stretched over something else
_AWAY_WEIGHT = 0.01


def fits_badly(speech: Speech, matched: Sequence[Said], words: int) -> bool:
    """Whether more was skipped, or left to the garbage model, than a slip in the transcript would explain."""
    in_gaps = sum(said.bounds[-1] - said.bounds[0] for said in matched if said.word == GAP)
    is_gappy = in_gaps > max(_MOST_IN_GAPS * len(speech), speech.frames_in(_MEAN_SECONDS))
    return not speech.fault and bool(words) and (is_gappy or words - word_count(matched) > _MOST_SKIPPED * words)


def locally_normalised(speech: Speech, matched: Sequence[Said], scaled: bool = False) -> Frames:
    """The statics less their mean over the few seconds around each frame, in which the matched words count most.

    If `scaled`, they are also brought to a variance of 1 over the whole recording, under the same weights.
    """
    in_word = np.zeros(len(speech), np.bool_)
    for said in matched:
        for start, end in pairwise(said.bounds.astype(int)):
            in_word[start:end] = said.word != GAP and (end - start) * speech.frame_shift < _LONGEST_PHONE_SECONDS
    is_near = maximum_filter1d(in_word, 2 * speech.frames_in(_NEAR_WORD_SECONDS) + 1)
    weights, width = np.where(is_near, 1, _AWAY_WEIGHT).astype(np.float32)[:, None], speech.frames_in(_MEAN_SECONDS)
    means = uniform_filter1d(speech.statics * weights, width, axis=0) / uniform_filter1d(weights, width, axis=0)
    variance = np.average((speech.statics - means) ** 2, 0, weights[:, 0]) if scaled else np.float32(1)
    scale = np.maximum(variance, LEAST_VARIANCE) ** -0.5
    return Frames(speech, lambda start, end: (speech.statics[start:end] - means[start:end]) * scale)


def transcript_transform(
    heard: Sequence[tuple[Frames, Sequence[Said]]], model: AcousticModel, estimator: FmllrEstimator, most_frames: int
) -> np.ndarray:
    """(D, D + 1), from unadapted frames and the words that `model` found there, which has the estimator's states."""
    runs = [(frames, said[at : at + _RUN_WORDS]) for frames, said in heard for at in range(0, len(said), _RUN_WORDS)]
    sample = spread_sample((run[-1].bounds[-1] - run[0].bounds[0] for _, run in runs), most_frames) if runs else []
    speech, matrix = [_posteriors(*runs[at], model) for at in sample], estimator.identity
    for _ in range(_UPDATES if speech else 0):
        matrix = estimator.update(speech, matrix)
    return matrix


def _posteriors(frames: Frames, run: Sequence[Said], model: AcousticModel) -> tuple[np.ndarray, StatePosteriors]:
    start, phones, ends = run[0].bounds[0], list[int](), list[int]()
    for said in run:
        if ends and said.bounds[0] > ends[-1]:
            phones.append(SILENCE)
            ends.append(said.bounds[0])
        phones += said.phones.tolist()
        ends += said.bounds[1:].tolist()
    features = frames.between(start, ends[-1])
    alignment = align_phones(model, features, np.array(phones), np.array(ends) - start)
    return features, StatePosteriors.of_alignment(model, alignment)
