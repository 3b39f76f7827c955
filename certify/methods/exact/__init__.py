"""Proofs in exact arithmetic, for models that are multiplied out into polynomials."""
