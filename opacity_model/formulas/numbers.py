"""Exact numbers, from the forms in which users give them and back to text."""

from __future__ import annotations

import numbers
import re
from decimal import Decimal
from fractions import Fraction

from opacity_model.errors import ModelError
from opacity_model.limits import MAX_DIGITS, MAX_MAGNITUDE
from opacity_model.messages import quote

MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
LARGEST = 10**MAX_MAGNITUDE
_LONGEST = 10**MAX_DIGITS
_NUMBER = re.compile(rf"([-+]?)\s*({UNSIGNED})(?:\s*/\s*({UNSIGNED}))?")
_PLAIN_MINUS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))
_TOO_LONG = f"a number passes the limits of {MAX_DIGITS:,} digits and a size of 1e{MAX_MAGNITUDE}. Round or rescale it."


def exact(value: object) -> Fraction:
    """The number that `value` stands for. A float means its shortest decimal; text may be "1e-3" or "1/3"."""
    if isinstance(value, numbers.Rational) and not isinstance(value, bool):
        number = Fraction(int(value.numerator), int(value.denominator))
    elif isinstance(value, str | Decimal | numbers.Real) and not isinstance(value, bool):
        number = _from_text(str(value))
    else:
        raise ModelError(f"expected a number, found {quote(value)}.")
    if abs(number.numerator) > min(_LONGEST, LARGEST * number.denominator) or number.denominator > _LONGEST:
        raise ModelError(_TOO_LONG)
    return number


def _from_text(text: str) -> Fraction:
    if len(text) > 5 * MAX_DIGITS:
        raise ModelError(_TOO_LONG)
    match = _NUMBER.fullmatch(text.strip().translate(_PLAIN_MINUS))
    if not match:
        mend = "Write decimals with a point, as in 0.5." if "," in text else "Write it like 0.5, 1e-3 or 1/3."
        raise ModelError(f"expected a finite number, found {quote(text)}. {mend}")
    sign, above, below = match.groups()
    number = _from_decimal(above)
    if below:
        if not (divisor := _from_decimal(below)):
            raise ModelError(f"{quote(text)} divides by zero.")
        number /= divisor
    return -number if sign == "-" else number


def _from_decimal(text: str) -> Fraction:
    exponent = text.lower().partition("e")[2].lstrip("+-0")
    if len(exponent) > 4:  # Checked first, since 1e999999999 would take minutes to write out.
        raise ModelError(_TOO_LONG)
    return Fraction(Decimal(text))


def format_number(value: Fraction) -> str:
    """Text that `exact` reads as the same number: a decimal where there is a fair one, or else p/q."""
    places = value.denominator.bit_length()
    scaled, remainder = divmod(abs(value.numerator) * 10**places, value.denominator)
    if not remainder:
        digits = Decimal(scaled).as_tuple().digits
        kept = len(bytes(digits).rstrip(b"\0")) or 1
        number = Decimal((value < 0, digits[:kept], len(digits) - kept - places if scaled else 0))
        if kept <= 40 or kept <= (value.numerator.bit_length() + places) * 0.3 + 1:
            return format(number, "f" if -6 < number.adjusted() < 15 else "e").replace("e+", "e")
    above, below = Decimal(value.numerator), Decimal(value.denominator)
    # Each side is read as a number of its own, so each must keep to the limit on size.
    excess = max(above.adjusted(), below.adjusted()) + 1 - MAX_MAGNITUDE
    return f"{above}e-{excess}/{below}e-{excess}" if excess > 0 else f"{above}/{below}"
