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
from opacity_model.runs import Run
from opacity_model.trusted.intervals import fraction, rational
from opacity_model.trusted.polynomials import MAX_DEGREE, Monomial, Poly

FORMAT = 1
MAX_CHARACTERS = 500_000_000
MAX_DELTA_CHARACTERS = 4_000  # Messages quote delta, and Python refuses to print much longer integers.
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
        data = _typed(json.loads(text, object_pairs_hook=_object), dict)
        if _typed(data["format"], int) != FORMAT:
            raise Unreadable(f"the certificate has format {data['format']}, and this release reads format {FORMAT}")
        _, verdict, form, delta, argument, named = _fields(data, "format verdict form delta argument proofs")
        if len(_typed(delta, str)) > MAX_DELTA_CHARACTERS:
            raise ValueError(f"its delta has more than {MAX_DELTA_CHARACTERS:,} characters")
        proofs = {name: _proof(proof) for name, proof in _typed(named, dict).items()}
        result = c.Certificate(fraction(_number(delta)), _argument(form, argument), proofs)
        if verdict != result.verdict:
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


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON readers differ on a repeated key, and every checker must see the same certificate."""
    if len(data := dict(pairs)) != len(pairs):
        raise ValueError("an object repeats a key")
    return data


def _fields(data: Any, keys: str) -> list[Any]:
    """The values of an object that has these keys and no others."""
    values = [_typed(data, dict)[key] for key in keys.split()]
    if len(data) != len(values):
        raise ValueError(f"the key {min(data.keys() - keys.split())!r} is out of place")
    return values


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


def _fork(make: Callable[[Poly, Any, Any], T], read: Callable[[Any], Any], data: Any) -> T:
    test, then, otherwise = _fields(data, "test then otherwise")
    return make(_poly(test), read(then), read(otherwise))


def _moves(data: Any) -> c.Branch[c.Move] | c.Move:
    if "test" in _typed(data, dict):
        return _fork(c.Branch, _moves, data)
    values, mode = _fields(data, "values mode")
    return c.Move(_polys(values), _index(mode))


def _routing(data: Any) -> c.Routing:
    if isinstance(data, dict):
        return _fork(c.Branch, _routing, data)
    return None if data is None else _index(data)


def _mode(data: Any) -> c.Mode:
    invariant, policy = _fields(data, "invariant policy")
    return c.Mode(_each(_atom, invariant), _moves(policy))


def _cell(data: Any) -> c.Cell:
    invariant, following = _fields(data, "invariant following")
    return c.Cell(_each(_atom, invariant), _routing(following))


def _argument(form: Any, data: Any) -> c.Argument:
    if form == "modes":
        start, modes = _fields(data, "start modes")
        return c.Opacity(_moves(start), _each(_mode, modes))
    if form == "run":
        witness, start, stages = _fields(data, "witness start stages")
        state, inputs = _fields(witness, "start inputs")
        run = Run(_point(state), _each(_point, inputs))
        return c.LeakAlongRun(run, _routing(start), _each(lambda stage: _each(_cell, stage), stages))
    if form == "descent":
        start, policy, barrier, invariant, fall, floor = _fields(data, "start policy barrier invariant fall floor")
        parts = _polys(policy), _poly(barrier), _each(_atom, invariant)
        return c.LeakByDescent(_point(start), *parts, _number(fall), _number(floor))
    raise ValueError("its form is not modes, run or descent")


def _multiplier(data: Any) -> fmpq | c.Squares | Poly:
    if not isinstance(data, dict):
        return _number(data)
    if "poly" in data:
        return _poly(*_fields(data, "poly"))
    basis, rows, weights = _fields(data, "basis rows weights")
    return c.Squares(_each(_monomial, basis), _each(lambda row: _each(_number, row), rows), _each(_number, weights))


def _term(data: Any) -> c.Term:
    multiplier, *facts = _typed(data, list)
    return c.Term(_multiplier(multiplier), _each(_index, facts))


def _trade(data: Any) -> tuple[str, int | Poly]:
    name, source = _typed(data, list)
    return _typed(name, str), _poly(source) if isinstance(source, dict) else _index(source)


def _step(data: Any) -> c.Lemma | c.Enclose:
    if "atom" in _typed(data, dict):
        atom, proof = _fields(data, "atom proof")
        return c.Lemma(_atom(atom), _proof(proof))
    kind, call, anchor = _fields(data, "kind call anchor")
    return c.Enclose(_typed(kind, str), _typed(call, str), None if anchor is None else _poly(anchor))


def _proof(data: Any) -> c.Proof:
    if "terms" in _typed(data, dict):
        terms, where = _fields({"where": []} | data, "terms where")
        return c.Identity(_each(_term, terms), _each(_trade, where))
    if "test" in data:
        return _fork(c.Split, _proof, data)
    if "fact" in data:
        fact, proofs = _fields(data, "fact proofs")
        return c.Cases(_index(fact), _each(_proof, proofs))
    steps, proof = _fields(data, "steps proof")
    return c.Derive(_each(_step, steps), _proof(proof))
