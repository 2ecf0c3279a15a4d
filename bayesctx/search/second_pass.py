"""The second pass, which turns the first pass's trellis into a word lattice under the whole language model.

The first pass used a pruned language model, and its trellis is made of phones. The lattice is built in three steps.

1. `_find_words` follows the trellis's links and collects every word in it, with its best acoustic cost. A word is
   known by its pronunciation and by the *junctions* at its two ends. A junction is a frame, with the phones on either
   side of it. The states of the first pass's graph are forgotten.
2. `_apply_lm` joins any word that ends at a junction to any that begins there. A node of the lattice is a junction
   together with a state of the whole language model, so each arc gets its exact n-gram cost.
3. The lattice is pruned to the beam.

For example, suppose that the trellis has "a cat" and "the cap", and that both pass frame 30 between "ah" and "k". The
lattice then has "a cap" and "the cat" too. With triphones their acoustic costs are exact, since the phones on both
sides of the junction are the same. A word that the first pass reached by several back-off routes appears only once.
"""

from typing import Any

import numpy as np

from bayesctx.graph.phone_graph import NO_LABEL, Vocabulary
from bayesctx.kernels import inlined, kernel
from bayesctx.lang.phones import ALONE, END, PLACES, SILENCE
from bayesctx.lattice.lattice import NO_WORD, Lattice, Weights
from bayesctx.lm.grammar.grammar import Grammar, LanguageModel
from bayesctx.lm.ngram import advance
from bayesctx.search.trellis import Links
from bayesctx.tables import EMPTY, VALUE, new_table, pair, table_row, with_room

# A junction is one integer: its frame, then 16 bits for the phone on its left, then 16 for the phone on its right.
_FRAME_SHIFT, _PHONE_BITS, _PHONE_MASK = 32, 16, 0xFFFF
_ANY = 0xFFFE  # This stands for the phone beside a pause, since a pause sounds the same beside any.
_OVER = 0xFFFF  # This stands for the phone after the utterance's last.

# The columns of `tokens`. A token is a word in progress at one node of the trellis.
_ORIGIN = 0  # the junction at which the word began
_LABEL = 1  # its pronunciation, once that is known
_NEXT_LABEL = 2  # the next word's pronunciation, if the graph gave it early
_DONE = 3  # its last phone, or -1 before that; a token that is done waits to see the next phone
_BEFORE = 4  # the token of the word's previous phone, or -1
_LINK = 5  # the link of its latest phone
_SIBLING = 6  # the next token at the same node, or -1

# The columns of `words`. _SPAN numbers the word's run of phones; until the runs are traced, it holds its best token.
_FROM_JUNCTION, _TO_JUNCTION, _PRONUNCIATION, _SPAN = range(4)
_BEST_TOKEN = _SPAN
# The columns of `arcs`. _FOUND numbers a word that was found, and is -1 for the end of the sentence.
_SOURCE, _TARGET, _FOUND = range(3)
# The columns of `members`, which holds the two ends of each junction's linked list of nodes.
_HEAD, _TAIL = range(2)


