"""Tries the ways of proof on an obligation, cheapest first, and splits it where they all fail."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import cast

from flint import fmpq

from certify.checker import exact_obligations
from certify.checker.certificate import Cases, Certificate, Derive, Enclose, Form, Lemma, Proof, Split
from certify.checker.exact.formulas import AllOf, AnyOf, Atom, Formula, negation
from certify.checker.exact.obligations import Obligation
from certify.failures import NoProof
from certify.polynomials.numeric import calls_in, real
from certify.proving import farkas, squares
from certify.proving.boxes import by_branches, lowest, middle_of, refute_on_box, straddles, upper_bound
from certify.proving.knowledge import Knowledge, finite, is_bound
from certify.proving.local import Local, is_barrier
from certify.proving.points import Point, counterexample
from opacity_model.model import Model
from opacity_model.resumable import checkpoint
from opacity_model.trusted.polynomials import Poly

_BOX_DEPTH = 14
_FEW_CHOICES = 12
_SHARED_GOALS = 100
_PLAIN = 24  # Terms. Beside a barrier, a longer goal is that barrier after a step.
_HUGE = 600  # Terms. Such a goal is a barrier after a step, and only sums of squares can prove it.


class Unproved(NoProof):
    """No proof was found. `point`, if set, satisfies the facts near the goal, so there probably is none."""

    def __init__(self, message: str, point: Point | None = None) -> None:
        super().__init__(message)
        self.point = point


@dataclass
class Prover:
    know: Knowledge
    cuts: int = 60
    """How many more bisections one goal may take."""
    squares: bool = True
    _opened: list[int] = field(default_factory=list)
    _in_barrier: bool = False
    """Whether a barrier is a premise. What holds only in its level set fails on its box, which boxes find out late."""

    def prove(self, goal: Formula) -> Proof:
        """A proof to put under the goal's negation. Raises `Unproved`."""
        denial, allowance = negation(goal), self.cuts
        if not isinstance(denial, AnyOf) or not denial.parts:
            return self._assume(denial, None, 0)
        with self.know.assuming(denial):
            index = len(self.know.known) - 1
            if conflict := self.know.conflict():
                return conflict
            with self._opening(index):
                lemmas, proofs = self._confine_errors(), []
                for part, quick in zip(denial.parts, self._quickly(denial.parts), strict=True):
                    self.cuts = allowance
                    proofs.append(quick or self._assume(part, None, 0))
        cases = Cases(index, tuple(proofs))
        return Derive(tuple(lemmas), cases) if lemmas else cases

    def _quickly(self, parts: Sequence[Formula]) -> list[Proof | None]:
        """Proofs for the parts that need only the box, or only a linear program that they can all share."""
        know, goal = self.know, len(self.know.known)
        proofs: list[Proof | None] = [None] * len(parts)
        left, longest = {}, _PLAIN if self._in_barrier else _HUGE
        for k, part in enumerate(parts):
            if isinstance(part, Atom) and len(part.poly.terms) <= longest and not know.lifting.calls:
                checkpoint()
                with know.assuming(part):
                    proofs[k] = know.conflict() or refute_on_box(know, goal, 0)
                if proofs[k] is None:
                    left[k] = part
        if 1 < len(left) <= _SHARED_GOALS:
            polys = [part.poly for part in left.values()]
            shared = farkas.SharedRelaxation(Local(know, polys), polys)
            for k, part in left.items():
                with know.assuming(part):
                    proofs[k] = shared.refute(goal)
        return proofs

    def _assume(self, formula: Formula, goal: int | None, depth: int) -> Proof:
        """Refute a formula. If there is no goal yet and it is an atom, it becomes the goal."""
        count = len(self.know.known)
        with self.know.assuming(formula):
            if goal is None and isinstance(formula, Atom):
                goal = count
            return self.know.conflict() or self._refute(goal, depth, count)

    def _refute(self, goal: int | None, depth: int, newest: int) -> Proof:
        know = self.know
        checkpoint()
        if goal is not None and len(know.atom(goal).poly.terms) > _HUGE and know.atom(goal).poly.degree > 3:
            with know.assuming():
                if proof := self._squares(Local(know, [know.atom(goal).poly]), goal, 1):
                    return proof
            raise Unproved("no identity was found")
        # The goal is the likeliest fact to be false on the box, and next come those that a case has just brought.
        recent = range(len(know.known) - 1, -1 if goal is None else newest - 1, -1)
        suspects = [i for i in recent if i != goal and _says_more_than_a_range(know.known[i])]
        suspects = suspects if goal is None else [goal, *suspects]
        reach = _BOX_DEPTH // (3 if self._in_barrier else 1) if depth == 0 else 2 * (goal is not None)
        for suspect in suspects:
            plain = not self._in_barrier or len(know.atom(suspect).poly.terms) <= _PLAIN
            if plain and (proof := refute_on_box(know, suspect, reach)):
                return proof
        choices = [i for i in know.choices if i not in self._opened and not know.settled(i)]
        # A choice among a few values is cheap to open, and often leaves nothing to solve.
        listed = [i for i in choices if len(choices) <= _FEW_CHOICES and know.lists_values(i)]
        if urgent := listed[:1] or [i for i in choices if i >= newest]:
            return self._cases(urgent[-1], goal, depth)
        targets = [know.atom(i).poly for i in suspects]
        with know.assuming():
            local = Local(know, targets)
            if proof := farkas.refute(local):
                return proof
            names = {name for name in local.quantities if not name.startswith("slope#")}
        if jumps := know.open_jumps([*targets, *(know.atom(i).poly for i in know.near(names)[0])]):
            # A case brings two facts: its test, and the jump's value.
            return cast(Proof, by_branches(know, jumps[0], lambda: self._refute(goal, depth, len(know.known) - 2)))
        related = [i for i in choices if goal is None or not names.isdisjoint(know.choice_variables(i))]
        if remaining := related or choices[:_FEW_CHOICES]:
            return self._cases(remaining[-1], goal, depth)
        return self._refute_curved(goal, depth, targets, names)

    def _cases(self, choice: int, goal: int | None, depth: int) -> Proof:
        with self._opening(choice):
            parts = self.know.choice(choice).parts
            return Cases(choice, tuple(self._assume(AllOf((part,)), goal, depth) for part in parts))

    @contextmanager
    def _opening(self, choice: int) -> Iterator[None]:
        self._opened.append(choice)
        try:
            yield
        finally:
            self._opened.pop()

    def _refute_curved(self, goal: int | None, depth: int, targets: list[Poly], names: set[str]) -> Proof:
        know = self.know
        nearby = [know.atom(i) for i in know.near(names)[0]] + ([] if goal is None else [know.atom(goal)])
        polys = [know.on_branch(atom.poly) for atom in nearby]
        calls = calls_in(know.lifting, polys)
        linear = not calls and all(poly.degree <= 1 for poly in polys)
        point = counterexample(know, nearby, 25 if depth == 0 else 6) if depth % 4 == 0 else None
        if point or linear:
            raise Unproved("it seems to be false", point)
        for name in calls:
            call = know.lifting.calls[name]
            if call.function == "ramp" and straddles(know, call.argument):
                return self._split(call.argument, goal, depth)
        with know.assuming():
            local = Local(know, targets)
            # Products of linear facts prove tight goals. A square in the goal's own fact is a job for `_squares`.
            small = len(local.quantities) <= 4 or goal is None or len(know.atom(goal).poly.terms) <= 12
            if depth == 0 and small and (proof := farkas.refute(local, products=True)):
                return proof
            if self.squares and depth % 4 == 0 and (proof := self._squares(local, goal, depth)):
                return proof
            cut = _cut(local, targets)
        if depth == 0 and (proof := self._by_definition(calls, goal)):
            return proof
        if cut is None or self.cuts <= 0:
            raise Unproved("no identity was found")
        self.cuts -= 1
        return self._split(cut, goal, depth + 1)

    def _squares(self, local: Local, goal: int | None, depth: int) -> Proof | None:
        with suppress(NoProof):
            for extra in (0, 2) if depth == 0 and len(local.quantities) <= 5 else (0,):
                if proof := squares.refute(local, goal, extra):
                    return proof
        return None

    def _by_definition(self, calls: list[str], goal: int | None) -> Proof | None:
        """Use w^2 = a or w a = 1, where an enclosure would not be tight or has no slope."""
        wanted = [name for name in calls if self.know.lifting.calls[name].function in ("sqrt", "recip")]
        if not 0 < len(wanted) <= 2:
            return None
        steps = tuple(Enclose("definition", name) for name in wanted)
        with self.know.assuming(), suppress(Unproved):
            for step in steps:
                self.know.enclose(step)
            return Derive(steps, Prover(self.know, 0, self.squares, list(self._opened))._assume(AllOf(()), goal, 4))
        return None

    def _split(self, test: Poly, goal: int | None, depth: int) -> Proof:
        sides = (Atom(test), negation(Atom(test)))
        return Split(test, *(self._assume(AllOf((side,)), goal, depth) for side in sides))

    def _confine_errors(self) -> list[Lemma]:
        """Bound each x' - x that only a barrier limits. The box then scales the programs and absorbs their rounding."""
        know, lemmas = self.know, []
        errors = [
            Poly.var(name) - Poly.var(name[:-1])
            for name, indices in sorted(know.by_variable.items())
            if name.endswith("'") and self.squares
            if any(is_barrier(know.atom(i).poly, name[:-1]) for i in indices)
        ]
        self._in_barrier = bool(errors)
        for side in [side for error in errors if not finite(know.span(error)) for side in (error, -error)]:
            with know.assuming():
                bound = squares.upper_bound(Local(know, [side]), side, slack=0.02)
            if bound is None:
                continue
            atom = Atom(-side + bound)
            with know.assuming(negation(atom)):
                goal = len(know.known) - 1
                local = Local(know, [side])
                proof = know.conflict() or squares.refute(local, goal)
            if proof is not None:
                lemmas.append(Lemma(atom, proof))
                know.add(atom)
        return lemmas


