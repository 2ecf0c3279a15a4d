"""The side papers, each whole in its folder. The main pipeline imports nothing from here."""
