import numpy as np
import pytest

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.features.feature_set import FeatureSet
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import NOISE, SILENCE
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.nbest import chains
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.forced import AlignOptions, align_words
from bayesctx.search.word_lists import ListAligner

OPTIONS = AlignOptions(60.0, 2)
KEY = "dev0-00"


@pytest.fixture(scope="module")
def aligner(tiny_work):
    model, lang = AcousticModel.load(tiny_work / "tri"), Lang.load(tiny_work / "lang")
    return ListAligner(model, lang, NgramModel.read(tiny_work / "lm"), OPTIONS)


@pytest.fixture(scope="module")
def features(tiny_work):
    return FeatureSet.open(tiny_work / "data/dev")


def spelt(aligned):
    return [[aligned.words[word] for word in aligned.lattice.words_on(arcs)] for arcs in chains(aligned.lattice)]


def test_each_chain_is_its_own_forced_alignment(tiny_work, aligner, features):
    said, frames = list(read_transcripts(tiny_work / "data/dev")[KEY]), features.read(KEY)
    hypotheses = [["ski", *said[1:]], said, said[:-1], said]
    aligned = aligner.align(hypotheses, frames)
    assert spelt(aligned) == hypotheses and aligned.kept == [0, 1, 2, 3]
    for words, arcs in zip(hypotheses, chains(aligned.lattice), strict=True):
        alone = align_words(aligner.model, aligner.lang, aligner.lang.word_ids(words), frames, OPTIONS)
        phones, ends = aligned.lattice.phones_on(arcs)
        assert phones.tolist() == alone.phones.tolist() and ends.tolist() == alone.segments.ends.tolist()
        assert aligned.lattice.lm[arcs].sum() == pytest.approx(aligner.lm.sentence_cost(words), abs=1e-3)


def test_the_decoders_best_words_get_the_decoders_costs(tiny_work, aligner, features):
    archive, same = LatticeArchive.open(tiny_work / "tri/nbest_dev"), 0
    for key, theirs in archive:
        best = chains(theirs)[0]
        ours = aligner.align([[archive.words[word] for word in theirs.words_on(best)]], features.read(key)).lattice
        if ours.phones_on(chains(ours)[0])[0].tolist() == theirs.phones_on(best)[0].tolist():  # the same pauses
            same += 1
            for name in ("acoustic", "lm", "lexical"):
                assert getattr(ours, name).sum() == pytest.approx(getattr(theirs, name)[best].sum(), abs=0.05)
    assert same >= 15


def test_empty_unknown_and_overlong_hypotheses(aligner, features):
    aligned = aligner.align([["musik"] * 200, [], ["<s>", "zebra", "</s>"], ["KIM"]], features.read(KEY))
    assert spelt(aligned) == [[], ["zebra"], ["KIM"]] and aligned.kept == [1, 2, 3] and aligned.is_aligned
    empty, unknown, folded = chains(aligned.lattice)
    assert aligned.lattice.phones_on(empty)[0].tolist() == [SILENCE]
    assert NOISE in aligned.lattice.phones_on(unknown)[0] and np.isfinite(aligned.lattice.lm).all()
    assert aligned.lattice.lm[folded].sum() == pytest.approx(aligner.lm.sentence_cost(["kim"]), abs=1e-3)


def test_when_nothing_fits_the_words_stay(aligner, features):
    aligned = aligner.align([["kim", "sam"], ["ask"]], features.read(KEY)[:5])
    assert spelt(aligned) == [["kim", "sam"], ["ask"]] and not aligned.is_aligned and not len(aligned.lattice.phones)
    with pytest.raises(ValueError, match="sequence of words"):
        aligner.align(["kim sam"], features.read(KEY))
