"""Data directories, users' own recordings, and validation."""
