"""The outer search: the secret run whose best decoy is furthest away."""
