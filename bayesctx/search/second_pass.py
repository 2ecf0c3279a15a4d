"""The second pass: from a trellis to a word lattice under the whole language model.

The words found by the first pass are cut loose from its graph, and joined wherever one ends at the frame, and in the
phonetic context, in which another begins: a *junction*. With triphones every such path has its exact acoustic
score, including paths that the first pass merged away, and a word reached by several back-off routes stands once.
"""

from typing import Any

import numpy as np

from bayesctx.graph.phone_graph import NO_LABEL, Vocabulary
from bayesctx.kernels import inlined, kernel
from bayesctx.lang.phones import ALONE, END, PLACES, SILENCE
from bayesctx.lattice.lattice import NO_WORD, Lattice, Weights
from bayesctx.lm.ngram import NgramModel, advance
from bayesctx.search.trellis import Links
from bayesctx.tables import EMPTY, new_table, pair, table_row, with_room

_ANY = 0xFFFE  # stands for the neighbour of a pause in a junction, since a pause sounds the same beside any
_OVER = 0xFFFF  # the phone after the last
# A token is a word in progress. It is *done* once it has its last phone, and then waits to see the next one.
_ORIGIN, _LABEL, _NEXT_LABEL, _DONE, _BEFORE, _LINK, _SIBLING = range(7)


def word_lattice(
    links: Links, vocabulary: Vocabulary, lm: NgramModel, weights: Weights, beam: float, max_arcs: int
) -> Lattice:
    """The paths within `beam` (in units of the language model's cost) of the best."""
    if not np.any(links.phone >= 0):
        return Lattice.empty()
    nodes, ends = np.unique(np.concatenate([links.source, links.target]), return_inverse=True)
    links = links._replace(source=ends[: len(links.source)], target=ends[len(links.source) :])
    words, acoustic, span_offsets, said = with_room(_find_words, 4 * len(links.source), links, len(nodes))
    junctions, ends = np.unique(words[:, :2], return_inverse=True)
    ends, label, is_pause = ends.reshape(-1, 2), words[:, 2], words[:, 2] == NO_LABEL
    before_pause = words[:, 1] & 0xFFFF == SILENCE
    lexical = np.where(before_pause, vocabulary.cost_before_pause[label], vocabulary.cost_before_speech[label])
    lexical, word = np.where(is_pause, 0.0, lexical), np.where(is_pause, NO_WORD, vocabulary.pron_word[label])

    order = np.argsort(ends[:, 0], kind="stable")
    costs = acoustic / weights.lm_weight + lexical + weights.word_penalty * ~is_pause
    is_last = junctions & 0xFFFF == _OVER
    arguments = ends[order], word[order], costs[order], junctions >> 32 == 0, is_last, lm.arrays, lm.start, float(beam)
    arcs, lm_costs, node_junction = with_room(_apply_lm, 16 * len(word), *arguments)

    ranking = np.argsort(node_junction, kind="stable")
    number = np.argsort(ranking).astype(np.int32)
    frames = np.append(junctions >> 32, junctions[-1] >> 32)[np.maximum(node_junction[ranking], 0)].astype(np.int32)
    picked = np.append(order, len(order))[arcs[:, 2]]  # -1, the end of the sentence, picks an empty extra word
    lattice = Lattice(
        frames,
        number[arcs[:, 0]],
        number[arcs[:, 1]],
        np.append(word, NO_WORD).astype(np.int32)[picked],
        np.append(acoustic, 0).astype(np.float32)[picked],
        lm_costs,
        np.append(lexical, 0).astype(np.float32)[picked],
        np.append(words[:, 3], len(span_offsets) - 1).astype(np.int32)[picked],
        np.append(span_offsets, span_offsets[-1]),
        links.phone[said],
        links.end[said],
    )
    costs = lattice.costs(weights)
    if not np.isfinite(lattice.cheapest(costs)[0][-1]):
        return Lattice.empty()
    return lattice.pruned(costs, beam * weights.lm_weight, max_arcs)


@inlined
def _junction(frame: int, left: int, right: int) -> np.int64:
    if right == SILENCE or right == _OVER:
        left = _ANY
    elif left == SILENCE:
        right = _ANY
    return (np.int64(frame) << 32) | (np.int64(left) << 16) | np.int64(right)


