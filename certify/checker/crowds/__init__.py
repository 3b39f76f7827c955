"""Certificates for a secret at any time. docs/notions.md specifies them."""
