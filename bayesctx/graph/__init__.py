"""Building search graphs from a lexicon, a language model and a tying."""
