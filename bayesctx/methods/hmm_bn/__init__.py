"""The hybrid HMM/BN (Sakti, Markov and Nakamura, 2006).

`stages` trains and clusters the paper's network. `conditioning` is our own form, which shares a model's Gaussians among
the contexts. These choices in the paper's form are ours:

- Training is forward-backward along the chain of states that an alignment gives each utterance. Pronunciations and
  pauses stay as aligned. The first pass takes its posteriors from the triphone model, and later ones from the network.
- A cell that training never saw has no Gaussian, and the weights of its state's other cells are scaled to sum to 1.
- Silence and noise keep the triphone model's mixtures, as does any state that the training data lacks.
- Each variance is smoothed by its state's, since most cells hold few frames.
- Clustering makes the cheapest merges over all states at once, so states end with different numbers of Gaussians. A
  merged Gaussian has the mean and variance of its cells' frames, and the sum of their weights.
"""
