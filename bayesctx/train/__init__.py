"""Training acoustic models on alignments."""
