"""The acoustic models of CMU Sphinx, as SphinxTrain writes them and PocketSphinx reads them."""
