"""Longest-match units for a fixed vocabulary."""
