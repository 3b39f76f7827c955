"""The proof rules. Each shows that no point satisfies all the facts."""

from __future__ import annotations

from functools import reduce
from operator import mul

from flint import fmpq, fmpq_mat, fmpz

from certify.checker.certificate import Cases, Derive, Identity, Lemma, Proof, Split, Squares
from certify.checker.exact.bernstein import Box, Span, Terms, supremum
from certify.checker.exact.facts import Facts
from certify.checker.exact.formulas import TRUE, AnyOf, Atom, Formula, Rejected, negation
from opacity_model.trusted.metering import scratch, spend
from opacity_model.trusted.polynomials import Poly

WORK_PER_NODE = 2_000
"""Each node of a proof adds this to the work allowed, so that length alone never fails a certificate."""


def refute(facts: Facts, assumption: Formula, proof: Proof) -> None:
    """Raise `Rejected` unless the proof shows that the assumption contradicts the facts."""
    with scratch(WORK_PER_NODE), facts.assuming(assumption):
        if isinstance(proof, Identity):
            check_identity(facts, proof)
        elif isinstance(proof, Split):
            test = Atom(facts.plain(proof.test))
            refute(facts, test, proof.then)
            refute(facts, negation(test), proof.otherwise)
        elif isinstance(proof, Cases):
            _cases(facts, proof)
        elif isinstance(proof, Derive):
            _derive(facts, proof)
        else:
            raise Rejected("not a proof")


def _cases(facts: Facts, proof: Cases) -> None:
    fact = facts.known[proof.fact] if 0 <= proof.fact < len(facts.known) else None
    if not isinstance(fact, AnyOf) or len(fact.parts) != len(proof.proofs):
        raise Rejected(f"fact {proof.fact} is not a disjunction of {len(proof.proofs)} cases")
    for case, part in zip(fact.parts, proof.proofs, strict=True):
        refute(facts, case, part)


def _derive(facts: Facts, proof: Derive) -> None:
    for step in proof.steps:
        if isinstance(step, Lemma):
            facts.plain(step.atom.poly)
            refute(facts, negation(step.atom), step.proof)
            facts.add(step.atom)
        else:
            facts.enclose(step)
    refute(facts, TRUE, proof.proof)


def check_identity(facts: Facts, identity: Identity) -> None:
    total, strict, box = combination(facts, identity)
    bound = supremum(total.terms, box)
    if bound is None or bound > 0:
        raise Rejected("the terms of an identity may have a positive sum")
    if bound == 0 and not strict:
        raise Rejected("the terms of an identity may sum to 0, and none of them is strict")


def combination(facts: Facts, identity: Identity) -> tuple[Poly, bool, Box]:
    """A polynomial that the facts make at least 0, whether they make it positive, and the box that they give."""
    change, box = coordinates(facts, identity.where)
    parts, strict = [], False
    for term in identity.terms:
        atoms = [facts.atom(index) for index in term.facts]
        multiplier = term.multiplier
        if not any(atom.relation == "==" for atom in atoms):
            if isinstance(multiplier, Poly):
                raise Rejected("only an equation may have a multiplier of any sign")
            if any(weight < 0 for weight in (multiplier.weights if isinstance(multiplier, Squares) else [multiplier])):
                raise Rejected("a weight is negative")
        if isinstance(multiplier, fmpq):
            strict = strict or (multiplier > 0 and all(atom.relation == ">" for atom in atoms))
        factors = [atom.poly.substitute(change) if change else atom.poly for atom in atoms]
        product = reduce(mul, factors) if factors else Poly.const(1)
        parts.append(product * (_expand(multiplier) if isinstance(multiplier, Squares) else multiplier))
    return Poly.sum(parts), strict, box


def coordinates(facts: Facts, where: tuple[tuple[str, int | Poly], ...]) -> tuple[dict[str, Poly], Box]:
    """Each traded variable in terms of the new ones, and the box with the new ones added."""
    change: dict[str, Poly] = {}
    spans: dict[str, Span] = {}
    for name, source in reversed(where):
        quantity = facts.plain(source) if isinstance(source, Poly) else facts.atom(source).poly
        scale = quantity.terms.get((name,))
        if scale is None or name in change:
            raise Rejected(f"cannot trade {name}")
        rest = quantity - Poly.var(name) * scale
        change[name] = ((Poly.var("@" + name) - rest) * (1 / scale)).substitute(change)
        spans["@" + name] = facts.span(quantity)
    return change, (lambda name: spans.get(name) or facts.box(name)) if spans else facts.box


def _expand(squares: Squares) -> Poly:
    size = len(squares.basis)
    if len(squares.rows) != len(squares.weights) or any(len(row) != size for row in squares.rows):
        raise Rejected("a sum of squares has rows of the wrong shape")
    entries = [c for row in squares.rows for c in row]
    common = fmpz(1)  # FLINT multiplies matrices over a common denominator, at many entries to the unit of work.
    for denominator in {c.q for c in (*entries, *squares.weights)}:
        spend(1, [fmpq(common := common.lcm(denominator))])
    count, degree = size * (size + len(squares.rows) * (1 + size // 64)), max(map(len, squares.basis), default=0)
    spend(count, entries, squares.weights, [fmpq(common)], degree=2 * degree)
    rows = fmpq_mat(len(squares.rows), size, entries)
    weighted = [c * weight for row, weight in zip(squares.rows, squares.weights, strict=True) for c in row]
    gram = (rows.transpose() * fmpq_mat(len(squares.rows), size, weighted)).tolist()
    total: Terms = {}
    for i, a in enumerate(squares.basis):
        for j, b in enumerate(squares.basis):
            monomial = tuple(sorted(a + b))
            total[monomial] = gram[i][j] + total.get(monomial, 0)
    return Poly(total)
