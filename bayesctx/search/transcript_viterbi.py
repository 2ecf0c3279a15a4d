"""Viterbi alignment of one transcript with Gaussian mixtures, which is most of the work of training.

The decoder can do this too, and does so for every other kind of model. But it must be given the scores of all the
states that it might reach, a block of frames at a time, and that is several times the few which stay in an alignment's
beam. Here a state is scored only when a token needs it, for the next sixteen frames.

A transcript's graph is so regular that it is built directly. Its *nodes* are the start, the phones of each word's
pronunciations, an optional pause before and after each word, and the end. A *unit* is a node together with one arc into
it and one arc out of it, which fix its two neighbours. A token that leaves a unit waits on the outgoing arc, and enters
all the units that begin with that arc. Arcs are numbered in the order of their sources, so the living tokens lie in a
narrow range of arcs, which moves along the transcript.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesctx.kernels import inlined, kernel
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import SILENCE
from bayesctx.model import lanes
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.model.interfaces import NO_STATE
from bayesctx.model.lanes import LANES
from bayesctx.model.mixtures import GaussianMixtures, score_tile
from bayesctx.search.alignments import StateAlignment

# Room for the record of a search. A usual frame adds 15 visits under a beam of 96 nats.
_VISITS_PER_FRAME_AND_NAT, _MOST_VISITS = 3, 10_000_000
# The columns of `visits`. A visit is a token's entry into a state of a unit.
_UNIT, _POSITION, _FRAME, _EARLIER = range(4)
_NO_VISIT = -1


class _Units(NamedTuple):
    """A transcript's phones in context. The units that begin with arc a are those from offsets[a] to offsets[a + 1]."""

    offsets: np.ndarray  # (arcs + 1,); the arcs from the start come first, and those to the end have no units
    exits: np.ndarray  # (units,) the outgoing arc
    costs: np.ndarray  # (units,) nats, of that arc's pronunciation and pause
    windows: np.ndarray  # (units, 7)
    start_arcs: int  # how many arcs leave the start


class TooManyPathsError(Exception):
    """The beam holds more paths than this search can record. The decoder limits their number, and can go on."""


def suits(model: AcousticModel) -> bool:
    """Whether the model has plain mixtures, at most triphone context and no skips."""
    reach = max(model.context.left, model.context.right)
    return type(model.outputs) is GaussianMixtures and reach <= 1 and model.tying.skips() is None


def align_transcript(
    model: AcousticModel, lang: Lang, words: np.ndarray, frames: np.ndarray, beam: float, lexicon_weight: float
) -> StateAlignment | None:
    """The lexicon's `words` on frames (T, D); None if no path within `beam` nats of the best ends at the last frame."""
    assert isinstance(model.outputs, GaussianMixtures)
    if len(words) and not 0 <= words.min() <= words.max() < len(lang.word_prons) - 1:
        raise ValueError("the transcript has a word that the lexicon lacks")
    lexicon = lang.word_prons, lang.pron_offsets, lang.pron_phones, lang.pron_cost, lang.pause_probability
    units = _Units(*_units_of(words, *lexicon))
    paths, transitions = model.tying.paths(units.windows), model.transition_costs()
    unit_costs = lexicon_weight * units.costs
    room = int(min(_VISITS_PER_FRAME_AND_NAT * beam * len(frames), _MOST_VISITS)) + paths.size
    visits, costs, last = _search(
        units.offsets, units.exits, unit_costs, units.start_arcs, paths, *transitions,
        *model.outputs.packed, model.outputs.columns_of(frames), len(frames), float(beam), room,
    )  # fmt: skip
    if last == room:
        raise TooManyPathsError
    if costs[last] == np.inf:
        return None
    said, durations, log_likelihood = _trace_back(visits, costs, last, unit_costs, paths, *transitions)
    return StateAlignment(units.windows[said, CENTRE], durations, log_likelihood)


