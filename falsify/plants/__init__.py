"""Dynamics in floating point: from formulas, from matrices, and with what a decoy owes a secret run."""
