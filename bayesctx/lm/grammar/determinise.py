"""From a word network to an automaton with one path for each sentence, by the weighted subset construction.

The method is that of Mohri (1997). A state is the set of the network's nodes that some words lead to, each with its
*residual*: how much more it costs to reach than the cheapest of them. With the rule ``/3/ a b | /1/ a c``, the arc "a"
costs -ln 3/4 and leads to the nodes before "b" and "c", whose residuals are 0 and ln 3. A sentence then costs what its
cheapest path through the network does.

That construction need not end. In ``<digit>+ x | <digit_or_letter>+ y``, each digit moves the two loops' residuals
further apart. So a set of nodes gets a limited number of states, after which the one with the nearest residuals serves.
The sentences stay exactly the same, and only the costs of long ones are off.
"""

import heapq
import math
from collections import defaultdict
from typing import NamedTuple

from bayesctx.lm.grammar.network import END, MAX_ARCS, START, WordNetwork, too_large

_STATES_FOR_A_SET = 32
_DECIMALS = 4  # Residuals that agree this far count as equal.

_Subset = tuple[tuple[int, float], ...]  # (node, residual), sorted by node


class State(NamedTuple):
    """The next state and the cost of each word that may come, and the cost of ending here."""

    arcs: dict[str, tuple[int, float]]
    final_cost: float


def determinise(network: WordNetwork) -> list[State]:
    """The states of a network whose arcs have a word or nothing. The first is the start."""
    subsets = _Subsets(network)
    subsets.members.append(subsets.closure(((START, 0.0),)))
    states: list[State] = []
    arc_count = 0
    while len(states) < len(subsets.members):
        members = subsets.members[len(states)]
        moves: dict[str, dict[int, float]] = defaultdict(dict)
        for node, residual in members:
            for target, cost, word, _ in network.leaving[node]:
                if word and residual + cost < moves[word].get(target, math.inf):
                    moves[word][target] = residual + cost
        arc_count += sum(map(len, moves.values()))
        if arc_count > MAX_ARCS:
            raise too_large(network.files[0])
        arcs = {word: subsets.state_of(targets) for word, targets in moves.items()}
        states.append(State(arcs, dict(members).get(END, math.inf)))
    return states


class _Subsets:
    """Numbers the states as they are found."""

    def __init__(self, network: WordNetwork) -> None:
        self.members: list[_Subset] = []
        self._empty_arcs = [[arc for arc in arcs if not arc.text] for arcs in network.leaving]
        # A node with only empty arcs is left out of every subset, so that the words of a loop all reach one state.
        self._matters = [any(arc.text for arc in arcs) for arcs in network.leaving]
        self._matters[END] = True
        self._known: dict[_Subset, tuple[int, float]] = {}
        self._states_of_set: dict[tuple[int, ...], list[int]] = defaultdict(list)

    def state_of(self, targets: dict[int, float]) -> tuple[int, float]:
        """The state for the nodes that one word reaches at these costs, and the cost of the arc into it."""
        seeds, paid = _less_the_cheapest(tuple(sorted(targets.items())))
        if seeds not in self._known:
            members, more = _less_the_cheapest(self.closure(seeds))
            self._known[seeds] = self._number(members), more
        state, more = self._known[seeds]
        return state, paid + more

    def closure(self, seeds: _Subset) -> _Subset:
        """The nodes that empty arcs lead to, at their least costs, by Dijkstra's algorithm."""
        queue, costs = sorted((cost, node) for node, cost in seeds), {}
        while queue:
            cost, node = heapq.heappop(queue)
            if node not in costs:
                costs[node] = cost
                for arc in self._empty_arcs[node]:
                    heapq.heappush(queue, (cost + arc.cost, arc.target))
        return tuple(sorted((node, cost) for node, cost in costs.items() if self._matters[node]))

    def _number(self, members: _Subset) -> int:
        def distance(state: int) -> float:
            return max(abs(own[1] - other[1]) for own, other in zip(members, self.members[state], strict=True))

        states = self._states_of_set[tuple(node for node, _ in members)]
        if states:
            nearest = min(states, key=distance)
            if distance(nearest) < 2 * 10**-_DECIMALS or len(states) == _STATES_FOR_A_SET:
                return nearest
        states.append(len(self.members))
        self.members.append(members)
        return states[-1]


def _less_the_cheapest(costs: _Subset) -> tuple[_Subset, float]:
    least = min(cost for _, cost in costs)
    return tuple((node, round(cost - least, _DECIMALS)) for node, cost in costs), least
