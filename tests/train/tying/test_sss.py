import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import norm

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.ragged import offsets_of
from bayesctx.jobs.stage import JobOptions, run_stage
from bayesctx.lang.phones import ALONE, BEGIN, END, INSIDE, PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, TRIPHONE, WIDTH, Context
from bayesctx.model.hmnet import HMnet
from bayesctx.search.alignments import AlignmentArchive
from bayesctx.train.gmm.moments import run_moments
from bayesctx.train.tying.sss.contextual import best_contextual_split, moments_by_value
from bayesctx.train.tying.sss.network import Network, PathLengths, grow_network
from bayesctx.train.tying.sss.options import SssOptions
from bayesctx.train.tying.sss.phone_speech import PhoneSpeech, sort_by_phone, speech_of_phone, summarise
from bayesctx.train.tying.sss.temporal import best_temporal_split

DIM, PHONES, OWN, UNSEEN = 6, 9, 2, 8  # OWN is the centre phone; UNSEEN is never its neighbour, and sounds like 3
FLOOR = np.full(DIM, 1e-9)


def options(**changes):
    return Config.load().build("sss", SssOptions, **changes)


def windows_of(rows, context):
    """Rows of (the centre's place, the phone at each offset)."""
    rows = np.array(rows)
    windows = np.full((len(rows), WIDTH), INSIDE, np.int16)
    windows[:, CENTRE] = PLACES * OWN + rows[:, 0]
    windows[:, [CENTRE + offset for offset in context.offsets]] += PLACES * rows[:, 1:].astype(np.int16)
    return windows


def every_context(context):
    return list(itertools.product(range(PLACES), *[range(PHONES)] * len(context.offsets)))


def planted(place, first, second):
    """Seven states; only some contexts have a path of four."""
    start = ["a" if first in (3, 4, UNSEEN) else "b"]
    middle = ["c"]
    end = ["d", "e"] if second in (5, 6) else ["f" if place in (END, ALONE) else "g"]
    return start + middle + end


