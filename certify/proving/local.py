"""The facts near a goal, in coordinates that run over [-1, 1]: what every solver is given, whatever the units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from flint import fmpq

from certify.checker.certificate import Derive, Enclose, Identity, Proof, Term, hat
from certify.checker.exact.formulas import Rejected
from certify.checker.exact.rules import check_identity, coordinates
from certify.polynomials.numeric import balance, calls_in, midpoint, real
from certify.proving.boxes import centre_of, confine, middle_of
from certify.proving.calls import Step, enclose
from certify.proving.knowledge import Knowledge, Trading, Where
from certify.solvers.rounding import power_of_two
from certify.solvers.sos import Unknown
from opacity_model.trusted.polynomials import Poly


class Local:
    """Adds facts on calls to `know`, so build and use it inside `know.assuming()`."""

    def __init__(self, know: Knowledge, targets: Sequence[Poly], proving: bool = True) -> None:
        self.know = know
        seeds = {name for poly in targets for name in poly.variables} | know.base(list(targets))
        indices, names = know.near(seeds)
        self.trades = know.trades(names - know.lifting.calls.keys(), Trading.ALL)
        self.steps: list[Step] = []
        polys = [*targets, *(know.atom(i).poly for i in indices)]
        if calls := calls_in(know.lifting, polys):
            count = len(know.known)
            self.steps, self.trades = enclose(
                know, polys, self.trades, lambda a: centre_of(know, a), lambda a: confine(know, a, proving)
            )
            for name in calls:
                if know.lifting.calls[name].function == "ramp":
                    self.steps.append(request := Enclose("definition", name))
                    know.enclose(request)
            new = [i for i in range(count, len(know.known)) if i not in know.choices]
            indices += new
            names |= {name for i in new for name in know.atom(i).poly.variables}
        self.trades += self._errors(names, polys)
        self.quantities = {name: know.atom(i).poly if isinstance(i, int) else i for name, i in self.trades}
        self.quantities |= {name: Poly.var(name) for name in sorted(names - self.quantities.keys())}
        self.free: set[str] = set()
        """The coordinates without a bounded range."""
        self._scale({})
        if self.free:
            sample = [self.convert(poly) for poly in polys]
            self._scale(balance(sample, {}, sorted(self.free)))
        self.facts = {i: poly for i in indices if (poly := self.convert(know.atom(i).poly)).terms or self.strict(i)}

    def implied(self, index: int) -> bool:
        """Whether the box alone makes a fact's polynomial at least 0."""
        poly = self.facts[index]
        spread = sum(abs(c) for m, c in poly.terms.items() if m)
        return not self.equation(index) and self.free.isdisjoint(poly.variables) and bool(poly.constant >= spread)

    def _errors(self, names: set[str], polys: Sequence[Poly]) -> Where:
        """Trade x' for x' - x, bounded or not, where a barrier is a function of the two."""
        traded = {name for name, _ in self.trades}
        return tuple(
            (hat(name), Poly.var(hat(name)) - Poly.var(name))
            for name in sorted(names)
            if hat(name) not in traded and any(is_barrier(poly, name) for poly in polys)
        )

    def _scale(self, units: dict[str, float]) -> None:
        where, fixed = [], {}
        for name, quantity in self.quantities.items():
            low, high = self.know.span(quantity)
            if low is None or high is None:
                self.free.add("@" + name)
                radius = power_of_two(units.get("@" + name, 1.0))
            else:
                radius = (high - low) / 2
            if radius <= 0:
                fixed["@" + name], radius = Poly.const(0), fmpq(1)
            where.append((name, (quantity - midpoint((low, high))) * (1 / radius)))
        self.where: Where = tuple(where)
        change = coordinates(self.know, self.where)[0]
        self.change = {name: poly.substitute(fixed) for name, poly in change.items()} if fixed else change

    def convert(self, poly: Poly) -> Poly:
        return poly.substitute(self.change)

    def place(self, unknown: Unknown, forms: Mapping[str, Poly], values: Mapping[str, Poly]) -> Unknown:
        """A polynomial in the `forms`, where the model's variables take these values, in local coordinates."""
        return unknown.substitute({name: self.convert(form.substitute(values)) for name, form in forms.items()})

    def strict(self, index: int) -> bool:
        return self.know.atom(index).relation == ">"

    def equation(self, index: int) -> bool:
        return self.know.atom(index).relation == "=="

    def proof(self, terms: Sequence[Term]) -> Proof | None:
        """The proof that these terms make, if the checker's rule accepts it."""
        scalar = all(isinstance(term.multiplier, fmpq) for term in terms)
        identity = Identity(tuple(terms), self.trades if scalar else self.where)
        try:
            check_identity(self.know, identity)
        except Rejected:
            return None
        return Derive(tuple(self.steps), identity) if self.steps else identity


def scaling(know: Knowledge, units: Mapping[str, float]) -> dict[str, Poly]:
    """For each variable that can vary, a short form that runs over about [-1, 1]. One with no bound keeps its unit."""
    forms = {}
    for name, unit in units.items():
        low, high = know.box(name)
        if low is None or high is None:
            forms[name] = Poly.var(name) * (1 / power_of_two(unit))
        elif low < high:
            forms[name] = (Poly.var(name) - middle_of(low, high)) * (1 / power_of_two(real(high - low) / 2))
    return forms


def norm(poly: Poly) -> fmpq:
    """A power of two near the size of the largest coefficient, the constant apart."""
    return power_of_two(max((abs(real(c)) for m, c in poly.terms.items() if m), default=abs(real(poly.constant))))


def is_barrier(poly: Poly, name: str) -> bool:
    """Whether the polynomial has the look of a function of (x' - x)^2 for this x."""
    return (hat(name), hat(name)) in poly.terms and (name, hat(name)) in poly.terms
