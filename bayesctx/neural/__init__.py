"""Neural acoustic models: a trunk over the features, with small heads for the tied states and for wide context.

Only training and the pretrained encoders need PyTorch, and import it when they run. A trained network is arrays,
which NumPy evaluates.
"""
