"""Importing the GMM systems of Kaldi and of the Montreal Forced Aligner, which is built on it."""
