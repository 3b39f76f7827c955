"""The matrix that carries dx/dt = G x over one unit of time: exp(G), or N steps of a Taylor method.

Both are (I + hG + ... + (hG)^order/order!)^N with h = 1/N. They are worked out in whole numbers, so that every machine
and every thread gets the same digits, and a certificate still fits the model elsewhere.
"""

from __future__ import annotations

import math
from decimal import Context as Rounding
from fractions import Fraction

from flint import fmpq_mat, fmpz, fmpz_mat

from opacity_model.errors import ModelError
from opacity_model.trusted.intervals import fraction

DIGITS, PLACES = 17, 40

# Places kept, and spare bits, which make it all but certain that an entry is the true one correctly rounded. A block of
# over 200 variables gets fewer of each, which halves its time and is still far beyond what floats would give.
_LARGE_BLOCK, _FINE, _COARSE = 201, (PLACES, 40), (24, 16)
_USUAL_GROWTH = 4  # Bits by which a response may swell on the way. If it swells more, the work is done again.
_LARGEST_GROWTH, _LARGEST_ENTRY = 330, 10**30
_MOST_WORK = 2e12  # Variables cubed times products times bits: about a minute.
_LONGEST_CHAIN = 12  # Of integrators, for an exact exponential.
_EXACT_BITS, _EXACT_BLOCK = 700, 50  # Longer entries, or more of them, would slow every proof.
_TOO_LARGE = "the derivatives are too large to be sampled over this dt. Shorten dt, or check units."
_ROUNDING = Rounding(prec=DIGITS)


def exact_exponential(generator: fmpq_mat) -> list[list[Fraction]] | None:
    """The exponential, where its series soon ends, as it does for chains of integrators."""
    size = generator.nrows()
    total, term = fmpq_mat(_identity(size)), generator
    for order in range(2, _LONGEST_CHAIN + 2):
        if sum(term[i, i] for i in range(size)):  # Every power of a nilpotent matrix has trace 0.
            return None
        if not any(term.entries()):
            return fractions(total)
        total += term
        term = term * generator / order
    return None


def exact_steps(generator: fmpq_mat, order: int, steps: int) -> list[list[Fraction]] | None:
    """The matrix of `steps` steps of a Taylor method, if its entries stay short."""
    if generator.nrows() > _EXACT_BLOCK:
        return None
    factor = generator / steps
    step = term = fmpq_mat(_identity(generator.nrows()))
    for power in range(1, order + 1):
        term = term * factor / power
        step = step + term
    total = step
    for digit in f"{steps:b}"[1:]:
        total = total * total * step if digit == "1" else total * total
        if max(entry.height_bits() for entry in total.entries()) > _EXACT_BITS:
            return None
    return fractions(total)


def rounded_transition(generator: fmpq_mat, order: int | None = None, steps: int = 1) -> list[list[Fraction]]:
    """`steps` steps of the Taylor method of this order, or with no order the exponential, in short decimals."""
    size = generator.nrows()
    ratios = [[(int(c.p), int(c.q)) for c in row] for row in generator.tolist()]
    places, spare = _FINE if size <= _LARGE_BLOCK else _COARSE
    if order is None:
        norm = max(sum((abs(p) << 20) // q + 1 for p, q in row if p) for row in ratios)
        steps = 1 << max(norm.bit_length() - 20, 0)
    growth = _USUAL_GROWTH
    while True:
        # An error made in one step is met in every step, and swells with the response on either side of it.
        bits = math.ceil(places * math.log2(10)) + spare + steps.bit_length() + 2 * growth
        if size**3 * steps.bit_length() * bits > _MOST_WORK:
            raise ModelError(_TOO_LARGE)
        entries = [(p << bits) // (q * steps) for row in ratios for p, q in row]
        step = _taylor(fmpz_mat(size, size, entries), order or _enough_terms(bits), bits)
        total, seen = _power(step, steps, bits)
        if seen <= growth:
            break
        growth = seen + 1
    scale, half = 10**places, 1 << (bits - 1)
    return [[short_decimal((int(c) * scale + half) >> bits, scale) for c in row] for row in total.tolist()]


def short_decimal(units: int, scale: int) -> Fraction:
    """units/scale to `DIGITS` significant digits."""
    if abs(units) >= _LARGEST_ENTRY * scale:
        raise ModelError(_TOO_LARGE)
    return Fraction(*_ROUNDING.divide(units, scale).as_integer_ratio()) if units else Fraction(0)


def fractions(matrix: fmpq_mat) -> list[list[Fraction]]:
    return [list(map(fraction, row)) for row in matrix.tolist()]


def _identity(size: int) -> fmpz_mat:
    return fmpz_mat([[int(i == j) for j in range(size)] for i in range(size)])


def _enough_terms(bits: int) -> int:
    """The order past which the series of a matrix of norm at most 1 adds less than one unit."""
    return next(order for order in range(1, bits) if math.factorial(order + 1) >> (bits + 1))


def _divided(matrix: fmpz_mat, divisor: int) -> fmpz_mat:
    by = fmpz(divisor)
    return fmpz_mat(matrix.nrows(), matrix.ncols(), [entry // by for entry in matrix.entries()])


def _taylor(x: fmpz_mat, order: int, bits: int) -> fmpz_mat:
    """The series up to x^order in units of 2^-bits, by Paterson and Stockmeyer's 2 sqrt(order) products."""
    one, stride = 1 << bits, math.isqrt(order) + 1
    powers = [_identity(x.nrows()) * one, x]
    while len(powers) <= stride:
        powers.append(_divided(powers[-1] * x, one))
    tail = None
    for first in reversed(range(0, order + 1, stride)):
        # The terms from x^first on, over x^first/first!.
        weights = [math.perm(first + stride, stride - j) for j in range(min(stride, order + 1 - first))]
        total = sum((powers[j] * weights[j] for j in range(1, len(weights))), powers[0] * weights[0]) * one
        tail = _divided(total if tail is None else total + powers[stride] * tail, weights[0] * one)
    return tail


def _power(step: fmpz_mat, steps: int, bits: int) -> tuple[fmpz_mat, int]:
    """step^steps, and the bits before the point of the largest entry on the way."""
    total, growth = step, 0
    for digit in f"{steps:b}"[1:]:
        for factor in (total, step) if digit == "1" else (total,):
            entries = [entry >> bits for entry in (total * factor).entries()]
            total = fmpz_mat(step.nrows(), step.ncols(), entries)
            growth = max(growth, max(map(fmpz.bit_length, entries)) - bits)
            if growth > _LARGEST_GROWTH:
                raise ModelError(_TOO_LARGE)
    return total, growth
