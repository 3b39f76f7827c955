"""Leak proofs by cells in floating point. docs/leak_cells.md describes the method."""
