"""Answers and certificates for people to read."""
