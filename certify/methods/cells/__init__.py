"""Leak proofs by cells in floating point. docs/proofs/leak_cells.md describes the method."""
