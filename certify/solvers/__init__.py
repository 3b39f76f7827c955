"""Numerical programs. Nothing that they return is trusted."""
