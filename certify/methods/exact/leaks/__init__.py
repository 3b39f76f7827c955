"""Finds arguments that a model leaks."""
