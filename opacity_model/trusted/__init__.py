"""Exact and interval arithmetic, and exact runs. Every verdict rests on this folder: see docs/proofs/trust.md."""
