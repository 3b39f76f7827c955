"""Answers and certificates for people to read, and for other tools."""