def word_lattice(
    links: Links, vocabulary: Vocabulary, lm: LanguageModel, weights: Weights, beam: float, max_arcs: int
) -> Lattice:
    """The paths within `beam` (in units of the language model's cost) of the best."""
    if not np.any(links.phone >= 0):
        return Lattice.empty()
    nodes, ends = np.unique(np.concatenate([links.source, links.target]), return_inverse=True)
    links = links._replace(source=ends[: len(links.source)], target=ends[len(links.source) :])
    words, acoustic, span_offsets, said = with_room(_find_words, 4 * len(links.source), links, len(nodes))
    if not len(words):
        return Lattice.empty()
    junctions, ends = np.unique(words[:, [_FROM_JUNCTION, _TO_JUNCTION]], return_inverse=True)
    ends, label = ends.reshape(-1, 2), words[:, _PRONUNCIATION]
    is_pause, before_pause = label == NO_LABEL, words[:, _TO_JUNCTION] & _PHONE_MASK == SILENCE
    lexical = np.where(before_pause, vocabulary.cost_before_pause[label], vocabulary.cost_before_speech[label])
    lexical, word = np.where(is_pause, 0.0, lexical), np.where(is_pause, NO_WORD, vocabulary.pron_word[label])

    order = np.argsort(ends[:, _FROM_JUNCTION], kind="stable")
    costs = acoustic / weights.lm_weight + lexical + weights.word_penalty * ~is_pause
    junction_frames, is_last = junctions >> _FRAME_SHIFT, junctions & _PHONE_MASK == _OVER
    # Under a grammar, the cheapest way to a junction may lead to no sentence, so it must not prune the others.
    margin = np.inf if isinstance(lm, Grammar) else float(beam)
    first_count = int(np.sum(junction_frames == 0))
    arguments = ends[order], word[order], costs[order], first_count, is_last, lm.arrays, lm.start, margin
    arcs, lm_costs, node_junction = with_room(_apply_lm, 16 * len(word), *arguments)

    ranking = np.argsort(node_junction, kind="stable")
    number = np.argsort(ranking).astype(np.int32)
    frames = np.append(junction_frames, junction_frames[-1])[np.maximum(node_junction[ranking], 0)].astype(np.int32)
    picked = np.append(order, len(order))[arcs[:, _FOUND]]  # The end of the sentence picks an extra, empty word.
    lattice = Lattice(
        frames,
        number[arcs[:, _SOURCE]],
        number[arcs[:, _TARGET]],
        np.append(word, NO_WORD).astype(np.int32)[picked],
        np.append(acoustic, 0).astype(np.float32)[picked],
        lm_costs,
        np.append(lexical, 0).astype(np.float32)[picked],
        np.append(words[:, _SPAN], len(span_offsets) - 1).astype(np.int32)[picked],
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
    return (np.int64(frame) << _FRAME_SHIFT) | (np.int64(left) << _PHONE_BITS) | np.int64(right)


@kernel
def _find_words(capacity: int, links: Any, node_count: int) -> Any:
    """Pass tokens along the links, and note a word whenever a token that is done sees the next phone.

    Gives whether `capacity` was enough, the distinct `words`, their acoustic costs, and the links of their phones as
    offsets and values.
    """
    tokens, costs = np.empty((capacity, 7), np.int64), np.empty(capacity)
    newest, frame = np.full(node_count, -1, np.int64), np.zeros(node_count, np.int64)
    words, found = np.empty((capacity, 4), np.int64), new_table(capacity)
    tokens[0, :], costs[0], newest[0] = -1, 0.0, 0  # The start counts as a finished pause with no origin.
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
                    for part in (label + 1, origin, junction):  # These are too wide for one key, so they are hashed.
                        key = ((key ^ (key >> 31)) * 0x2545F4914F6CDD1D + part) & 0x7FFFFFFFFFFFFFFF
                    row = table_row(found, key)
                    if found[row, VALUE] == EMPTY:
                        found[row, VALUE], word_count = word_count, word_count + 1
                        words[found[row, VALUE], _BEST_TOKEN] = token
                    word = found[row, VALUE]
                    words[word, _FROM_JUNCTION], words[word, _TO_JUNCTION] = origin, junction
                    words[word, _PRONUNCIATION] = label
                    if cost < costs[words[word, _BEST_TOKEN]]:
                        words[word, _BEST_TOKEN] = token
                origin, label, next_label, done, cost, before = junction, next_label, NO_LABEL, -1, 0.0, -1
            if not is_end:
                if phone >= 0 and (phone % PLACES == END or phone % PLACES == ALONE):
                    done = phone
                if links.label[link] != NO_LABEL:  # A label comes one phone before its word's last.
                    next_label, label = (links.label[link], label) if done >= 0 else (next_label, links.label[link])
                cost, target = cost + links.acoustic[link], links.target[link]
                frame[target] = links.end[link]
                successor = newest[target]
                while successor >= 0 and not (
                    tokens[successor, _ORIGIN] == origin
                    and tokens[successor, _LABEL] == label
                    and tokens[successor, _NEXT_LABEL] == next_label
                    and tokens[successor, _DONE] == done
                ):
                    successor = tokens[successor, _SIBLING]
                if successor < 0:
                    successor, token_count = token_count, token_count + 1
                    tokens[successor, _ORIGIN], tokens[successor, _LABEL] = origin, label
                    tokens[successor, _NEXT_LABEL] = next_label
                    tokens[successor, _DONE], tokens[successor, _SIBLING], costs[successor] = (
                        done,
                        newest[target],
                        np.inf,
                    )
                    newest[target] = successor
                if cost < costs[successor]:  # A free link adds no phone.
                    costs[successor], tokens[successor, _LINK] = cost, link if phone >= 0 else tokens[token, _LINK]
                    tokens[successor, _BEFORE] = before if phone >= 0 else tokens[token, _BEFORE]
            token = tokens[token, _SIBLING]

    acoustic, span_of_token = np.empty(word_count), np.full(token_count, -1, np.int64)
    offsets, said = [0], [0][:0]
    for word in range(word_count):
        token = words[word, _BEST_TOKEN]
        acoustic[word] = costs[token]
        if span_of_token[token] < 0:
            span_of_token[token], at = len(offsets) - 1, token
            while at >= 0:
                said.insert(offsets[-1], tokens[at, _LINK])
                at = tokens[at, _BEFORE]
            offsets.append(len(said))
        words[word, _SPAN] = span_of_token[token]
    return True, words[:word_count], acoustic, np.array(offsets), np.array(said)


@kernel
def _apply_lm(
    capacity: int, ends: np.ndarray, word: np.ndarray, costs: np.ndarray, first_count: int, is_last: np.ndarray,
    lm: Any, start: int, beam: float,
) -> Any:  # fmt: skip
    """Compose the words, sorted by their first junction, with the language model, pruning by the forward cost.

    `ends` (words, 2) numbers each word's junctions. Node 0 is the start, and stands for the `first_count` junctions at
    frame 0; node 1 is the end. Gives whether `capacity` was enough, the `arcs`, their language-model costs, and each
    node's junction.
    """
    arcs, lm_costs = np.empty((capacity, 3), np.int32), np.empty(capacity, np.float32)
    junction_of, state_of = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    sibling = np.empty(capacity, np.int64)  # the next node at the same junction
    forward, numbers = np.empty(capacity), new_table(capacity)
    members = np.full((len(is_last), 2), -1, np.int64)
    least = np.full(len(is_last), np.inf)
    junction_of[0], state_of[0], forward[0], sibling[0], junction_of[1] = -1, start, 0.0, -1, len(is_last)
    node_count, arc_count, last = 2, 0, 0
    for junction in range(first_count - 1, len(is_last)):
        first = last
        while last < len(word) and ends[last, _FROM_JUNCTION] <= junction:
            last += 1
        node = 0 if junction < first_count else members[junction, _HEAD]
        while node >= 0:
            if arc_count + last - first + 3 > capacity:
                return False, arcs, lm_costs, junction_of
            if node == 0 or forward[node] <= least[junction] + beam:
                for found in range(first, last):
                    state, cost = (
                        (state_of[node], 0.0) if word[found] == NO_WORD else advance(lm, state_of[node], word[found])
                    )
                    total, reached = forward[node] + costs[found] + cost, ends[found, _TO_JUNCTION]
                    if total > least[reached] + beam or total == np.inf:
                        continue
                    row = table_row(numbers, pair(reached, state))
                    if numbers[row, VALUE] == EMPTY:
                        numbers[row, VALUE] = new = node_count
                        junction_of[new], state_of[new], forward[new], sibling[new] = reached, state, total, -1
                        if members[reached, _HEAD] < 0:
                            members[reached, _HEAD] = new
                        else:
                            sibling[members[reached, _TAIL]] = new
                        members[reached, _TAIL], node_count = new, node_count + 1
                    target = numbers[row, VALUE]
                    forward[target], least[reached] = min(forward[target], total), min(least[reached], total)
                    arcs[arc_count, _SOURCE], arcs[arc_count, _TARGET], arcs[arc_count, _FOUND] = node, target, found
                    lm_costs[arc_count], arc_count = cost, arc_count + 1
                if is_last[junction] and lm.final_cost[state_of[node]] < np.inf:
                    arcs[arc_count, _SOURCE], arcs[arc_count, _TARGET], arcs[arc_count, _FOUND] = node, 1, -1
                    lm_costs[arc_count], arc_count = lm.final_cost[state_of[node]], arc_count + 1
            node = sibling[node]
    return True, arcs[:arc_count], lm_costs[:arc_count], junction_of[:node_count]
