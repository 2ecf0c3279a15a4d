"""A look inside what the toolkit writes: any file or folder, a model's tying, and training alignments."""
