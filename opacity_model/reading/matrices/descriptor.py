"""A descriptor model, E x+ = A x + B u, solved for x+."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction

from flint import arb_mat, fmpq_mat

from opacity_model.errors import ModelError
from opacity_model.limits import MAX_HOLD_VARIABLES
from opacity_model.reading.matrices import transition
from opacity_model.reading.matrices.affine import blocks
from opacity_model.trusted import intervals
from opacity_model.trusted.linear import ONE, Affine

_EXACT_BLOCK = 20  # The exact inverse of a block has entries about as long as one of its rows written out.
_EXACT_BITS = 700
_BITS, _ATTEMPTS = 320, 3
_WORST_CONDITION = 1e13  # Beyond it, E is a singular matrix as floats would store it.
_SINGULAR = (
    "E is singular, or too nearly so to invert, so some states are tied by equations with no dynamics. "
    "Eliminate those first, as MATLAB's ss(sys, 'explicit') does."
)


def solved(mass: Mapping[str, Affine], sides: Mapping[str, Affine]) -> tuple[dict[str, dict[str, Fraction]], bool]:
    """The rows of E^-1 [A B], and whether they had to be rounded."""
    rows = {}
    rounded = False
    for block in blocks(mass):
        if len(block) > MAX_HOLD_VARIABLES:
            raise ModelError(f"E couples more states than the limit of {MAX_HOLD_VARIABLES}.")
        columns = list(dict.fromkeys([ONE, *(name for x in block for name in sides[x])]))
        left = fmpq_mat([[mass[x].get(name, 0) for name in block] for x in block])
        right = fmpq_mat([[sides[x].get(name, 0) for name in columns] for x in block])
        solution = _exactly(left, right) if len(block) <= _EXACT_BLOCK else None
        rounded |= solution is None
        for x, row in zip(block, solution or _in_decimals(left, right), strict=True):
            rows[x] = {name: c for name, c in zip(columns, row, strict=True) if c}
    return {x: rows[x] for x in mass}, rounded


def _exactly(left: fmpq_mat, right: fmpq_mat) -> list[list[Fraction]] | None:
    solution = _inverse(left) * right
    is_short = max(entry.height_bits() for entry in solution.entries()) <= _EXACT_BITS
    return transition.fractions(solution) if is_short else None


def _in_decimals(left: fmpq_mat, right: fmpq_mat) -> Sequence[Sequence[Fraction]]:
    """Correctly rounded. The precision is global, so another thread may lower it: then the balls come out wide."""
    scale = 10**transition.PLACES
    for _ in range(_ATTEMPTS):
        with intervals.working_precision(_BITS):
            solution = _inverse(arb_mat(left)) * arb_mat(right)
        if all(entry.rad() < 1e-55 for entry in solution.entries()):
            middles = ([entry.mid().man_exp() for entry in row] for row in solution.tolist())
            units = ([round(int(m) * scale * Fraction(2) ** int(e)) for m, e in row] for row in middles)
            return [[transition.short_decimal(count, scale) for count in row] for row in units]
    raise ModelError(_SINGULAR)


def _inverse(matrix: fmpq_mat | arb_mat) -> fmpq_mat | arb_mat:
    try:
        inverse = matrix.inv()
    except ZeroDivisionError:
        raise ModelError(_SINGULAR) from None
    # The diagonal of |E^-1| |E| measures the condition, whatever the units of the states and of the equations.
    span = range(matrix.nrows())
    if any(sum(abs(inverse[i, j] * matrix[j, i]) for j in span) > int(_WORST_CONDITION) for i in span):
        raise ModelError(_SINGULAR)
    return inverse
