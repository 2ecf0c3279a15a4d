"""Small random models and graphs, and slow, plain answers to check the fast code against."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import PLACES, SILENCE
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, TRIPHONE, ContextCounts, phone_windows, window_keys
from bayesctx.model.interfaces import NO_STATE, Tying
from bayesctx.model.mixtures import GaussianMixtures

STATES, DIM = 24, 3
ENTRIES = [("a", "x", 1.0, 0.3), ("a", "y", 0.5, 0.6), ("ab", "x y", 1.0, 0.2), ("ba", "y x"), ("bah", "y x")]
LANG = Lang.from_entries(ENTRIES, pause_probability=0.4)


@dataclass(frozen=True)
class HashedTying(Tying):
    """Every context gets arbitrary states, so any mistake in a context shows."""

    lengths: np.ndarray  # of each phone's path

    def paths(self, windows):
        viewed = self.context.view(windows)
        paths = (window_keys(viewed)[:, None] >> (8 * np.arange(self.lengths.max(), dtype=np.uint64))) % STATES
        inside = np.arange(paths.shape[1]) < self.lengths[viewed[:, CENTRE] // PLACES, None]
        return np.where(inside, paths.astype(np.int32), NO_STATE)


def random_mixtures(random, states=STATES, dim=DIM, most=6):
    sizes = random.integers(1, most + 1, states)
    weights = np.concatenate([random.dirichlet(np.ones(size)) for size in sizes])
    shape = sizes.sum(), dim
    return GaussianMixtures(np.cumsum([0, *sizes]), weights, random.normal(size=shape), random.uniform(0.3, 2, shape))


def random_model(random, lengths=(1, 1, 1, 1), context=TRIPHONE):
    tying, nothing = HashedTying(context, np.array(lengths)), ContextCounts.of(np.zeros((0, 7), np.int16))
    return AcousticModel(LANG.phones, {}, tying, random_mixtures(random), random.uniform(0.2, 0.8, STATES), nothing)


def plain_scores(mixtures, frames):
    """(states, T) log-likelihoods, by scipy."""
    terms = [
        np.log(weight) + np.atleast_1d(multivariate_normal(mean, np.diag(variance)).logpdf(frames))
        for weight, mean, variance in zip(mixtures.weights, mixtures.means, mixtures.variances, strict=True)
    ]
    return np.array([logsumexp(terms[low:high], axis=0) for low, high in itertools.pairwise(mixtures.offsets)])


def best_durations(states, scores, self_loop):
    """(cost, durations) of the best way to spend all the frames in these states, trying every way."""
    frames, best = scores.shape[1], (np.inf, None)
    running = np.pad(np.cumsum(scores, axis=1), ((0, 0), (1, 0)))
    for cuts in itertools.combinations(range(1, frames), len(states) - 1):
        bounds = np.array([0, *cuts, frames])
        durations = np.diff(bounds)
        emitted = running[states, bounds[1:]] - running[states, bounds[:-1]]
        cost = -(emitted + (durations - 1) * np.log(self_loop[states]) + np.log1p(-self_loop[states])).sum()
        best = min(best, (cost, durations), key=lambda pair: pair[0])
    return best


def ways_to_say(words):
    """(position-dependent phones, lexical cost) of every choice of pronunciations and pauses."""
    choices = [[([], 0.0), ([SILENCE], 0.0)]]
    for word in map(LANG.find, words):
        choices.append([])
        for pron, phones in enumerate(LANG.pronunciations(word), LANG.word_prons[word]):
            cost, pause = LANG.pron_cost[pron], LANG.pause_probability[pron]
            choices[-1] += [(list(phones), cost - np.log1p(-pause)), ([*phones, SILENCE], cost - np.log(pause))]
    for way in itertools.product(*choices):
        yield [phone for phones, _ in way for phone in phones], sum(cost for _, cost in way)


def best_way(model, words, scores, lm_weight):
    """(cost, phones, durations) of the best alignment of `words`, by brute force."""
    best = np.inf, None, None
    for phones, lexical in ways_to_say(words):
        states = model.tying.paths(phone_windows(np.array(phones))).ravel()
        if 0 < len(states := states[states != NO_STATE]) <= scores.shape[1]:
            cost, durations = best_durations(states, scores, model.self_loop)
            best = min(best, (cost + lm_weight * lexical, phones, durations), key=lambda way: way[0])
    return best
