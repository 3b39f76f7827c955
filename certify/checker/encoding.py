"""Certificates as JSON, in the format of docs/proofs/certificates.md."""

from __future__ import annotations

import base64
import dataclasses
import json
from fractions import Fraction
from typing import Any

from flint import fmpq

from certify.checker import certificate as c
from certify.checker.exact.formulas import Atom, Rejected
from certify.checker.forms import FORMS
from certify.checker.records import atom, each, fields, index, monomial, number, polynomial, record, typed, within
from opacity_model.trusted.intervals import fraction, rational
from opacity_model.trusted.polynomials import Poly

FORMAT = 3
"""The latest."""
MAX_CHARACTERS = 500_000_000
MAX_DELTA_CHARACTERS = 4_000  # Messages quote delta, and Python refuses to print much longer integers.


class Unreadable(Rejected):
    """The text is not a certificate in a format that this release knows."""


def dumps(certificate: c.Certificate) -> str:
    argument = certificate.argument
    head = {"format": argument.format, "verdict": certificate.verdict, "form": argument.form}
    body = {"delta": certificate.delta, "argument": argument, "proofs": certificate.proofs}
    return json.dumps(head | body, default=_plain, separators=(",", ":")) + "\n"


def _plain(value: Any) -> Any:
    """The JSON shape of a part. It is the part's own fields, except where certificates would grow large."""
    match value:
        case fmpq() | Fraction():
            return str(value if isinstance(value, fmpq) else rational(value))
        case bytes():
            return base64.b64encode(value).decode()
        case Poly():
            return {"*".join(names) or "1": k for names, k in sorted(value.terms.items())}
        case Atom():
            return [value.poly, value.relation]
        case c.Term():
            return [{"poly": m} if isinstance(m := value.multiplier, Poly) else m, *value.facts]
        case c.Squares():
            return vars(value) | {"basis": ["*".join(names) or "1" for names in value.basis]}
        case c.Identity() if not value.where:
            return {"terms": value.terms}
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def loads(text: str) -> c.Certificate:
    if len(text) > MAX_CHARACTERS:
        raise Unreadable(f"a certificate may have at most {MAX_CHARACTERS:,} characters")
    try:
        data = typed(json.loads(text, object_pairs_hook=_object), dict)
        if typed(data["format"], int) not in range(1, FORMAT + 1):
            raise Unreadable(f"the certificate has format {data['format']}, and this release reads up to {FORMAT}")
        version, verdict, form, delta, argument, named = fields(data, "format verdict form delta argument proofs")
        if len(typed(delta, str)) > MAX_DELTA_CHARACTERS:
            raise ValueError(f"its delta has more than {MAX_DELTA_CHARACTERS:,} characters")
        proofs = {}
        for name, proof in typed(named, dict).items():
            with within("proofs"), within(name):
                proofs[name] = _proof(proof)
        result = c.Certificate(fraction(number(delta)), _argument(version, form, argument), proofs)
        if verdict != result.verdict:
            raise ValueError(f"its form can only prove {result.verdict}")
    except (KeyError, ValueError, TypeError, RecursionError) as error:
        place = "".join(reversed(getattr(error, "__notes__", ())))[1:200]
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else error
        raise Unreadable(f"not a certificate: {place and f'at {place}, '}{cause}") from None
    return result


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON readers differ on a repeated key, and every checker must see the same certificate."""
    if len(data := dict(pairs)) != len(pairs):
        raise ValueError("an object repeats a key")
    return data


def _argument(version: int, form: Any, data: Any) -> c.Form:
    if (kind := FORMS.get(typed(form, str))) is None or kind.format > version:
        raise ValueError(f"its form is not one of format {version}")
    with within("argument"):
        return record(kind, data)


def _multiplier(data: Any) -> fmpq | c.Squares | Poly:
    if not isinstance(data, dict):
        return number(data)
    if "poly" in data:
        return polynomial(*fields(data, "poly"))
    basis, rows, weights = fields(data, "basis rows weights")
    return c.Squares(each(monomial, basis), each(lambda row: each(number, row), rows), each(number, weights))


def _term(data: Any) -> c.Term:
    multiplier, *facts = typed(data, list)
    return c.Term(_multiplier(multiplier), each(index, facts))


def _trade(data: Any) -> tuple[str, int | Poly]:
    name, source = typed(data, list)
    return typed(name, str), polynomial(source) if isinstance(source, dict) else index(source)


def _step(data: Any) -> c.Lemma | c.Enclose:
    if "atom" in typed(data, dict):
        claim, proof = fields(data, "atom proof")
        return c.Lemma(atom(claim), _proof(proof))
    kind, call, anchor = fields(data, "kind call anchor")
    return c.Enclose(typed(kind, str), typed(call, str), None if anchor is None else polynomial(anchor))


def _proof(data: Any) -> c.Proof:
    if "terms" in typed(data, dict):
        terms, where = fields({"where": []} | data, "terms where")
        return c.Identity(each(_term, terms), each(_trade, where))
    if "test" in data:
        test, then, otherwise = fields(data, "test then otherwise")
        return c.Split(polynomial(test), _proof(then), _proof(otherwise))
    if "fact" in data:
        fact, proofs = fields(data, "fact proofs")
        return c.Cases(index(fact), each(_proof, proofs))
    steps, proof = fields(data, "steps proof")
    return c.Derive(each(_step, steps), _proof(proof))
