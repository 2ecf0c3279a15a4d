"""Estimating Gaussian mixtures from alignments and lattices."""
