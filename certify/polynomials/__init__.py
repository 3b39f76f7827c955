"""A model multiplied out into polynomials, and their views in floating point."""
