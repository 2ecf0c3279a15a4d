"""Feature transforms: LDA and MLLT, fMLLR and speaker-adaptive training."""