def speak(topology, context, count=3000, lengths=lambda random, states: 1 + random.geometric(0.4, states)):
    """Speech whose alignment shares each segment evenly among three states, and all phones' moments."""
    random = np.random.default_rng(0)
    means = {name: random.normal(0, 2, DIM) for name in "abcdefg"}
    means["e"] = means["d"] + 1.5
    means["c"] -= 6
    rows = np.column_stack([random.integers(PLACES, size=count), random.integers(UNSEEN, size=(count, 2))])
    paths = [topology(*row) for row in rows]
    parts = [np.repeat([means[name] for name in path], lengths(random, len(path)), axis=0) for path in paths]
    frames = np.concatenate(parts)
    frames = (frames + random.normal(size=frames.shape)).astype(np.float32)
    durations = np.diff(np.array([len(part) for part in parts])[:, None] * np.arange(4) // 3).astype(np.int32)
    sounds = random.normal(0, 2, (PHONES, 3, DIM))
    sounds[UNSEEN] = sounds[3] + 0.01
    totals = 100 * np.concatenate([np.ones((PHONES, 3, 1)), sounds, sounds**2 + 1], axis=2)
    totals[OWN] = run_moments(frames, durations, np.tile(np.arange(3), count), 3)
    return PhoneSpeech(windows_of(rows, context), durations, frames), totals


def paths_of(network, context):
    is_own = np.arange(PHONES) == OWN
    tying = HMnet(context, offsets_of(len(network.visits) * is_own), network.accepts, network.longest * is_own)
    return [path[path >= 0].tolist() for path in tying.paths(windows_of(every_context(context), context))]


def fitted_log_likelihood(frames):
    return norm.logpdf(frames, frames.mean(axis=0), frames.std(axis=0)).sum()


@pytest.mark.parametrize("context", [TRIPHONE, Context("Csk3", (-2, 2))], ids=lambda context: context.name)
def test_a_planted_topology_is_recovered_for_seen_and_unseen_contexts(context):
    network = grow_network(*speak(planted, context), context, options())
    pairs = set()
    for row, path in zip(every_context(context), paths_of(network, context), strict=True):
        pairs |= set(zip(planted(*row), path, strict=True))
    assert len(pairs) == len(network.visits) == len({state for _, state in pairs}) == 7
    assert network.longest == 4


def test_speech_without_structure_gets_no_split():
    speech, totals = speak(lambda *_: "acd", TRIPHONE)
    assert len(grow_network(speech, totals, TRIPHONE, options()).visits) == 3


@pytest.mark.parametrize("changes", [{"longest_path": 3}, {"temporal_cost": 1e4}])
def test_temporal_splits_can_be_ruled_out(changes):
    network = grow_network(*speak(planted, TRIPHONE), TRIPHONE, options(**changes))
    assert {len(path) for path in paths_of(network, TRIPHONE)} == {3}


def test_a_path_does_not_outgrow_its_segments():
    def often_short(random, states):
        return np.array([1, 1, 1, 0]) if random.random() < 0.2 else 1 + random.geometric(0.4, states)

    speech, totals = speak(lambda *_: "acde", TRIPHONE, lengths=often_short)
    grown = [grow_network(speech, totals, TRIPHONE, options(max_short_share=share)) for share in (0.1, 0.3)]
    assert [network.longest for network in grown] == [3, 4]


@pytest.mark.parametrize(("longest", "seed"), [(4, 0), (5, 1), (6, 2)])
def test_every_context_has_one_path_however_far_growth_goes(longest, seed):
    lavish = options(
        contextual_cost=0.02, temporal_cost=0.02, longest_path=longest, min_state_frames=20, max_short_share=1.0
    )
    network = grow_network(*speak(planted, TRIPHONE, 600), TRIPHONE, lavish, seed)
    paths = paths_of(network, TRIPHONE)
    assert len(network.visits) > 30
    assert 3 <= min(map(len, paths)) <= max(map(len, paths)) <= network.longest <= longest
    assert {state for path in paths for state in path} == set(range(len(network.visits)))


@given(st.integers(0, 10_000))
def test_path_lengths_equal_a_count_over_all_contexts(seed):
    random = np.random.default_rng(seed)
    lengths, counted = PathLengths(Network.unsplit(np.zeros((3, 1)), np.zeros(3), TRIPHONE, 3)), np.full((4, 4, 4), 3)
    for _ in range(5):
        accepts = random.permuted(np.arange(4) < random.integers(1, 4, (3, 1)), axis=1)
        assert lengths.longest(accepts) == counted[np.ix_(*accepts)].max()
        lengths.lengthen(accepts)
        counted[np.ix_(*accepts)] += 1


@given(st.integers(0, 10_000))
def test_the_contextual_gain_is_the_plain_formula_and_the_best_of_all_partitions(seed):
    random = np.random.default_rng(seed)
    values = random.integers(5, size=(400, 2)).astype(np.int16)
    centres = random.normal(0, 0.3, (5, DIM)) + 2 * random.permutation([0, 0, 1, 1, 1])[:, None]
    frames = (centres[values[:, 1]] + random.normal(size=(400, DIM))).astype(np.float32)
    by_value = moments_by_value(frames, np.arange(400), np.ones(400, np.int32), values, 5)
    split = best_contextual_split(by_value, np.ones((2, 5, 5)), FLOOR, options(min_state_frames=10))

    def gain(factor, side):
        exact, first = frames.astype(float), np.array(side)[values[:, factor]]
        return fitted_log_likelihood(exact[first]) + fitted_log_likelihood(exact[~first]) - fitted_log_likelihood(exact)

    sides = [(False, *rest) for rest in itertools.product([False, True], repeat=4) if any(rest)]
    assert split.gain == pytest.approx(gain(split.factor, split.side))
    assert split.gain == pytest.approx(max(gain(factor, side) for factor in (0, 1) for side in sides))


@given(st.integers(0, 10_000))
def test_the_temporal_gain_is_a_sum_over_every_boundary(seed):
    random = np.random.default_rng(seed)
    runs = [random.normal(size=(n, DIM)) + np.linspace(0, 2, n)[:, None] for n in random.integers(1, 7, 20)]
    runs = [run.astype(np.float32).astype(float) for run in runs]
    lengths = np.array([len(run) for run in runs], np.int32)
    frames = np.concatenate(runs).astype(np.float32)
    split = best_temporal_split(frames, offsets_of(lengths)[:-1], lengths, FLOOR, options(min_state_frames=1))
    runs = [run for run in runs if len(run) > 1]

    def in_state(run, moments):
        mean, self_loop = moments[1 : 1 + DIM] / moments[0], 1 - len(runs) / moments[0]
        emitted = norm.logpdf(run, mean, np.sqrt(moments[1 + DIM :] / moments[0] - mean**2)).sum()
        return emitted + (len(run) - 1) * np.log(self_loop) + np.log(1 - self_loop)

    early, late = split.moments
    after = sum(
        logsumexp([in_state(run[:cut], early) + in_state(run[cut:], late) for cut in range(1, len(run))])
        for run in runs
    )
    extra = np.array([len(run) - 2 for run in runs])
    self_loop = extra.mean() / (1 + extra.mean())
    before = fitted_log_likelihood(np.concatenate(runs)) + (extra * np.log(self_loop) + np.log(1 - self_loop)).sum()
    assert split.gain == pytest.approx(after - before)


def test_the_penalties_are_half_the_new_parameters_times_the_log_of_the_frames():
    assert options(contextual_cost=2.0, temporal_cost=20.0).penalties(25, np.e**10) == pytest.approx((500, 5100))


def test_hidden_and_unknown_phones():
    accepts = np.ones((5, 3, PHONES + 1), np.bool_)
    accepts[0, 1, -1], accepts[1, 1, :-1] = False, False
    is_own = np.arange(PHONES) == OWN
    tying = HMnet(Context("within", (-1, 1), 0), offsets_of(5 * is_own), accepts, 4 * is_own)
    windows = windows_of([(INSIDE, 3, 3), (BEGIN, 3, 3)], TRIPHONE)
    assert tying.paths(windows).tolist() == [[0, 2, 3, 4], [1, 2, 3, 4]]
    with pytest.raises(ValueError, match="does not know"):
        tying.paths(windows_of([(INSIDE, PHONES, 3)], TRIPHONE))


@pytest.mark.parametrize("changes", [{"contextual_cost": 0.0}, {"longest_path": 2}, {"max_short_share": 1.5}])
def test_settings_out_of_range_are_refused(changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        options(**changes)


def test_a_sample_of_a_phone_is_every_nth_segment(tiny_work, tmp_path):
    archive = AlignmentArchive.open(tiny_work / "tri")
    chunks = archive.chunks(FeatureSet.open(tiny_work / "data/train"))

    def build(stage):
        files = sort_by_phone(stage, "sort", chunks * 2, TRIPHONE, 3, len(archive.phones))
        whole, quarter = (speech_of_phone(files, OWN, share) for share in (1.0, 0.25))
        assert whole.frames.sum(axis=0, dtype=float) == pytest.approx(summarise(files)[0][OWN].sum(axis=0)[1:26])
        is_kept = np.arange(len(whole.windows)) % 4 == 0
        assert np.array_equal(quarter.windows, whole.windows[is_kept])
        assert np.array_equal(quarter.frames, whole.frames[np.repeat(is_kept, whole.durations.sum(axis=1))])

    run_stage("sort", tmp_path, inputs=[], options={}, build=build, jobs=JobOptions(nj=1))


def test_commands_train_decode_and_give_components(tiny_work, tmp_path, cli):
    data, lang, sss = tiny_work / "data", tiny_work / "lang", tmp_path / "sss"
    settings = ["--config", data / "settings.toml", "--nj", 1]
    grown = [*settings, "--tying", "sss", "--temporal-cost", 1, "--min-state-frames", 30]
    assert cli("train-tri", data / "train", lang, tiny_work / "mono", sss, *grown)[0] == 0
    model = AcousticModel.load(sss)
    assert isinstance(model.tying, HMnet)
    assert model.state_count > 3 * len(model.phones)
    assert set(model.tying.longest) == {3, 4}
    model.save(tmp_path / "again.npz")
    assert (tmp_path / "again.npz").read_bytes() == (sss / "model.npz").read_bytes()

    assert cli("make-graph", lang, tiny_work / "lm", sss, sss / "graph")[0] == 0
    assert cli("decode", data / "dev", sss / "graph", sss, sss / "lattices", *settings)[0] == 0
    assert cli("make-nbest", sss / "lattices", sss / "nbest", *settings)[0] == 0
    assert float(cli("score", data / "dev/text", sss / "nbest/hyp.txt")[1].split()[1]) < 25

    runs = {"one": grown, "two": [*grown, "--nj", 2], "seeded": [*grown, "--seed", 1], "tree": settings}
    for name, arguments in runs.items():
        assert cli("train-component", "L3", data / "train", sss, tmp_path / name, *arguments)[0] == 0
    one, two, seeded = ((tmp_path / name / "model.npz").read_bytes() for name in ("one", "two", "seeded"))
    assert one == two != seeded


def test_an_unknown_tying_is_refused(tiny_work, tmp_path, cli):
    status, _, err = cli("train-component", "C1", tiny_work / "data/train", tiny_work / "tri", tmp_path, "--tying", "x")
    assert status and "tree or sss" in err
