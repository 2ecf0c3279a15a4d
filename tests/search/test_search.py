"""Alignment, both passes and N-best lists against brute force."""

import itertools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import DIM, LANG, best_durations, best_way, plain_scores, random_model

from bayesctx.config import Config
from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.graph.graph import COST, END_ARC, FINAL, FIRST_ARC, FIRST_FREE, LEVEL, START, TARGET, TICKS, UNIT
from bayesctx.lang.phones import place_phones
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.nbest import chains, nbest_list
from bayesctx.lm.estimate import LmOptions, estimate
from bayesctx.model.context import MONOPHONE, TRIPHONE, Context, phone_windows
from bayesctx.model.interfaces import NO_STATE
from bayesctx.search import transcript_viterbi
from bayesctx.search.decode import DecodeOptions, LatticeDecoder
from bayesctx.search.decoder import Decoder, SearchOptions
from bayesctx.search.forced import AlignOptions, align_words
from bayesctx.search.segments import Segments, align_segments, fit_durations, score_segments

SENTENCES = [line.split() for line in ["a ab", "ab ba a", "bah", "a a ba", "ab bah a", "ba ab", "a ab ba"]]
LM = estimate(SENTENCES, Config.load().build("lm", LmOptions))
WORDS = ["a", "ab", "ba", "bah"]
LENGTHS = [(1, 1, 1, 1), (3, 3, 3, 3), (4, 4, 4, 4), (1, 3, 4, 3)]
SHAPES = [((1, 1, 1, 1), 4), ((3, 3, 3, 3), 11), ((4, 4, 4, 4), 13), ((1, 3, 4, 3), 11)]  # path lengths, frames
EVERY_SENTENCE = [words for length in range(5) for words in itertools.product(WORDS, repeat=length)]
CONTEXTS = [MONOPHONE, TRIPHONE, Context("R3", (1, 2)), Context("C7", (-3, -2, -1, 1, 2, 3))]


@pytest.mark.parametrize("context", CONTEXTS, ids=lambda context: context.name)
@pytest.mark.parametrize("lengths", LENGTHS)
def test_forced_alignment_equals_brute_force(lengths, context):
    random = np.random.default_rng(sum(lengths))
    model, words = random_model(random, lengths, context), ["a", "ba"]
    frames = random.normal(size=(3 * max(lengths) + 4, DIM))
    _, phones, durations = best_way(model, words, plain_scores(model.outputs, frames), lm_weight=8)
    found = align_words(model, LANG, LANG.word_ids(words), frames, AlignOptions(100, 0))
    assert found.phones.tolist() == phones
    states = model.tying.paths(found.segments.windows)[found.durations > 0]
    assert np.repeat(states, found.durations[found.durations > 0]).tolist() == np.repeat(states, durations).tolist()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(WORDS), max_size=12), st.sampled_from(LENGTHS))
def test_the_transcripts_own_search_finds_what_the_decoder_does(seed, words, lengths):
    random = np.random.default_rng(seed)
    model, ids = random_model(random, lengths), LANG.word_ids(words)
    frames = random.normal(size=(8 * len(words) + random.integers(4, 60), DIM))
    found = transcript_viterbi.align_transcript(model, LANG, ids, frames, 1e4, 8.0)
    with mock.patch.object(transcript_viterbi, "suits", return_value=False):
        expected = align_words(model, LANG, ids, frames, AlignOptions(1000, 0))
    assert found.phones.tolist() == expected.phones.tolist()
    assert found.durations.sum() == len(frames)
    # The decoder rounds its costs, so it may choose otherwise between paths that nearly tie.
    assert found.log_likelihood.sum() == pytest.approx(expected.log_likelihood.sum(), abs=0.5)
    along = score_segments(model, frames, found.segments, found.durations).frame_scores
    assert found.log_likelihood == pytest.approx(np.add.reduceat(along, found.segments.starts), rel=1e-4)


def test_the_decoder_aligns_what_the_transcripts_own_search_has_no_room_for(monkeypatch):
    random = np.random.default_rng(0)
    model, frames, words = random_model(random, (3, 3, 3, 3)), random.normal(size=(90, DIM)), LANG.word_ids(["ab"] * 5)
    expected = align_words(model, LANG, words, frames, AlignOptions(100, 0))
    monkeypatch.setattr(transcript_viterbi, "_MOST_VISITS", 1)
    with pytest.raises(transcript_viterbi.TooManyPathsError):
        transcript_viterbi.align_transcript(model, LANG, words, frames, 800.0, 8.0)
    assert align_words(model, LANG, words, frames, AlignOptions(100, 0)).phones.tolist() == expected.phones.tolist()


