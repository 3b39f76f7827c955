"""What to write in place of the things that other languages have and formulas do not.

A guess is offered only for what could be a typing error, since sin for sinc would give a valid, wrong model.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from opacity_model.messages import listing

JUMP = "Write if(condition, a, b), as in if(x < 5, 1, 0)."
ROUND_BRACKETS = "Use round brackets, and plain names such as x1."
_TIME = 'No name is time unless it is declared so. Add the line time = "{0}" above the first [table].'
_SPELLINGS = {
    "ln": "log(x)",
    "lg": "log10(x), or log(x)/log(2) for base 2",
    "log2": "log(x)/log(2)",
    "log1p": "log(1 + x)",
    "expm1": "exp(x) - 1",
    "exp2": "2^x",
    "pow power": "x^n",
    "sqr square": "x^2 for a square, or sqrt(x) for a root",
    "cbrt": "sign(x)*abs(x)^(1/3)",
    "fabs": "abs(x)",
    "fmin minimum": "min(x, y)",
    "fmax maximum": "max(x, y)",
    "relu ramp": "max(x, 0)",
    "sat saturate saturation clamp limit": "clip(x, low, high)",
    "deadzone deadband dz": "x - clip(x, low, high)",
    "sgn signum": "sign(x)",
    "heaviside step": "if(x >= 0, 1, 0)",
    "where ifelse iif piecewise select switch": "if(condition, a, b)",
    "interp1 interp1d lookup table": "interp(x, [x1, x2, ...], [y1, y2, ...])",
    "sigmoid logistic expit": "1/(1 + exp(-x))",
    "sinc": "if(x == 0, 1, sin(x)/x), with pi*x for x if you mean NumPy's or MATLAB's",
    "sec": "1/cos(x)",
    "csc": "1/sin(x)",
    "cot": "cos(x)/sin(x)",
    "sech": "1/cosh(x)",
    "csch": "1/sinh(x)",
    "coth": "1/tanh(x)",
    "asinh arcsinh": "log(x + sqrt(x^2 + 1))",
    "acosh arccosh": "log(x + sqrt(x^2 - 1))",
    "atanh arctanh": "log((1 + x)/(1 - x))/2",
    "arctan2": "atan2(y, x)",
    "rint": "round(x)",
    "ceiling": "ceil(x)",
    "fix trunc int": "sign(x)*floor(abs(x))",
    "rem fmod": "sign(x)*mod(abs(x), abs(p))",
    "remainder wrap": "mod(x, p), which has the sign of p",
    "norm": "sqrt(x^2 + y^2)",
    "deg2rad radians": "x*pi/180",
    "rad2deg degrees": "x*180/pi",
    **{f"arc{name}": f"a{name}(x)" for name in ("sin", "cos", "tan")},
    **{f"{name}d": f"{name}(x*pi/180)" for name in ("sin", "cos", "tan")},
}
_WAYS = {
    **{names: f"Write {spelling}." for names, spelling in _SPELLINGS.items()},
    "rand randn random normal uniform noise": "Nothing is random. Make it an input, whose range holds its values.",
    "diff der derivative dot": "Give each state's derivative in [dynamics], and add [continuous].",
    "integral integrate sum cumsum": "Write a sum out with +. For a sum over time, add a state that accumulates it.",
    "delay prev pre lag": "For an earlier value, write delay(formula, steps, first), as in delay(x, 1, 0).",
}
_FUNCTIONS = {name: way for names, way in _WAYS.items() for name in names.split()}
_NAMES = {
    "e": "For Euler's number, write exp(...).",
    "inf": "Only a range can be infinite: leave this bound out.",
    **{name: _TIME.format(name) for name in ("t", "time")},
    **dict.fromkeys(("dt", "Ts"), 'Add it to [parameters]. [continuous] can then use it, as in dt = "Ts".'),
    **dict.fromkeys(("true", "True", "false", "False"), "Write 1 or 0, or leave out a set that always holds."),
}
_CHARACTERS = {
    **dict.fromkeys("{}", f"{ROUND_BRACKETS} For a few values, write u == 0 or u == 1."),
    "'": "Names have only letters, digits and underscores.",
    "%": "Write a share as a decimal, such as 0.05.",
    "√": "Write sqrt(...).",
    ";": "Join conditions with 'and'.",
    "°": "Angles are in radians: write 30*pi/180.",
    ".": "Write functions and signs bare: sin(x) for np.sin(x), and * for .* too.",
    "∈": "Write a range as 0 <= x <= 1.",
    **dict.fromkeys("?:", JUMP),
}
# Keywords of other languages, which stand where an operator should.
WORDS = {
    **dict.fromkeys(("if", "then", "else", "elif", "elseif"), JUMP),
    "mod": "Write mod(x, p), or x % p.",
    "in": "Write a range as 0 <= x <= 1, and a few values as u == 0 or u == 1.",
}
_NOW = re.compile(r"[(\[]\s*(?:[ktn]|time)\s*[)\]]")
_SHIFTED = re.compile(r"[(\[]\s*(?:[ktn]|time)\s*([-+\u2212])\s*(\w+(?=\s*[)\]]))?")
_INDEX = re.compile(r"[(\[]\s*[0-9]+\s*[)\]]")


def for_character(character: str) -> str:
    return _CHARACTERS.get(character, "Remove it, or retype it if it was pasted.")


def for_index(name: str, rest: str) -> str:
    """For a variable that is followed by a bracket, with which `rest` begins."""
    if _NOW.match(rest):
        return f"Write plain {name}, with no time index: a formula is about the present step."
    if shifted := _SHIFTED.match(rest):
        if shifted[1] == "+":
            return "A formula has no time index, and cannot use a later value. Write that value's own formula."
        steps = shifted[2] or "N"
        return (
            f"A formula has no time index. For an earlier value, write delay({name}, {steps}, 0), with its "
            "value before the start in place of 0."
        )
    if _INDEX.match(rest):
        return f"A name stands for one number, so give each entry its own, such as {name}1. For a product, add *."
    return f"Write {name}*(...) for a product, and no time index."


def for_function(name: str, known: Collection[str]) -> str:
    if way := _FUNCTIONS.get(name.lower()):
        return way
    # A letter too many, or a wrong one, is as likely to be another function as a typing error.
    typed = (word for word in known if name.lower() in _slips_of(word))
    return f"Did you mean '{guess}'?" if (guess := next(typed, None)) else f"Choose from: {listing(known, len(known))}."


def for_name(name: str, known: Collection[str]) -> str:
    if name in _NAMES:
        return _NAMES[name]
    guesses = [word for word in known if word.lower() == name.lower()]
    if len(name) > 1:  # One letter is one slip away from every other.
        guesses += [word for word in known if _one_edit_apart(name.lower(), word.lower())]
    guesses += ["pi"] * (name.lower() == "pi")
    mend = f"Did you mean '{guesses[0]}'?" if guesses else f"Choose from: {listing(known)}."
    return f"{mend} If it counts the steps: {_TIME.format(name)}" if name == "k" else mend


def _slips_of(word: str) -> set[str]:
    """The word itself, and with two letters swapped, one doubled, or an inner one dropped."""
    places = range(len(word))
    swapped = {word[:i] + word[i + 1 : i + 2] + word[i] + word[i + 2 :] for i in places}
    return swapped | {word[: i + 1] + word[i:] for i in places} | {word[:i] + word[i + 1 :] for i in places[1:-1]}


def _one_edit_apart(a: str, b: str) -> bool:
    if abs(len(a) - len(b)) > 1:
        return False
    same = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[same:], b[same:]
    return a[1:] == b[1:] or a[1:] == b or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])