@kernel
def _units_of(
    words: np.ndarray, word_prons: np.ndarray, pron_offsets: np.ndarray, pron_phones: np.ndarray,
    pron_cost: np.ndarray, pause_probability: np.ndarray,
) -> Any:  # fmt: skip
    """The fields of `_Units`."""
    node_count, most_arcs, variants = 3, 3, 1
    for word in words:
        length = pron_offsets[word_prons[word + 1]] - pron_offsets[word_prons[word]]
        before, variants = variants, word_prons[word + 1] - word_prons[word]
        node_count, most_arcs = node_count + length + 1, most_arcs + length + (before + 2) * variants + 1
    phones, first_arc = np.empty(node_count, np.int16), np.empty(node_count + 1, np.int64)
    targets, arc_costs = np.empty(most_arcs, np.int64), np.empty(most_arcs, np.float64)

    # The start is laid out as a word of one silent phone, after which a pause costs nothing.
    node = arc = 0
    for index in range(-1, len(words)):
        low, high = (word_prons[words[index]], word_prons[words[index] + 1]) if index >= 0 else (0, 1)
        pause = node + (pron_offsets[high] - pron_offsets[low] if index >= 0 else 1)
        is_last = index + 1 == len(words)
        next_low, next_high = (0, 1) if is_last else (word_prons[words[index + 1]], word_prons[words[index + 1] + 1])
        for pron in range(low, high + 1):  # The last turn is the pause's.
            is_spoken, before_pause, before_speech = index >= 0 and pron < high, 0.0, 0.0
            length = pron_offsets[pron + 1] - pron_offsets[pron] if is_spoken else 1
            for at in range(length):
                phones[node], first_arc[node] = pron_phones[pron_offsets[pron] + at] if is_spoken else SILENCE, arc
                node += 1
                if at + 1 < length:
                    targets[arc], arc_costs[arc], arc = node, 0.0, arc + 1
            if is_spoken:
                before_pause = pron_cost[pron] - np.log(np.float64(pause_probability[pron]))
                before_speech = pron_cost[pron] - np.log1p(-np.float64(pause_probability[pron]))
            if pron < high:
                targets[arc], arc_costs[arc], arc = pause, before_pause, arc + 1
            for following in range(next_low, next_high):
                first_phone = pause + 1 + pron_offsets[following] - pron_offsets[next_low]
                targets[arc], arc_costs[arc], arc = first_phone, before_speech, arc + 1
    phones[node], first_arc[node], first_arc[node + 1] = SILENCE, arc, arc

    offsets = np.zeros(arc + 1, np.int64)
    for entry in range(arc):
        offsets[entry + 1] = offsets[entry] + first_arc[targets[entry] + 1] - first_arc[targets[entry]]
    exits, costs = np.empty(offsets[arc], np.int64), np.empty(offsets[arc], np.float64)
    windows, unit = np.zeros((offsets[arc], WIDTH), np.int16), 0
    for source in range(node_count):
        for entry in range(first_arc[source], first_arc[source + 1]):
            for leaving in range(first_arc[targets[entry]], first_arc[targets[entry] + 1]):
                exits[unit], costs[unit] = leaving, arc_costs[leaving]
                windows[unit, CENTRE - 1], windows[unit, CENTRE] = phones[source], phones[targets[entry]]
                windows[unit, CENTRE + 1], unit = phones[targets[leaving]], unit + 1
    return offsets, exits, costs, windows, first_arc[1]


@inlined
def _entry_cost(unit_costs: np.ndarray, per_visit: np.ndarray, unit: int, position: int, state: int) -> float:
    return per_visit[state] + (unit_costs[unit] if position == 0 else 0.0)