def test_words_that_cannot_fit_give_no_alignment():
    model = random_model(np.random.default_rng(0), (3, 3, 3, 3))
    assert align_words(model, LANG, LANG.word_ids(["ab", "ba"]), np.zeros((11, DIM)), AlignOptions(10, 3)) is None


def test_a_narrow_beam_is_widened():
    random = np.random.default_rng(0)
    model, frames, words = random_model(random, (3, 3, 3, 3)), random.normal(size=(61, DIM)), LANG.word_ids(["ab"] * 10)
    assert align_words(model, LANG, words, frames, AlignOptions(0.01, 0)) is None
    assert align_words(model, LANG, words, frames, AlignOptions(0.01, 8)).durations.sum() == 61


def decode_and_enumerate(lm, lengths, count, context, first_pass_ngrams=10**6):
    """The decoder's 8 best with their costs, and every sentence's cost by brute force."""
    random = np.random.default_rng(count)
    model, frames = random_model(random, lengths, context), random.normal(size=(count, DIM))
    scores, weights = plain_scores(model.outputs, frames), Weights(1.5, 0.2)
    totals = {}
    for words in EVERY_SENTENCE:
        if sum(min(len(word), 2) for word in words) * min(lengths[2:]) <= count:
            language = lm.sentence_cost(words) + weights.word_penalty * len(words)
            totals[words] = best_way(model, words, scores, weights.lm_weight)[0] + weights.lm_weight * language
    graph = DecodingGraph.build(LANG, lm, model, GraphOptions(first_pass_ngrams, weights.word_penalty))
    lattice = LatticeDecoder(graph, model, DecodeOptions(weights.lm_weight, 200, 10_000, 200, 10**6)).decode(frames)
    nbest, found = nbest_list(lattice, weights, 8), {}
    for arcs in chains(nbest):
        words, (phones, ends) = tuple(lm.words[word] for word in nbest.words_on(arcs)), nbest.phones_on(arcs)
        found[words] = nbest.costs(weights)[arcs].sum()
        again = align_segments(model, frames, Segments(phone_windows(phones), np.append(0, ends[:-1]), ends))
        assert nbest.acoustic[arcs].sum() == pytest.approx(
            again.transition_costs.sum() - again.frame_scores.sum(), abs=0.03
        )
        assert nbest.lm[arcs].sum() == pytest.approx(lm.sentence_cost(words), abs=1e-3)
    return found, totals


@pytest.mark.parametrize("context", CONTEXTS[:2], ids=lambda context: context.name)
@pytest.mark.parametrize("lengths, count", SHAPES)
def test_nbest_equals_brute_force_where_histories_never_merge(lengths, count, context):
    text = [list(words) for words in EVERY_SENTENCE if words] + 9 * SENTENCES
    found, totals = decode_and_enumerate(
        estimate(text, Config.load().build("lm", LmOptions, order=6)), lengths, count, context
    )
    found.pop((), None), totals.pop(())  # the one sentence that backs off, and so meets others
    np.testing.assert_allclose(list(found.values()), sorted(totals.values())[: max(len(found), 7)], atol=0.03)
    np.testing.assert_allclose(list(found.values()), [totals[words] for words in found], atol=0.03)


@pytest.mark.parametrize("first_pass_ngrams", [1000, 1], ids=["whole", "unigram"])
@pytest.mark.parametrize("lengths, count", SHAPES)
def test_merged_histories_keep_the_best_and_flatter_none(lengths, count, first_pass_ngrams):
    """Where paths meet inside a phone, only the winner's start is kept, so a loser's boundary may not be its best."""
    found, totals = decode_and_enumerate(LM, lengths, count, TRIPHONE, first_pass_ngrams)
    assert all(cost >= totals[words] - 0.03 for words, cost in found.items())
    if first_pass_ngrams >= LM.size:
        assert min(found.values()) == pytest.approx(min(totals.values()), abs=0.03)


def plain_search(graph, model, frames, lm_weight):
    """The cost of the best path through a graph, by token passing in dictionaries with no pruning."""
    scores, inside, states = plain_scores(model.outputs, frames), {}, {START: 0.0}

    def relax(table, key, cost):
        table[key] = min(table.get(key, np.inf), cost)

    def weight(arc):
        return lm_weight * graph.arcs[arc, COST] / TICKS

    for frame in itertools.count():
        for level in range(graph.states[:, LEVEL].max()):
            for state in [state for state in states if graph.states[state, LEVEL] == level]:
                for arc in range(*graph.states[state, [FIRST_FREE, END_ARC]]):
                    relax(states, graph.arcs[arc, TARGET], states[state] + weight(arc))
        if frame == len(frames):
            break
        for state, cost in states.items():
            for arc in range(*graph.states[state, [FIRST_ARC, FIRST_FREE]]):
                relax(inside, (arc, 0), cost + weight(arc))
        entering, inside, states = inside, {}, {}
        for (arc, position), cost in entering.items():
            path = [*graph.unit_paths[graph.arcs[arc, UNIT]], NO_STATE]
            cost, self_loop = cost - scores[path[position], frame], model.self_loop[path[position]]
            relax(inside, (arc, position), cost - np.log(self_loop))
            onward = (
                (states, graph.arcs[arc, TARGET]) if path[position + 1] == NO_STATE else (inside, (arc, position + 1))
            )
            relax(*onward, cost - np.log1p(-self_loop))
    return states[FINAL]


