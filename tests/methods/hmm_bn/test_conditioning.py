from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.nbest import best_paths
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import phone_windows
from bayesctx.search.alignments import AlignmentArchive
from bayesctx.search.segments import Segments, align_segments, score_segments

STRUCTURES = """
[bn]
classes = "tiny"
[bn_structures]
pair = { weights = ["class+2"], means = ["phone-2 place0"] }
misspelt = { means = ["phone2"] }
flat = { weights = "class-2" }
vast = { means = ["%s"] }
""" % ("phone+1 " * 10)
CLASSES = [3, 3, 0, 0, 1, 2, 1, 0]  # of <sil> <spn> a i k m s u


@pytest.fixture(autouse=True)
def structures(run):
    with open("classes.toml", "a") as file:
        file.write(STRUCTURES)


def speech_of(data):
    return [chunk.load() for chunk in AlignmentArchive.open(Path("tri")).chunks(FeatureSet.open(data))]


def runs_of(model, speech):
    """Each state's frames in turn, with the keys of the structure `pair`; silence has none."""
    runs = iter(np.split(speech.frames.astype(float), np.cumsum(speech.durations)))
    for window, path in zip(speech.segments.windows, model.tying.paths(speech.segments.windows), strict=True):
        for position, state in enumerate(path):
            keys = (state, CLASSES[window[5] // PLACES]), (window[3], position, window[1] // PLACES)
            yield model.outputs.of_state(state), next(runs), *(keys if window[3] >= FILLERS * PLACES else (None, None))


def log_densities(mixture, frames):
    return norm.logpdf(frames[:, None], mixture.means, np.sqrt(mixture.variances)).sum(axis=2)


def test_the_scores_are_those_of_the_plain_formulas(run):
    run("subset-data --every 12 data/train few")
    run("condition-bn --mean-prior 1e-9 --weight-prior 4 --min-frames 0 pair few tri tri bn")
    tri, bn = AcousticModel.load(Path("tri")), AcousticModel.load(Path("bn"))
    assert bn.context.offsets == (-2, -1, 1, 2) and bn.outputs.gaussian_count == tri.outputs.gaussian_count
    counts, gradients, precisions = defaultdict(float), defaultdict(float), defaultdict(float)
    for speech in speech_of("few"):
        assert bn.times_seen(speech.segments.windows[speech.segments.windows[:, 3] >= FILLERS * PLACES]).all()
        for mixture, frames, chooser, shifter in runs_of(tri, speech):
            if chooser:
                shares = softmax(log_densities(mixture, frames) + np.log(mixture.weights), axis=1)
                counts[chooser] += shares.sum(axis=0)
                precisions[shifter] += shares.sum(axis=0) @ (1 / mixture.variances)
                pulls = (frames[:, None] - mixture.means) / mixture.variances
                gradients[shifter] += np.einsum("tm,tmd->d", shares, pulls)

    run("subset-data --every 17 data/train other")  # Some of its values were never seen.
    speech, expected, unseen = speech_of("other")[0], [], 0
    for mixture, frames, chooser, shifter in runs_of(tri, speech):
        weights = counts.get(chooser, 0) + 4 * mixture.weights
        shift = gradients.get(shifter, 0) / precisions.get(shifter, 1)
        expected.extend(logsumexp(log_densities(mixture, frames - shift), axis=1, b=weights / weights.sum()))
        unseen += bool(shifter) and shifter not in gradients
    scores = score_segments(bn, speech.frames, speech.segments, speech.durations).frame_scores
    np.testing.assert_allclose(scores, expected, atol=0.03)
    assert unseen


def test_a_conditioned_model_rescores_lattices_alone_or_as_a_component(run):
    run("condition-bn means data/train tri tri parts/C5")
    run("condition-bn --nj 2 means data/train tri tri again")
    assert Path("again/model.npz").read_bytes() == Path("parts/C5/model.npz").read_bytes()
    run("score-segments --components parts C5 data/dev tri/nbest_dev tri scores")
    model, features = AcousticModel.load(Path("again")), FeatureSet.open("data/dev")
    for lists in ("lattices_dev", "nbest_dev"):
        run(f"rescore-acoustics data/dev tri/{lists} again {lists}")
        archive = LatticeArchive.open(Path(lists))
        for key, lattice in list(archive)[::4]:
            for path in best_paths(lattice, lattice.costs(archive.weights), 5):
                phones, ends = lattice.phones_on(path)
                segments = Segments(phone_windows(phones), np.append(0, ends[:-1]), ends)
                alone = align_segments(model, features.read(key), segments)
                cost = alone.transition_costs.sum() - alone.frame_scores.sum(dtype=float)
                assert lattice.acoustic[path].sum() == pytest.approx(cost, abs=0.05)

    run("rescore-acoustics --reach 2 data/dev tri/lattices_dev tri baseline")
    archives = (LatticeArchive.open(Path(name)) for name in ("lattices_dev", "baseline"))
    for (_, ours), (_, baseline) in zip(*archives, strict=True):
        assert np.array_equal(ours.word, baseline.word) and np.array_equal(ours.target, baseline.target)
    assert Path("baseline/hyp.txt").read_text() == Path("tri/lattices_dev/hyp.txt").read_text()
    with pytest.raises(InputError, match="can only rescore"):
        model.outputs.score(features.read(key), np.arange(3))


def test_mistakes_are_refused(run):
    run("condition-bn weights data/train tri tri bn")
    model = AcousticModel.load(Path("bn"))
    replace(model, outputs=replace(model.outputs, weight_keys=model.outputs.weight_keys[::-1])).save(Path("bad.npz"))
    for line, message in [
        ("condition-bn other data/train tri tri out", "Choose from weights, means, narrow, pair"),
        ("condition-bn misspelt data/train tri tri out", "classes.toml:8: 'phone2'"),
        ("condition-bn flat data/train tri tri out", "not lists of variables"),
        ("condition-bn vast data/train tri tri out", "too many to train"),
        ("condition-bn --mean-prior 0 pair data/train tri tri out", "must be above 0"),
        ("condition-bn pair data/train tri tri tri", "replace an input"),
        ("condition-bn pair data/train tri bn out", "do not have Gaussians of their own"),
        ("rescore-acoustics data/dev tri/lattices_dev bad.npz out", "keys are not sorted"),
    ]:
        assert message in run(line, fails=True)
