"""Certificates for a secret at any time. docs/guide/notions.md specifies them."""
