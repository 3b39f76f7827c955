"""Certificates in matrices, for plants that are affine. docs/proofs/linear.md specifies them."""
