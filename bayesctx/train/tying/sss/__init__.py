"""MDL-SSS: growing an HMnet by successive state splitting, for as long as its description length falls."""
