"""Certificates as JSON, in the format of docs/certificates.md."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

from flint import fmpq

from certify.checker import certificate as c
from certify.checker.formulas import Atom, Rejected
from opacity_model.intervals import fraction, rational
from opacity_model.polynomials import MAX_DEGREE, Monomial, Poly
from opacity_model.runs import Run

FORMAT = 1
MAX_CHARACTERS = 500_000_000
_NUMBER = re.compile(r"-?[0-9]{1,100000}(/[1-9][0-9]{0,100000})?")
_FORMS = {c.Opacity: "modes", c.LeakAlongRun: "run", c.LeakByDescent: "descent"}
T = TypeVar("T")


class Unreadable(Rejected):
    """The text is not a certificate in a format that this release knows."""


def dumps(certificate: c.Certificate) -> str:
    head = {"format": FORMAT, "verdict": certificate.verdict, "form": _FORMS[type(certificate.argument)]}
    return json.dumps(head | vars(certificate), default=_plain, separators=(",", ":")) + "\n"


def _plain(value: Any) -> Any:
    """The JSON shape of a part. It is the part's own fields, except where certificates would grow large."""
    match value:
        case fmpq() | Fraction():
            return str(value if isinstance(value, fmpq) else rational(value))
        case Poly():
            return {"*".join(monomial) or "1": k for monomial, k in sorted(value.terms.items())}
        case Atom():
            return [value.poly, value.relation]
        case c.Term():
            return [{"poly": m} if isinstance(m := value.multiplier, Poly) else m, *value.facts]
        case c.Squares():
            return vars(value) | {"basis": ["*".join(monomial) or "1" for monomial in value.basis]}
        case c.Identity() if not value.where:
            return {"terms": value.terms}
    return vars(value)


def loads(text: str) -> c.Certificate:
    if len(text) > MAX_CHARACTERS:
        raise Unreadable(f"a certificate may have at most {MAX_CHARACTERS:,} characters")
    try:
        data = _typed(json.loads(text), dict)
        if _typed(data["format"], int) != FORMAT:
            raise Unreadable(f"the certificate has format {data['format']}, and this release reads format {FORMAT}")
        proofs = {name: _proof(proof) for name, proof in _typed(data["proofs"], dict).items()}
        result = c.Certificate(fraction(_number(data["delta"])), _argument(data["form"], data["argument"]), proofs)
        if data["verdict"] != result.verdict:
            raise ValueError(f"its form can only prove {result.verdict}")
    except KeyError as error:
        raise Unreadable(f"not a certificate: the key {error} is missing") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise Unreadable(f"not a certificate: {error}") from None
    return result


def _typed(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}, found {type(value).__name__}")
    return value


def _each(read: Callable[[Any], T], values: Any) -> tuple[T, ...]:
    return tuple(map(read, _typed(values, list)))


def _index(value: Any) -> int:
    return _typed(value, int)


def _number(text: Any) -> fmpq:
    if not _NUMBER.fullmatch(_typed(text, str)):
        raise ValueError(f"{text[:40]!r} is not a whole number or a fraction")
    return fmpq(text)


def _point(values: Any) -> tuple[Fraction, ...]:
    return tuple(map(fraction, _each(_number, values)))


def _monomial(text: Any) -> Monomial:
    names = () if _typed(text, str) == "1" else tuple(text.split("*"))
    if len(names) > MAX_DEGREE or list(names) != sorted(names):
        raise ValueError(f"the monomial {text[:40]!r} is too long, or its variables are not in order")
    return names


def _poly(data: Any) -> Poly:
    return Poly({_monomial(text): _number(k) for text, k in _typed(data, dict).items()})


def _polys(data: Any) -> dict[str, Poly]:
    return {name: _poly(poly) for name, poly in _typed(data, dict).items()}


def _atom(data: Any) -> Atom:
    poly, relation = _typed(data, list)
    return Atom(_poly(poly), relation)


def _tree(leaf: Callable[[Any], Any], data: Any) -> Any:
    if isinstance(data, dict) and "test" in data:
        return c.Branch(_poly(data["test"]), _tree(leaf, data["then"]), _tree(leaf, data["otherwise"]))
    return leaf(data)


def _moves(data: Any) -> c.Branch[c.Move] | c.Move:
    return _tree(lambda move: c.Move(_polys(move["values"]), _index(move["mode"])), data)


def _routing(data: Any) -> c.Routing:
    return _tree(lambda index: None if index is None else _index(index), data)


def _cell(data: Any) -> c.Cell:
    return c.Cell(_each(_atom, data["invariant"]), _routing(data["following"]))


def _argument(form: Any, data: Any) -> c.Argument:
    if form == "modes":
        modes = _each(lambda mode: c.Mode(_each(_atom, mode["invariant"]), _moves(mode["policy"])), data["modes"])
        return c.Opacity(_moves(data["start"]), modes)
    if form == "run":
        witness = Run(_point(data["witness"]["start"]), _each(_point, data["witness"]["inputs"]))
        return c.LeakAlongRun(witness, _routing(data["start"]), _each(lambda s: _each(_cell, s), data["stages"]))
    if form == "descent":
        parts = _polys(data["policy"]), _poly(data["barrier"]), _each(_atom, data["invariant"])
        return c.LeakByDescent(_point(data["start"]), *parts, _number(data["fall"]), _number(data["floor"]))
    raise ValueError("its form is not modes, run or descent")


def _term(data: Any) -> c.Term:
    multiplier, *facts = _typed(data, list)
    if not isinstance(multiplier, dict):
        return c.Term(_number(multiplier), _each(_index, facts))
    if "poly" in multiplier:
        return c.Term(_poly(multiplier["poly"]), _each(_index, facts))
    rows = _each(lambda row: _each(_number, row), multiplier["rows"])
    squares = c.Squares(_each(_monomial, multiplier["basis"]), rows, _each(_number, multiplier["weights"]))
    return c.Term(squares, _each(_index, facts))


def _trade(data: Any) -> tuple[str, int | Poly]:
    name, source = _typed(data, list)
    return _typed(name, str), _poly(source) if isinstance(source, dict) else _index(source)


def _step(data: Any) -> c.Lemma | c.Enclose:
    if "atom" in _typed(data, dict):
        return c.Lemma(_atom(data["atom"]), _proof(data["proof"]))
    anchor = None if data["anchor"] is None else _poly(data["anchor"])
    return c.Enclose(_typed(data["kind"], str), _typed(data["call"], str), anchor)


def _proof(data: Any) -> c.Proof:
    if "terms" in _typed(data, dict):
        return c.Identity(_each(_term, data["terms"]), _each(_trade, data.get("where", [])))
    if "test" in data:
        return c.Split(_poly(data["test"]), _proof(data["then"]), _proof(data["otherwise"]))
    if "fact" in data:
        return c.Cases(_index(data["fact"]), _each(_proof, data["proofs"]))
    return c.Derive(_each(_step, data["steps"]), _proof(data["proof"]))
