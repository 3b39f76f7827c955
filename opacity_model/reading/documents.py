"""TOML text to plain tables, forgiving what editors and pasting do to it, and typed access to those tables."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.expressions import Const, Expr
from opacity_model.files import plain_lines
from opacity_model.formulas.numbers import MINUS_SIGNS, exact
from opacity_model.formulas.parser import Context, parse_expression
from opacity_model.formulas.symbolic import as_entry, as_name, is_sympy
from opacity_model.formulas.tokens import INVISIBLE
from opacity_model.limits import MAX_FILE_BYTES, MAX_NESTING
from opacity_model.messages import at, excerpt, quote, suggestion

FORMAT = 3
"""The latest. A model is written in the earliest format that has all it needs, so that older releases can read it."""
SETTINGS = ("format", "name", "delta", "expect", "sampled", "opacity", "horizon", "public", "time")
DECLARING = ("parameters", "states", "inputs", "definitions")
_TABLES = ("dynamics", "digital", "outputs", "precision", "every", "linear", "continuous", "sets")
KEYS = {
    "top level": (*SETTINGS, *DECLARING, *_TABLES),
    "variable": ("range", "whole", "values", "change"),
    "linear": ("A", "B", "C", "D", "E", "file", "outputs"),
    "continuous": ("dt", "method", "substeps"),
    "sets": ("secret", "initial", "state", "input"),
    "candidate": ("format", "barrier", "level", "policy", "start"),
}
"""Every key that is not a name of the user's. Any other is refused."""
Table = Mapping[str, Any]

