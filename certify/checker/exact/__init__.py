"""Exact obligations and their proof rules. docs/certificates.md specifies them."""
