"""Grapheme-to-phoneme conversion: guessing the pronunciations of words that a lexicon lacks."""
