"""Opacity by bounds on boxes, for nonlinear models. docs/proofs/bounds.md specifies it."""
