"""Grammars: JSGF, HTK word networks and lists of phrases, compiled to the automaton that search uses."""