@kernel
def _find_words(capacity: int, links: Any, node_count: int) -> Any:
    """Each (first junction, last junction, pronunciation, span) once, with its best acoustic cost and its links."""
    tokens, costs = np.empty((capacity, 7), np.int64), np.empty(capacity)
    newest, frame = np.full(node_count, -1, np.int64), np.zeros(node_count, np.int64)
    words, found = np.empty((capacity, 4), np.int64), new_table(capacity)
    tokens[0, :], costs[0], newest[0] = -1, 0.0, 0  # the start counts as a done pause with no origin
    tokens[0, _DONE], token_count, word_count = SILENCE, 1, 0
    for link in range(len(links.source) + 1):
        is_end = link == len(links.source)
        source = links.target[-1] if is_end else links.source[link]
        phone = _OVER if is_end else np.int64(links.phone[link])
        token = newest[source]
        while token >= 0:
            if token_count == capacity or word_count == capacity:
                return False, words, costs, newest, newest
            origin, label, next_label = tokens[token, _ORIGIN], tokens[token, _LABEL], tokens[token, _NEXT_LABEL]
            done, cost, before = tokens[token, _DONE], costs[token], token
            if phone >= 0 and done >= 0:
                junction = _junction(frame[source], done, phone)
                if origin >= 0:
                    key = 0
                    for part in (label + 1, origin, junction):  # too wide for one key, so hashed into 63 bits
                        key = ((key ^ (key >> 31)) * 0x2545F4914F6CDD1D + part) & 0x7FFFFFFFFFFFFFFF
                    row = table_row(found, key)
                    if found[row, 1] == EMPTY:
                        found[row, 1], word_count = word_count, word_count + 1
                        words[found[row, 1], 3] = token
                    word = found[row, 1]
                    words[word, 0], words[word, 1], words[word, 2] = origin, junction, label
                    if cost < costs[words[word, 3]]:
                        words[word, 3] = token
                origin, label, next_label, done, cost, before = junction, next_label, NO_LABEL, -1, 0.0, -1
            if not is_end:
                if phone >= 0 and (phone % PLACES == END or phone % PLACES == ALONE):
                    done = phone
                if links.label[link] != NO_LABEL:  # a label comes one phone before its word's last
                    next_label, label = (links.label[link], label) if done >= 0 else (next_label, links.label[link])
                cost, target = cost + links.acoustic[link], links.target[link]
                frame[target] = links.end[link]
                rival = newest[target]
                while rival >= 0 and not (
                    tokens[rival, _ORIGIN] == origin
                    and tokens[rival, _LABEL] == label
                    and tokens[rival, _NEXT_LABEL] == next_label
                    and tokens[rival, _DONE] == done
                ):
                    rival = tokens[rival, _SIBLING]
                if rival < 0:
                    rival, token_count = token_count, token_count + 1
                    tokens[rival, _ORIGIN], tokens[rival, _LABEL], tokens[rival, _NEXT_LABEL] = (
                        origin,
                        label,
                        next_label,
                    )
                    tokens[rival, _DONE], tokens[rival, _SIBLING], costs[rival] = done, newest[target], np.inf
                    newest[target] = rival
                if cost < costs[rival]:  # a free link adds nothing to the segmentation
                    costs[rival], tokens[rival, _LINK] = cost, link if phone >= 0 else tokens[token, _LINK]
                    tokens[rival, _BEFORE] = before if phone >= 0 else tokens[token, _BEFORE]
            token = tokens[token, _SIBLING]

    acoustic, span_of_token = np.empty(word_count), np.full(token_count, -1, np.int64)
    offsets, said = [0], [0][:0]
    for word in range(word_count):
        token = words[word, 3]
        acoustic[word] = costs[token]
        if span_of_token[token] < 0:
            span_of_token[token], at = len(offsets) - 1, token
            while at >= 0:
                said.insert(offsets[-1], tokens[at, _LINK])
                at = tokens[at, _BEFORE]
            offsets.append(len(said))
        words[word, 3] = span_of_token[token]
    return True, words[:word_count], acoustic, np.array(offsets), np.array(said)


@kernel
def _apply_lm(
    capacity: int, ends: np.ndarray, word: np.ndarray, costs: np.ndarray, is_first: np.ndarray, is_last: np.ndarray,
    lm: Any, start: int, beam: float,
) -> Any:  # fmt: skip
    """A node is a junction and a language-model state. An arc is (source, target, word found, or -1 at the end)."""
    arcs, lm_costs = np.empty((capacity, 3), np.int32), np.empty(capacity, np.float32)
    junction_of, state_of, sibling = (
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
    )
    forward, numbers = np.empty(capacity), new_table(capacity)
    members = np.full((len(is_last), 2), -1, np.int64)  # each junction's first and last node
    least = np.full(len(is_last), np.inf)
    junction_of[0], state_of[0], forward[0], sibling[0], junction_of[1] = -1, start, 0.0, -1, len(is_last)
    node_count, arc_count, last = 2, 0, 0
    for junction in range(np.sum(is_first) - 1, len(is_last)):  # node 0 stands for all the junctions at frame 0
        first = last
        while last < len(word) and ends[last, 0] <= junction:
            last += 1
        node = 0 if is_first[junction] else members[junction, 0]
        while node >= 0:
            if arc_count + last - first + 3 > capacity:
                return False, arcs, lm_costs, junction_of
            if node == 0 or forward[node] <= least[junction] + beam:
                for found in range(first, last):
                    state, cost = (
                        (state_of[node], 0.0) if word[found] == NO_WORD else advance(lm, state_of[node], word[found])
                    )
                    total, reached = forward[node] + costs[found] + cost, ends[found, 1]
                    if total > least[reached] + beam or total == np.inf:
                        continue
                    row = table_row(numbers, pair(reached, state))
                    if numbers[row, 1] == EMPTY:
                        numbers[row, 1] = new = node_count
                        junction_of[new], state_of[new], forward[new], sibling[new] = reached, state, total, -1
                        if members[reached, 0] < 0:
                            members[reached, 0] = new
                        else:
                            sibling[members[reached, 1]] = new
                        members[reached, 1], node_count = new, node_count + 1
                    target = numbers[row, 1]
                    forward[target], least[reached] = min(forward[target], total), min(least[reached], total)
                    arcs[arc_count, 0], arcs[arc_count, 1], arcs[arc_count, 2], lm_costs[arc_count] = (
                        node,
                        target,
                        found,
                        cost,
                    )
                    arc_count += 1
                if is_last[junction] and lm.final_cost[state_of[node]] < np.inf:
                    arcs[arc_count, 0], arcs[arc_count, 1], arcs[arc_count, 2] = node, 1, -1
                    lm_costs[arc_count], arc_count = lm.final_cost[state_of[node]], arc_count + 1
            node = sibling[node]
    return True, arcs[:arc_count], lm_costs[:arc_count], junction_of[:node_count]
