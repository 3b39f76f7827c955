"""Certificates for a secret at any time. docs/proofs/crowds.md specifies them."""