def _says_more_than_a_range(fact: Formula) -> bool:
    return isinstance(fact, Atom) and (not is_bound(fact) or "#" in fact.limits[0])


def _cut(local: Local, targets: list[Poly]) -> Poly | None:
    """The middle of the coordinate that has most to do with the curved terms."""
    weights: dict[str, float] = {}
    know = local.know
    goals = [local.convert(poly) for poly in targets]
    for poly in [*goals, *local.facts.values()]:
        total = sum(abs(real(c)) for m, c in poly.terms.items() if m) * (1 if poly in goals else 4)
        for m, c in poly.terms.items():
            for name in m if len(m) > 1 else ():
                weights[name[1:]] = weights.get(name[1:], 0.0) + abs(real(c)) / total
    for name in local.quantities.keys() & know.lifting.calls.keys():
        if local.quantities[name].variables == {name}:
            for base in know.base([Poly.var(name)]):
                weights[base] = weights.get(base, 0.0) + 1e-3
    for name in sorted(weights, key=lambda name: (-weights[name], name)):
        if "#" not in name and name in local.quantities:
            low, high = know.span(local.quantities[name])
            if low is not None and high is not None and low < high:
                return local.quantities[name] - middle_of(low, high)
    return None


def prove(obligation: Obligation) -> Proof:
    prover = Prover(Knowledge(obligation.lifting, *obligation.premises))
    try:
        return prover.prove(obligation.goal)
    except Unproved as failure:
        if isinstance(denial := negation(obligation.goal), AnyOf) and denial.parts:
            # The premises may contradict each other, far from the part of the goal that failed.
            with prover.know.assuming(denial), suppress(Unproved):
                return Prover(prover.know, 0, False, [len(prover.know.known) - 1])._assume(AllOf(()), None, 1)
        raise Unproved(f"'{obligation.name}' was not proved: {failure}", failure.point) from None


def prove_all(needed: Iterable[Obligation], known: Mapping[str, Proof] = {}) -> dict[str, Proof]:
    return {one.name: known[one.name] if one.name in known else prove(one) for one in needed}


def certify(model: Model, argument: Form, delta: Fraction) -> Certificate:
    """The argument with its proofs. The checker has not yet seen it."""
    return Certificate(delta, argument, prove_all(exact_obligations(model, argument, delta)))


def holds(know: Knowledge, goal: Formula, squares: bool = False, cuts: int = 4) -> bool:
    """Whether a quick attempt proves the goal from the facts."""
    try:
        Prover(know, cuts, squares).prove(goal)
    except Unproved:
        return False
    return True


def best_upper_bound(know: Knowledge, poly: Poly) -> fmpq | None:
    """The best upper bound from all the ways of proof, for the few polynomials that deserve them."""
    bounds = [upper_bound(know, poly, 6)]
    if any(know.by_variable[name] for name in know.base([poly])):
        with know.assuming():
            local = Local(know, [poly], proving=False)
            bounds += farkas.linear_upper_bounds(local, [poly]) or []
            if any(p.degree > 1 for p in local.facts.values()):
                bounds.append(squares.upper_bound(local, poly))
    return lowest(*bounds)
