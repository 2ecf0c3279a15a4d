"""Growing a tying: decision trees, or MDL-SSS."""