@pytest.mark.parametrize("sparse", [False, True])
def test_the_fast_search_equals_the_plain_one_across_blocks(sparse):
    random = np.random.default_rng(5)
    model, frames = random_model(random, (1, 3, 4, 3)), random.normal(size=(420, DIM))
    graph = DecodingGraph.build(LANG, LM, model, GraphOptions(1, 0.0)).graph
    trellis = Decoder(graph, model, SearchOptions(2.0, 30, 10_000, 0.0), sparse=sparse).search(frames)
    links = trellis.within(0.0, 10**6)
    found = (trellis.nodes[trellis.final, 2] + trellis.floors[-3]) / TICKS
    assert trellis.is_complete and links.end[-1] == 420
    assert found == pytest.approx(plain_search(graph, model, frames, 2.0), abs=0.5)


def test_max_active_bounds_the_work():
    random = np.random.default_rng(2)
    model, frames = random_model(random, (3, 3, 3, 3)), 3 * random.normal(size=(200, DIM))
    graph = DecodingGraph.build(LANG, LM, model, GraphOptions(1000, 0.0)).graph
    free, held = (Decoder(graph, model, SearchOptions(1.0, 40, most, 1.0)).search(frames) for most in (10_000, 20))
    assert held.mean_active < 30 < free.mean_active


def test_too_few_frames_give_the_empty_hypothesis():
    model = random_model(np.random.default_rng(0), (3, 3, 3, 3))
    graph = DecodingGraph.build(LANG, LM, model, GraphOptions(1000, 0.0))
    for count in (0, 2):
        lattice = LatticeDecoder(graph, model, DecodeOptions(8, 12, 100, 6, 100)).decode(np.zeros((count, DIM)))
        assert [len(lattice.words_on(arcs)) for arcs in chains(nbest_list(lattice, Weights(8, 0), 5))] == [0]
        assert len(lattice.phones) == len(Lattice.empty().phones)


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from(LENGTHS))
def test_overlapping_segments_each_get_their_best_path(seed, lengths):
    random = np.random.default_rng(seed)
    model, frames = random_model(random, lengths), random.normal(size=(20, DIM))
    starts, windows = random.integers(0, 12, 6), phone_windows(np.array(place_phones(random.integers(2, 4, 6))))
    segments, scores = Segments(windows, starts, starts + random.integers(1, 9, 6)), plain_scores(model.outputs, frames)
    found = align_segments(model, frames, segments)
    emitted = np.add.reduceat(found.frame_scores, segments.offsets[:-1])
    for index, path in enumerate(model.tying.paths(windows)):
        path, own = path[path != NO_STATE], scores[:, starts[index] : segments.ends[index]]
        if own.shape[1] >= len(path):
            assert found.transition_costs[index] - emitted[index] == pytest.approx(
                best_durations(path, own, model.self_loop)[0], abs=1e-3
            )
        else:  # too short: one frame each in some of the states, in order
            visited = path[found.durations[index, : len(path)] == 1]
            assert emitted[index] == pytest.approx(own[visited, np.arange(own.shape[1])].sum(), abs=1e-3)
    whole = np.repeat(
        (found.durations > 0).sum(axis=1) == (model.tying.paths(windows) >= 0).sum(axis=1), segments.ends - starts
    )
    along = score_segments(model, frames, segments, found.durations)
    np.testing.assert_array_equal(along.frame_scores[whole], found.frame_scores[whole])


def test_durations_stretch_to_another_path():
    paths = np.array([[0, 1, 2, -1], [0, -1, -1, -1], [0, 1, 2, 3], [0, 1, -1, -1]], np.int32)
    fitted = fit_durations(np.array([[2, 5, 1], [2, 5, 1], [4, 4, 4], [2, 4, 1]]), paths)
    assert fitted.tolist() == [[2, 5, 1, 0], [8, 0, 0, 0], [3, 3, 3, 3], [4, 3, 0, 0]]
