"""Compiled code: how it is built, stored and shared among cores."""
