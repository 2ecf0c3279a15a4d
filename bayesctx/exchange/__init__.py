"""Other tools' features, lists, alignments and models, in and out."""
