"""Chooses which facts to ask the checker for about the calls of functions in an obligation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from flint import fmpq

from certify.checker.certificate import Enclose, Lemma
from certify.checker.exact.formulas import Lifting, Rejected
from certify.polynomials.numeric import base_variables, calls_in, is_jump, real
from certify.proving.knowledge import Knowledge, Where
from opacity_model.trusted.polynomials import Poly

Step = Lemma | Enclose
Anchor = Callable[[Poly], fmpq | None]
"""The value of a call's argument from which to take slopes, or None to use the call's range alone."""


def enclose(
    know: Knowledge,
    polys: Sequence[Poly],
    where: Where,
    anchor: Anchor,
    confine: Callable[[Poly], list[Step]],
    paired: bool = True,
    values: bool = True,
) -> tuple[list[Step], Where]:
    """Add facts on each call to `know`. Returns the steps, and `where` with the calls traded for their slopes.

    `confine(argument)` must add bounds on the argument to `know`, and return the lemmas that do so. If `paired`, a
    call on the decoy's side takes its slope from the matching call on the secret run's side. Without `values`, a
    call that is traded for its slope gets no range of its own.
    """
    lifting = know.lifting
    names = calls_in(lifting, polys)
    partners = _partners(lifting, names) if paired else {}
    same, taken = _determined(know, where), know.taken(polys)
    steps: list[Step] = []
    trades: list[tuple[str, int | Poly]] = []
    outer = know.confined
    know.confined = set(outer)

    def bound(argument: Poly) -> None:
        if argument.degree and argument not in know.confined:
            steps.extend(confine(argument))
            know.confined.add(argument)

    def ask(kind: str, name: str, other: Poly | None = None) -> bool:
        bound(lifting.calls[name].argument)
        if other is not None:
            bound(other)
        try:
            know.enclose(Enclose(kind, name, other))
        except Rejected:
            return False
        steps.append(Enclose(kind, name, other))
        return True

    def is_straight(name: str) -> bool:
        """A ramp on one side of its kink is a straight line, so its slope from there says everything."""
        low, high = know.span(lifting.calls[name].argument)
        is_one_sided = (low is not None and low >= 0) or (high is not None and high <= 0)
        return lifting.calls[name].function == "ramp" and is_one_sided

    def origin(name: str) -> Poly | None:
        """The argument from which to take the call's slope, if any."""
        call = lifting.calls[name]
        if (determined := call.argument.substitute(same)) != call.argument:
            same[name] = lifting.call(call.function, determined)
            if is_straight(name):
                ask("slope", name, Poly({}))
            return determined
        if name in partners:
            return lifting.calls[partners[name]].argument
        if call.argument.degree == 0 or name in partners.values():
            return None
        bound(call.argument)
        low, high = know.span(call.argument)
        straight = is_straight(name)
        if (value := fmpq(0) if straight else anchor(call.argument)) is None:
            return None
        value = value if low is None or straight else max(value, low)
        return Poly.const(value if high is None or straight else min(value, high))

    def describe(name: str) -> None:
        call = lifting.calls[name]
        # A jump has no slope, but a floor can be traded for what it rounds off.
        if call.function == "floor" and anchor(call.argument) is not None and ask("definition", name):
            trades.append((name, len(know.known) - 1))
        other = None if is_jump(name) else origin(name)
        if other is not None and ask("slope", name, other):
            trades.append((name, len(know.known) - 1))
            made = lifting.call(call.function, other).variables & lifting.calls.keys()
            for new in sorted(made - set(names)):
                ask("value", new)
            if not values:
                return
        ask("value", name)

    try:
        for name in names:
            if name not in taken:
                describe(name)
    finally:
        know.confined = outer
    return steps, (*reversed(trades), *where)


def _determined(know: Knowledge, where: Where) -> dict[str, Poly]:
    """What each variable that is traded for an equation equals."""
    equations = {name: know.atom(source) for name, source in where if isinstance(source, int)}
    return {
        name: Poly.var(name) - atom.poly * (1 / atom.poly.terms[(name,)])
        for name, atom in equations.items()
        if atom.relation == "=="
    }


def _partners(lifting: Lifting, names: Sequence[str]) -> Mapping[str, str]:
    """For a call on the decoy's side, the call that plays the same part on the secret run's side."""
    bases = {name: base_variables(lifting, [Poly.var(name)]) for name in names}
    plain = [name for name in names if not any(v.endswith("'") for v in bases[name])]
    partners: dict[str, str] = {}
    for name in names:
        if name in plain:
            continue
        call, states = lifting.calls[name], {v[:-1] for v in bases[name] if v.endswith("'")}
        twins = {v: Poly.var(partners.get(v, v.removesuffix("'"))) for v in call.argument.variables}
        mirrored = call.argument.substitute(twins)
        rivals = [other for other in plain if lifting.calls[other].function == call.function and states <= bases[other]]
        if rivals:
            distances = [(mirrored - lifting.calls[other].argument).terms.values() for other in rivals]
            partners[name] = min(zip((sum(abs(real(c)) for c in d) for d in distances), rivals, strict=True))[1]
    return partners
