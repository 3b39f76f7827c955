"""Leaks by cells in floating point, with every rounding error bounded. docs/proofs/leak_cells.md specifies them."""
