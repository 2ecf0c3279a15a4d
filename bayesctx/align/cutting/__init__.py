"""Cutting long recordings with untimed text into sentences, when there is no model yet to align them with."""
