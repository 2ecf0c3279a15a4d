"""A module for each published corpus, which reads it as its publisher ships it."""
