"""The parts of a certificate, read strictly from JSON. Each reader raises `TypeError`, `ValueError` or `KeyError`."""

from __future__ import annotations

import base64
import binascii
import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from flint import fmpq

from certify.checker.certificate import Branch
from certify.checker.exact.formulas import Atom
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import MAX_DEGREE, Monomial, Poly

_NUMBER = re.compile(r"-?[0-9]{1,100000}(/[1-9][0-9]{0,100000})?")
T = TypeVar("T")


@contextmanager
def within(key: str | int) -> Iterator[None]:
    """An error in the block gets the key as a note. Its notes then lead from the fault up to the top of the file."""
    try:
        yield
    except (TypeError, ValueError, KeyError) as error:
        error.add_note(f"[{key}]" if isinstance(key, int) else f".{key[:40]}")
        raise


def typed(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, found {type(value).__name__}")
    return value


def fields(data: Any, keys: str) -> list[Any]:
    """The values of an object that has these keys and no others."""
    values = [typed(data, dict)[key] for key in keys.split()]
    if len(data) != len(values):
        raise ValueError(f"the key {min(data.keys() - keys.split())!r} is out of place")
    return values


def each(read: Callable[[Any], T], values: Any) -> tuple[T, ...]:
    return tuple(map(read, typed(values, list)))


def index(value: Any) -> int:
    return typed(value, int)


def number(text: Any) -> fmpq:
    if not _NUMBER.fullmatch(typed(text, str)):
        raise ValueError(f"{text[:40]!r} is not a whole number or a fraction")
    return fmpq(text)


def point(values: Any) -> tuple[Fraction, ...]:
    return tuple(map(fraction, each(number, values)))


def monomial(text: Any) -> Monomial:
    names = () if typed(text, str) == "1" else tuple(text.split("*"))
    if len(names) > MAX_DEGREE or list(names) != sorted(names):
        raise ValueError(f"the monomial {text[:40]!r} is too long, or its variables are not in order")
    return names


def polynomial(data: Any) -> Poly:
    return Poly({monomial(text): number(k) for text, k in typed(data, dict).items()})


def atom(data: Any) -> Atom:
    poly, relation = typed(data, list)
    return Atom(polynomial(poly), relation)


def _finite(value: Any) -> float:
    if not math.isfinite(typed(value, float)):
        raise ValueError("a floating-point number is not finite")
    return float(value)


def _packed(text: Any) -> bytes:
    try:
        return base64.b64decode(typed(text, str), validate=True)
    except binascii.Error:
        raise ValueError("the packed numbers are not base64: a character was lost, added or changed") from None


_READERS: dict[Any, Callable[[Any], Any]] = {
    float: _finite,
    bytes: _packed,
    fmpq: number,
    Fraction: lambda text: fraction(number(text)),
    Poly: polynomial,
    Atom: atom,
}


@cache
def _hints(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def record(hint: Any, data: Any) -> Any:
    """A value of the type `hint`, which is built from numbers, polynomials, tuples, mappings, trees and dataclasses."""
    origin, parts = get_origin(hint), get_args(hint)
    if hint in _READERS:
        return _READERS[hint](data)
    if origin is tuple:
        kinds = [parts[0]] * len(typed(data, list)) if parts[-1] is ... else parts
        if len(typed(data, list)) != len(kinds):
            raise ValueError(f"expected {len(kinds)} entries, found {len(data)}")
        return tuple(map(_part, range(len(data)), kinds, data))
    if origin in (Mapping, dict):
        return {key: _part(key, parts[1], value) for key, value in typed(data, dict).items()}
    if origin in (Union, UnionType):
        return _one_of(hint, data)
    if dataclasses.is_dataclass(hint) and isinstance(hint, type):
        kinds_of = _hints(hint)
        return hint(*map(_part, kinds_of, kinds_of.values(), fields(data, " ".join(kinds_of))))
    return typed(data, hint)


def _part(key: str | int, hint: Any, data: Any) -> Any:
    with within(key):
        return record(hint, data)


def _one_of(hint: Any, data: Any) -> Any:
    """The members of a union are told apart by their keys. At most one is neither None, a tree nor a dataclass."""
    keys = set(data) if isinstance(data, dict) else None
    options = [option for option in get_args(hint) if option is not type(None)]
    if data is None and type(None) in get_args(hint):
        return None
    if keys == {"test", "then", "otherwise"} and any(get_origin(option) is Branch for option in options):
        branches = []
        for key in ("then", "otherwise"):
            with within(key):  # Not `_part`, whose frames would lower the depth of tree that can be read.
                branches.append(_one_of(hint, data[key]))
        return Branch(_part("test", Poly, data["test"]), *branches)
    options = [option for option in options if get_origin(option) is not Branch]
    fitting = [option for option in options if set(getattr(option, "__dataclass_fields__", ())) == keys]
    return record((fitting or options[-1:])[0], data)
