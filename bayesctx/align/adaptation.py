"""A speaker's fMLLR transform from their transcripts, which is both surer and quicker than recognising the speech."""

from collections.abc import Sequence

import numpy as np

from bayesctx.align.matching import Said
from bayesctx.features.speech import Frames
from bayesctx.lang.phones import SILENCE
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.forced import align_phones
from bayesctx.train.adaptation.fmllr import FmllrEstimator, spread_sample
from bayesctx.train.gmm.posteriors import StatePosteriors

_RUN_WORDS = 60  # whose frames are held at once
_UPDATES = 2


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
