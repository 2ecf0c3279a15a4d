"""The aligner for users: long recordings, gaps in the text, and boundaries."""
