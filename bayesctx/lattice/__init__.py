"""Word lattices and N-best lists, their archives, and minimum-Bayes-risk decoding."""