# Strings and comments are matched whole, so that only what lies between them is mended.
_QUOTED = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|\'\'\'(?:[^']|'(?!''))*+'{0,5}'''
    r"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[^.,=\n]*+){{{MAX_NESTING}}}")
_PIECE = re.compile(
    f"(?P<kept>{_QUOTED.pattern})"
    r"""|(?P<curly>[“”„][^“”„"\n]*+[“”"]|[‘’][^‘’'\n]*+[‘’'])"""
    rf"|(?P<word>[\w\u0300-\u036f.+∞{MINUS_SIGNS}-]++)(?P<key>(?=[^\S\n]*+=))?|(?P<space>[^\S\n\t ]|[{INVISIBLE}])",
    re.DOTALL,
)
_PLAIN = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | {"∞": "inf"})
_BARE_POINT = re.compile(r"([-+]?)([0-9]*)\.([0-9]*)([eE][-+]?[0-9]+)?")
_MENDS = (
    (r"Cannot overwrite|Cannot declare|Duplicate", "", "This is given twice: remove or rename one."),
    ("", r"=\s*[-+]?[0-9]+,[0-9]|,0[0-9]", "Write decimals with a point, as in 0.5."),
    ("", r"=\s*[(\]].*,|\[[^\]]*,[^(]*\)\s*$", "A range is closed: [low, high]. Strict bounds go under [sets]."),
    ("", r"=\s*\[[^\"']*(;|[0-9] +-?[0-9])", "Separate entries with commas, and write a matrix as [[1, 0], [0, 1]]."),
    ("", r"=\s*\{[^=]*,", "For a few values, write { values = [0, 1] }."),
    ("", r"^\s*```", "Remove the Markdown fence."),
    ("", r"=\s*(#|$)", "The value is missing."),
    ("", r";\s*$", "Remove the semicolon."),
    ("", r"^\s*(%|//)", "A comment starts with #."),
    (r"Unescaped|Invalid hex", "", "Write a path with / in place of a backslash."),
    (r"Illegal character '\\n'|Unterminated", "", 'Close the quotes on the same line, or use """ for several lines.'),
    (
        r"Expected '='",
        r"^\s*(d\w+/dt|\w+['+(\[])",
        "On the left, write only the name. For derivatives, add [continuous].",
    ),
    (r"Expected '='", "", "Each line is name = value, and a name has only letters, digits and underscores."),
    ("", r"=\s*[^\s\"']", 'Put text and formulas in quotes, as in "1/3".'),
)


def parse_document(text: str) -> dict[str, Any]:
    if len(text) > MAX_FILE_BYTES:
        raise ModelError(f"size: the text is longer than the limit of {MAX_FILE_BYTES:,} characters.")
    text = _PIECE.sub(_mend, plain_lines(text))
    if _LONG_KEY.search(_QUOTED.sub("", text)):  # tomllib would take quadratic time over it.
        raise ModelError(f"nesting: a dotted key has more parts than the limit of {MAX_NESTING}.")
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        raise ModelError(_explain(str(error), text)) from None
    except RecursionError:
        raise ModelError(f"nesting: brackets are nested deeper than the limit of {MAX_NESTING}.") from None
    except (ValueError, ArithmeticError):
        raise ModelError("numbers: a number has more digits than the limit. Round or rescale it.") from None


def _mend(match: re.Match[str]) -> str:
    if match["kept"]:
        return match["kept"]
    if match["space"]:
        return " "
    if match["curly"]:
        return f'"{match["curly"][1:-1]}"'
    word = match["word"]
    if match["key"] is not None:
        return word if word.isascii() else f'"{word}"'
    word = word.translate(_PLAIN)
    if word.lstrip("+-").lower() in ("inf", "infinity"):
        return word.lower().removesuffix("inity")
    number = _BARE_POINT.fullmatch(word)
    if number and (number[2] or number[3]):
        return f"{number[1]}{number[2] or 0}.{number[3] or 0}{number[4] or ''}"
    return word


def _explain(message: str, text: str) -> str:
    lines = text.rstrip().split("\n")
    cause, _, position = message.rpartition(" (at ")
    row, column = map(int, re.findall("[0-9]+", position) or (len(lines), len(lines[-1]) + 1))
    line = lines[min(row, len(lines)) - 1]
    mends = (mend for said, seen, mend in _MENDS if re.search(said, cause) and re.search(seen, line[:300]))
    mend = next(mends, "Check the brackets, quotes and commas.")
    return f"line {row}: not valid TOML ({cause[:100]}). {mend}{excerpt(line, column - 1, column)}"


def check_format(document: Table, latest: int = FORMAT) -> None:
    version = document.get("format", latest)
    if type(version) is not int or version < 1:
        raise ModelError(f"format: expected a version number such as {latest}, found {quote(version)}.")
    if version > latest:
        raise ModelError(f"format: this file has format {quote(version)}, newer than format {latest}. Upgrade opacert.")


def check_keys(entries: Table, known: Collection[str], place: str, elsewhere: Collection[str] = ()) -> None:
    """Refuse a key that is not `known`. One from `elsewhere` belongs at the top of the file."""
    for key in entries:
        if key not in known:
            mend = "Move it above the first [table]." if key in elsewhere else suggestion(str(key), known)
            raise ModelError(f"{place}: unknown key {quote(key)}. {mend}")


def table(document: Table, key: str) -> Table:
    entries = document.get(key, {})
    if not isinstance(entries, Mapping):
        raise ModelError(f"{key}: expected a table. Write [{key}] on a line of its own, with name = value below it.")
    return entries


def named_table(document: Table, key: str) -> dict[str, Any]:
    """A table whose keys are names, each in its one spelling."""
    entries: dict[str, Any] = {}
    for written, value in table(document, key).items():
        with at(f"[{key}]"):
            name = as_name(written)
            if name in entries:
                raise ModelError(f"two names are both read as {quote(name)}. Rename one.")
        entries[name] = value
    return entries


def expression(value: object, context: Context) -> Expr:
    """An entry that is a number, or a formula in quotes."""
    value = as_entry(value) if is_sympy(value) else value
    if isinstance(value, str):
        return parse_expression(value, context)
    if isinstance(value, list | Mapping):
        raise ModelError("expected a number or a formula in quotes, found a list or a table.")
    return Const(exact(value))


def expressions(document: Table, key: str, names: Collection[str], context: Context) -> dict[str, Expr]:
    """A table that has one expression for each of `names`, in their order."""
    entries = named_table(document, key)
    check_keys(entries, dict.fromkeys(names), f"[{key}]", (*SETTINGS, "barrier", "level"))
    found = {}
    for name in names:
        if name not in entries:
            raise ModelError(f'[{key}]: there is no entry for {quote(name)}. Add a line {name} = "...".')
        with at(f"[{key}] {name}"):
            found[name] = expression(entries[name], context)
    return found
