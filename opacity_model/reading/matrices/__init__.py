"""Matrices: the files that hold them, and the arithmetic that turns them into the step of a model."""
