"""Limits on what the reader takes. Each lies well above real use, and keeps a refusal quick."""

MAX_FILE_BYTES = 16_000_000
MAX_ARRAY_FILE_BYTES = 128_000_000
MAX_VARIABLES = 10_000
MAX_MATRIX_ENTRIES = 4_000_000
MAX_COEFFICIENTS = 400_000
MAX_HOLD_VARIABLES = 600
MAX_DIGITS = 1_000
MAX_MAGNITUDE = 300  # As a power of ten. The search works in floats, which end near 1e308.
MAX_CONSTANT_BITS = 40_000
MAX_COEFFICIENT_BITS = 1_000_000
MAX_HORIZON = 1_000_000_000
MAX_NESTING = 60
MAX_DEPTH = 150  # A recursive walk takes up to four of Python's 1,000 frames for each level.
MAX_DEGREE = 1_000  # Half of what a polynomial may have, since the distance between outputs is squared.
MAX_TERMS = 1_000_000
MAX_NODES = 10_000_000
