"""Polyphones by two-stage clustering (Finke and Rogina, 1997)."""
