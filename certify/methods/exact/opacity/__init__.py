"""Finds arguments that a model is opaque."""
