"""The word `others`, which says a range or a condition once for all the states, or inputs, that are not named."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from opacity_model.errors import ModelError
from opacity_model.formulas.tokens import Token, tokenize
from opacity_model.limits import MAX_FILE_BYTES, MAX_VARIABLES
from opacity_model.messages import listing, quote
from opacity_model.reading.documents import DECLARING, Table, named_table, table
from opacity_model.reading.matrices.sources import columns_of

OTHERS = "others"
_SIDES = {"states": ("A", "x"), "inputs": ("B", "u")}


def spelled_out(document: Table, folder: Path | None) -> Table:
    """The document with every name written out. Where `others` makes sense as a plain name, it is one."""
    document = {**document, **{key: _ranges(document, key, folder) for key in _SIDES if OTHERS in table(document, key)}}
    if "sets" in document and not any(OTHERS in table(document, key) for key in DECLARING):
        sets = table(document, "sets").items()
        declared = {name for key in DECLARING for name in named_table(document, key)}
        document["sets"] = {
            key: _conditions(value, named_table(document, "inputs" if key == "input" else "states"), declared)
            for key, value in sets
        }
    return document


def _ranges(document: Table, key: str, folder: Path | None) -> Table:
    entries = named_table(document, key)
    named = [name for name in entries if name != OTHERS]
    if "linear" in document:
        matrix, stem = _SIDES[key]
        count = columns_of(matrix, table(document, "linear"), folder)
        if count is None or (count == len(entries) and _is_a_name(document, key)) or count < len(named):
            return entries
        if count > MAX_VARIABLES:
            raise ModelError(f"[{key}]: there are more states and inputs than the limit of {MAX_VARIABLES:,}.")
        names = _placed(list(entries), count, stem, key)
    elif key == "states" and OTHERS not in (equations := named_table(document, "dynamics")):
        names = list(dict.fromkeys([*equations, *named]))
    else:
        return entries
    return {name: entries.get(name, entries[OTHERS]) for name in names}


def _is_a_name(document: Table, key: str) -> bool:
    """With a range for every column, `others` is the name of one, unless the rest of the model cannot be read so."""
    declared = [name for part in DECLARING for name in table(document, part)]
    words = {
        (token.text, "inputs" if place == "input" else "states")
        for place, value in table(document, "sets").items()
        for text in _texts(value)
        for token in _names(text)
    }
    is_numbered = any(re.fullmatch(rf"{_SIDES[key][1]}[0-9]+", word) and word not in declared for word, _ in words)
    is_of_other_side = any(word == OTHERS and side != key for word, side in words)
    return declared.count(OTHERS) == 1 and not is_numbered and not is_of_other_side


def _placed(written: Sequence[str], count: int, stem: str, key: str) -> list[str]:
    """A name for each column. x5 is the fifth; other names are the first ones, or the last if they follow `others`."""
    names = [f"{stem}{i}" for i in range(1, count + 1)]
    numbered, split = set(names), written.index(OTHERS)
    if beyond := [name for name in written if re.fullmatch(rf"{stem}[0-9]+", name) and name not in numbered]:
        raise ModelError(f"[{key}] {beyond[0]}: with `{OTHERS}`, they are numbered from {names[0]} to {names[-1]}.")
    for position, name in enumerate(written):
        if name != OTHERS and name not in numbered:
            place = position if position < split else count - (len(written) - position)
            if names[place] in written:
                raise ModelError(f"[{key}]: {listing([name, names[place]])} both stand for column {place + 1}.")
            names[place] = name
    return names


def _conditions(value: Any, variables: Mapping[str, object], declared: set[str]) -> Any:
    """A condition on `others` once for each variable that no condition of the set names."""
    texts = _texts(value)
    tokens = [_names(text) for text in texts] if any(OTHERS in text for text in texts) else []
    named = {token.text for found in tokens for token in found}
    if OTHERS not in named:
        return value
    rest = [name for name in variables if name not in named]
    if len(rest) * sum(len(text) for text in texts if OTHERS in text) > MAX_FILE_BYTES:
        raise ModelError(f"[sets]: written out, a set passes the limit of {MAX_FILE_BYTES:,} characters.")
    written = []
    for text, found in zip(texts, tokens, strict=True):
        words = {token.text for token in found}
        if not rest and OTHERS in words and words & declared:  # What it says of those would be lost.
            raise ModelError(f"[sets]: `{OTHERS}` stands for nothing in {quote(text)}, since all are named. Remove it.")
        cuts = [0, *(end for token in found if token.text == OTHERS for end in (token.start, token.end)), len(text)]
        pieces = [text[start:end] for start, end in zip(cuts[::2], cuts[1::2], strict=True)]
        written += [name.join(pieces) for name in rest] if len(pieces) > 1 else [text]
    return written


def _texts(value: Any) -> list[str]:
    """The conditions of a set. What is anything else is left for the reader to refuse."""
    texts = list(value) if isinstance(value, list | tuple) else [value]
    return texts if all(isinstance(text, str) for text in texts) else []


def _names(text: str) -> list[Token]:
    found: list[Token] = []
    with suppress(ModelError):  # The reader reports it, with its place.
        found.extend(token for token in tokenize(text) if token.kind == "name")
    return found
