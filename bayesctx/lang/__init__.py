"""Phones, lexicons and spelling."""
