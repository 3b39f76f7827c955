"""Certificates in matrices, for plants that are affine. docs/linear.md specifies them."""
