"""Keeping a long recording's words to one sentence of a grammar.

A pause tells nothing of where in a sentence the speaker is, so under a grammar the pieces are made long enough for any
ordinary sentence to be searched whole. If there are still several, each takes up the grammar where the last left it.
"""

from collections.abc import Sequence

from bayesctx.formats.spans import Span
from bayesctx.graph.decoding_graph import DecodingGraph
from bayesctx.model.interfaces import Tying

GRAMMAR_PIECE_SECONDS = 300.0


def graph_for_piece(graph: DecodingGraph, tying: Tying, said: Sequence[Span], *, is_last: bool) -> DecodingGraph:
    """The graph of what may follow the words `said` in earlier pieces. Only the last piece must end the sentence."""
    if not graph.grammar or (is_last and not said):
        return graph
    return graph.under(graph.grammar.after((word.text for word in said), may_stop_anywhere=not is_last), tying)


def whole_sentence(graph: DecodingGraph, said: list[Span]) -> list[Span]:
    """The words, less any at the end that the last piece could not make into a sentence of the grammar."""
    return said[: graph.grammar.longest_sentence(word.text for word in said)] if graph.grammar else said
