"""A model's formulas and sets in floating point, for the search, the provers' guesses and the figures."""