@kernel
def _search(
    offsets: np.ndarray, exits: np.ndarray, unit_costs: np.ndarray, start_arcs: int, paths: np.ndarray,
    per_frame: np.ndarray, per_visit: np.ndarray, packed: np.ndarray, groups: np.ndarray, widest: int,
    columns: np.ndarray, frame_count: int, beam: float, room: int,
) -> Any:  # fmt: skip
    """Gives `visits`, the cost before each, and the number of a last one, which closes the best path.

    That number is `room` if so many visits were too few. A token is a cost and its latest visit.
    """
    (unit_count, width), arc_count = paths.shape, len(offsets) - 1
    visits, before = np.empty((room + 1, 4), np.int32), np.empty(room + 1, np.float64)
    costs, latest = np.empty((unit_count, width), np.float64), np.empty((unit_count, width), np.int64)
    waiting, waiting_visit = np.empty(arc_count, np.float64), np.empty(arc_count, np.int64)
    tiles, tile_end = np.empty((len(per_frame), LANES), np.float32), np.zeros(len(per_frame), np.int64)
    terms = np.empty(widest * LANES, np.float32)
    for arc in range(arc_count):
        waiting[arc], waiting_visit[arc] = 0.0 if arc < start_arcs else np.inf, _NO_VISIT
        for unit in range(offsets[arc], offsets[arc + 1]):
            for position in range(width):
                costs[unit, position] = np.inf

    low, high, threshold, count = 0, start_arcs - 1, beam, 0
    for frame in range(frame_count):
        # Going backwards, a state's predecessor still holds its token of the frame before.
        arcs, low, high, lowest = range(high, low - 1, -1), arc_count, -1, np.inf
        for arc in arcs:
            arriving, waiting[arc] = waiting[arc], np.inf
            for unit in range(offsets[arc], offsets[arc + 1]):
                for position in range(width - 1, -1, -1):
                    state, cost = paths[unit, position], costs[unit, position]
                    source = costs[unit, position - 1] if position else arriving
                    if state == NO_STATE or min(cost, source) > threshold:
                        costs[unit, position] = np.inf
                        continue
                    entered = source + _entry_cost(unit_costs, per_visit, unit, position, state)
                    if entered < cost:
                        if count == room:
                            return visits, before, count
                        visits[count, _UNIT], visits[count, _POSITION], visits[count, _FRAME] = unit, position, frame
                        visits[count, _EARLIER] = latest[unit, position - 1] if position else waiting_visit[arc]
                        before[count], latest[unit, position], cost, count = source, count, entered, count + 1
                    if tile_end[state] <= frame:
                        peak, total = score_tile(packed, groups[state], groups[state + 1], columns, frame, terms)
                        lanes.store(tiles, state * LANES, peak + lanes.log(total))
                        tile_end[state] = frame + LANES
                    cost += per_frame[state] - tiles[state, frame + LANES - tile_end[state]]
                    costs[unit, position], lowest, low, high = cost, min(lowest, cost), arc, max(high, arc)
                    is_last = position + 1 == width or paths[unit, position + 1] == NO_STATE
                    if is_last and cost < waiting[exits[unit]]:
                        waiting[exits[unit]], waiting_visit[exits[unit]] = cost, latest[unit, position]
                        high = max(high, exits[unit])
        threshold = lowest + beam

    before[count], visits[count, _FRAME], visits[count, _EARLIER] = np.inf, frame_count, _NO_VISIT
    for arc in range(arc_count):
        if offsets[arc] == offsets[arc + 1] and waiting[arc] < before[count]:
            before[count], visits[count, _EARLIER] = waiting[arc], waiting_visit[arc]
    return visits, before, count


@kernel
def _trace_back(
    visits: np.ndarray, before: np.ndarray, last: int, unit_costs: np.ndarray, paths: np.ndarray,
    per_frame: np.ndarray, per_visit: np.ndarray,
) -> Any:  # fmt: skip
    """The units of the path that `last` closes, the frames in each of their states, and their log-likelihoods."""
    count, visit = 0, visits[last, _EARLIER]
    while visit != _NO_VISIT:
        count, visit = count + (visits[visit, _POSITION] == 0), visits[visit, _EARLIER]
    units, durations = np.empty(count, np.int64), np.zeros((count, paths.shape[1]), np.int32)
    log_likelihood, later, visit = np.zeros(count, np.float32), last, visits[last, _EARLIER]
    while visit != _NO_VISIT:
        unit, position, frames = visits[visit, _UNIT], visits[visit, _POSITION], visits[later, _FRAME]
        state, frames = paths[unit, position], frames - visits[visit, _FRAME]
        paid = frames * per_frame[state] + _entry_cost(unit_costs, per_visit, unit, position, state)
        units[count - 1], durations[count - 1, position] = unit, frames
        log_likelihood[count - 1] += paid + before[visit] - before[later]
        count, later, visit = count - (position == 0), visit, visits[visit, _EARLIER]
    return units, durations, log_likelihood
