"""Opacity by bounds on boxes, for nonlinear models. docs/bounds.md specifies it."""
