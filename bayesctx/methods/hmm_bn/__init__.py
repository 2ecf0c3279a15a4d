"""The hybrid HMM/BN (Sakti, Markov and Nakamura, 2006)."""
