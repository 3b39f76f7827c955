"""The systems of python-control, SciPy and sympy."""
