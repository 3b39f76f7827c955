"""Opacity by a tube: a set of pairs of runs, stepped forward. docs/proofs/tubes.md specifies it."""
