"""Finds a proof for each obligation of an argument."""
