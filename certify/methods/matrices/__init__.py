"""Provers for affine plants, by linear programs. Their certificates speak of matrices: see docs/proofs/linear.md."""
