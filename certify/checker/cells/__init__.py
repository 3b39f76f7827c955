"""Leaks by cells in floating point, with every rounding error bounded. docs/leak_cells.md specifies them."""
