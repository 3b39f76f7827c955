"""Exact obligations and their proof rules. docs/proofs/certificates.md specifies them."""
