"""Boosted maximum mutual information (MMI)."""
