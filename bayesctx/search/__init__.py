"""The decoder, its second pass, and forced alignment."""
