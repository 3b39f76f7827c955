"""Splitting a formula into numbers, names and signs, whichever way they were typed or pasted."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from opacity_model.errors import ModelError
from opacity_model.formulas.mends import for_character
from opacity_model.formulas.numbers import MINUS_SIGNS, UNSIGNED
from opacity_model.messages import excerpt, quote

INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁻", "0123456789-")
# One character for one, so that carets still point at what the user wrote.
_PLAIN = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys("×·⋅∗∙", "*") | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys(INVISIBLE, " ")
)  # fmt: skip
_SPELLINGS = {
    "^": ("**",),
    "<=": ("≤", "⩽", "≦"),
    ">=": ("≥", "⩾", "≧"),
    "==": ("=",),
    "!=": ("≠", "~="),
    "and": ("&&", "&", "∧", "AND"),
    "or": ("||", "|", "∨", "OR"),
    "not": ("!", "~", "¬", "NOT"),
}
_MEANING = {spelling: sign for sign, spellings in _SPELLINGS.items() for spelling in (sign, *spellings)}
_REMAINDER = r"%(?=\s*[\w(])|(?<![0-9])%(?=\s*-[\w(])"  # Not the per cent sign of 5% - x.
_TOKEN = re.compile(
    rf"(?P<number>{UNSIGNED})|(?P<raised>⁻?[{_RAISED}]+)|(?P<name>(?:[^\W{_RAISED}]|[\u0300-\u036f])+)"
    rf"|(?P<sign>{_REMAINDER}|\*\*|&&|\|\||[<>=!~]=|[-+*/^()\[\],<>=!~&|≤⩽≦≥⩾≧≠∧∨¬])|(?P<stray>\S)"
)
_RAISED_DOT = re.compile(rf"(?<![\w.^])[0-9]++·(?!10[\^*⁻{_RAISED}])[0-9]")


class Token(NamedTuple):
    """`kind` is "number", "name", "end", or the sign itself in its plain spelling."""

    kind: str
    text: str
    start: int
    end: int


def canonical_name(name: object) -> str:
    """The one spelling of a name, so that look-alikes such as the micro sign and mu are the same name."""
    if isinstance(name, str):
        plain = name if name.isascii() else unicodedata.normalize("NFKC", name)
        # Normalising would turn x² into x2.
        raised = plain != name and any(unicodedata.decomposition(c).startswith("<super>") for c in name)
        whole = _TOKEN.fullmatch(plain.translate(_PLAIN))
        if plain in _MEANING and plain.isalpha():
            raise ModelError(f"{quote(name)} joins conditions, so it cannot be a name. Choose another.")
        if plain.isidentifier() and whole and whole.lastgroup == "name" and not raised:
            return plain
    raise ModelError(
        f"{quote(name)} is not a name. Use letters, digits and underscores, and do not start with a digit."
    )


def tokenize(text: str) -> Iterator[Token]:
    """The tokens, and then one of kind "end"."""
    if dot := _RAISED_DOT.search(text):
        cause = "this dot may be a decimal point or a product. Write . or * in its place."
        raise ModelError(cause + excerpt(text, *dot.span()))
    for match in _TOKEN.finditer(text.translate(_PLAIN)):
        kind, word, (start, end) = match.lastgroup, match.group(), match.span()
        if kind == "sign" or word in _MEANING:
            yield Token(_MEANING.get(word, word), word, start, end)
        elif kind == "number":
            yield Token("number", word, start, end)
        elif kind == "raised":
            yield Token("raised", word.translate(_LOWERED), start, end)
        elif kind == "name":
            try:
                name = word if word.isascii() else canonical_name(word)
            except ModelError as error:
                raise ModelError(f"{error}{excerpt(text, start, end)}") from None
            yield Token("name", name, start, end)
        else:
            mend = for_character(word)
            raise ModelError(f"unexpected character {quote(word)}. {mend}{excerpt(text, start, end)}")
    yield Token("end", "", len(text), len(text))
