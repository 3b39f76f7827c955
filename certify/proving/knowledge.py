"""The checker's list of facts, with the indexes that a search for proofs needs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from enum import Enum, auto
from typing import Any

from flint import fmpq

from certify.checker.certificate import Enclose, Identity, Term
from certify.checker.exact.bernstein import Span, supremum
from certify.checker.exact.facts import Facts
from certify.checker.exact.formulas import AllOf, AnyOf, Atom, Formula, Lifting, direction
from certify.checker.exact.functions import STEP
from certify.polynomials.numeric import atoms_of, base_variables, calls_in, is_jump
from opacity_model.trusted.polynomials import Poly

Where = tuple[tuple[str, int | Poly], ...]
_FEW_LEVELS = 3  # A floor whose argument spans more is bounded by that argument, so that its levels cost nothing.
_NEIGHBOURHOOD = 48  # Variables. A network's obligations involve a few neighbours, and its programs should too.


class Trading(Enum):
    """Which variables to trade for others. Every kind trades a decoy's variable that an equation determines."""

    EQUATIONS = auto()
    PAIRS = auto()
    """Also x' for a bounded error x' - r x, if x is in the polynomial too."""
    GAINS = auto()
    """The same, but only where the error has a narrower range than x' itself."""
    REVERSED = auto()
    """Instead, x for the error, so that the range of x' is kept."""
    ALL = auto()
    """Every trade that can be made."""


def finite(span: Span) -> bool:
    return span[0] is not None and span[1] is not None


def is_bound(atom: Atom) -> bool:
    """Whether the atom only bounds one variable, so that the box says all that it says."""
    key = atom.limits[0]
    return " " not in key and "*" not in key


def linear_in(poly: Poly, name: str) -> bool:
    """Whether the variable occurs once, on its own."""
    return (name,) in poly.terms and sum(name in monomial for monomial in poly.terms) == 1


class Knowledge(Facts):
    def __init__(self, lifting: Lifting, *formulas: Formula) -> None:
        super().__init__(lifting)
        self.by_direction: dict[str, list[int]] = defaultdict(list)
        self.by_variable: dict[str, list[int]] = defaultdict(list)
        """The atoms that tie a variable to others, or are not linear in it."""
        self.choices: list[int] = []
        """The disjunctions."""
        self.confined: set[Poly] = set()
        """The arguments of calls that an enclosure under way has bounded. Those inside it need not do so again."""
        self._touching: list[int] = []
        self._consistent = 0
        """How many of the first facts are known to hold no conflict."""
        self._memos: dict[int, dict[Hashable, Any]] = {}
        self._undo: list[list[list[int]]] = []
        for formula in formulas:
            self.add(formula)

    def add(self, formula: Formula) -> None:
        super().add(formula)
        if isinstance(formula, AllOf):
            return
        lists = [self.choices]
        if isinstance(formula, Atom):
            key = formula.limits[0]
            lists = [self.by_direction[key]]
            if not is_bound(formula):
                lists += [self.by_variable[name] for name in formula.poly.variables]
            low, high = self.ranges[key]
            if not key or (low is not None and high is not None and low >= high):
                lists.append(self._touching)
        for indices in lists:
            indices.append(len(self.known) - 1)
        self._undo.append(lists)

    def forget(self, count: int) -> None:
        super().forget(count)
        self._consistent = min(self._consistent, count)
        while len(self._undo) > count:
            self._memos.pop(len(self._undo), None)
            for indices in self._undo.pop():
                indices.pop()

    @property
    def memo(self) -> dict[Hashable, Any]:
        """For what has been worked out from exactly the present facts. It is dropped with the last of them."""
        return self._memos.setdefault(len(self.known), {})

    def conflict(self) -> Identity | None:
        """A contradiction between two bounds on one direction, or in one atom without variables."""
        for i in reversed(self._touching):
            if i < self._consistent:
                break
            first = self.atom(i)
            key, value = first.limits[0], first.poly.constant
            if not key:
                if value < 0 or (value == 0 and first.relation == ">") or (value > 0 and first.relation == "=="):
                    return Identity((Term(fmpq(-1 if value > 0 else 1), (i,)),))
                continue
            for j in self.by_direction[key]:
                for a, b in ((i, j), (j, i)):
                    lower, upper = self.atom(a), self.atom(b)
                    low, high, strict = lower.limits[1], upper.limits[2], ">" in (lower.relation, upper.relation)
                    if low is not None and high is not None and (low > high or (low == high and strict)):
                        weights = 1 / direction(lower.poly)[1], -1 / direction(upper.poly)[1]
                        return Identity((Term(weights[0], (a,)), Term(weights[1], (b,))))
        self._consistent = len(self.known)
        return None

    def tightest(self, key: str) -> list[int]:
        """The atoms that give a direction its range: at most one for each side."""
        found = set()
        for side, end in enumerate(self.box(key), 1):
            if end is not None:
                ties = [i for i in self.by_direction[key] if self.atom(i).limits[side] == end]
                found.add(max(ties, key=lambda i: {">=": 0, ">": 1, "==": 2}[self.atom(i).relation]))
        return sorted(found)

    def near(self, names: Iterable[str]) -> tuple[list[int], set[str]]:
        """The atoms that bear on some variables, nearest first, and all the variables in them."""
        reached, keys = set(names), set()
        frontier = set(reached)
        while frontier:
            atoms = [self.atom(i) for name in frontier for i in self.by_variable[name]]
            polys = [atom.poly for atom in atoms] + [Poly.var(name) for name in frontier]
            keys |= {atom.limits[0] for atom in atoms}
            frontier = ({name for poly in polys for name in poly.variables} | self.base(polys)) - reached
            reached |= frontier
            if len(reached) > _NEIGHBOURHOOD:
                break
        return sorted(i for key in keys | reached for i in self.tightest(key)), reached

    def base(self, polys: list[Poly]) -> set[str]:
        return base_variables(self.lifting, polys)

    def taken(self, polys: Iterable[Poly]) -> dict[str, Poly]:
        """The value of each jump in the polynomials for which the facts say which branch is taken."""
        spans = {name: self.box(name) for name in calls_in(self.lifting, polys) if is_jump(name)}
        return {name: Poly.const(low) for name, (low, high) in spans.items() if low is not None and low == high}

    def on_branch(self, poly: Poly) -> Poly:
        """The polynomial without the branches that are known not to be taken. The box gives both the same bound."""
        taken = self.taken([poly])
        return poly.substitute(taken) if taken else poly

    def open_jumps(self, polys: Iterable[Poly]) -> list[str]:
        """The jumps that matter to the polynomials and may still go either way, each after those in its own test."""
        polys = [self.on_branch(poly) for poly in polys]
        taken = self.taken(polys)
        jumps = filter(is_jump, calls_in(self.lifting, polys))
        return [name for name in jumps if name not in taken and self.levels(name)]

    def levels(self, jump: str) -> range:
        """The values that a jump may take on the box, or none if there are too many to go through."""
        call = self.lifting.calls[jump]
        if call.function == STEP:
            return range(2)
        argument = self.on_branch(call.argument)
        below, above = (supremum(side.terms, self.box) for side in (-argument, argument))
        if below is None or above is None or above + below > _FEW_LEVELS:
            return range(0)
        low, high = self.box(jump)
        first, last = -below if low is None else max(low, -below), above if high is None else min(high, above)
        return range(int(first.floor()), int(last.floor()) + 1)

    def cases_of(self, jump: str) -> Enclose:
        """The request for two cases of an open jump. Those of a floor first bound it, and then halve its levels."""
        if self.lifting.calls[jump].function == STEP:
            return Enclose("definition", jump)
        (low, high), levels = self.box(jump), self.levels(jump)
        level = levels.start if low is None else levels.stop if high is None else ((low + high) / 2).floor() + 1
        return Enclose("level", jump, Poly.const(int(level)))

    def choice_variables(self, index: int) -> set[str]:
        return self.base([atom.poly for atom in atoms_of(self.known[index])])

    def lists_values(self, index: int) -> bool:
        """Whether a disjunction is like `u == 0 or u == 30`."""
        return all(
            isinstance(p, Atom) and p.relation == "==" and is_bound(p) and "#" not in p.limits[0]
            for p in self.choice(index).parts
        )

    def settled(self, index: int) -> bool:
        """Whether one case of a disjunction is already known to hold, so that opening it would tell nothing."""
        return any(map(self._evident, self.choice(index).parts))

    def _evident(self, formula: Formula) -> bool:
        if isinstance(formula, AllOf):
            return all(part in self.known for part in formula.parts)
        if isinstance(formula, AnyOf):
            return False
        low, high = self.span(formula.poly)
        return low is not None and bool({">=": low >= 0, ">": low > 0, "==": low == high == 0}[formula.relation])

    def choice(self, index: int) -> AnyOf:
        fact = self.known[index]
        return fact if isinstance(fact, AnyOf) else AnyOf((fact,))

    def trades(self, names: set[str], kind: Trading) -> Where:
        """Coordinates in which a box says more."""
        if kind is Trading.REVERSED:
            both = names | {name + "'" for name in names if not name.endswith("'")}
            errors = [(name[:-1], i) for name, i in self.trades(both, Trading.PAIRS) if isinstance(i, int)]
            return tuple((name, i) for name, i in errors if name in names and self.atom(i).relation != "==")
        where: dict[str, int] = {}
        for name in sorted(names, key=lambda name: (not name.endswith("'"), name)):
            decoys, plain = name.endswith("'"), name.removesuffix("'")
            wanted = decoys and (kind is Trading.ALL or (kind is not Trading.EQUATIONS and plain in names))
            narrowest = self._width(Poly.var(name), name) if wanted and kind is Trading.GAINS else None
            for i in self.by_variable[name] if decoys or kind is Trading.ALL else ():
                atom = self.atom(i)
                if atom.relation == "==":
                    usable = "#" not in atom.limits[0] and linear_in(atom.poly, name) and i not in where.values()
                    if usable and (atom.poly.variables - {name}).isdisjoint(where):
                        where[name] = i
                        break
                elif wanted and atom.poly.terms.keys() - {()} == {(plain,), (name,)}:
                    width = self._width(atom.poly, name)
                    if narrowest is None or width < narrowest:
                        where[name], narrowest = i, width
        return tuple(where.items())

    def coordinate_choices(self, names: set[str], *kinds: Trading) -> Iterator[Where]:
        """The distinct trades of these kinds. Each is worked out when it is asked for, since the first often does."""
        seen: list[Where] = []
        for kind in kinds if any(self.by_variable[name] for name in names) else kinds[:1]:
            if (where := self.trades(names, kind)) not in seen:
                seen.append(where)
                yield where

    def _width(self, poly: Poly, name: str) -> tuple[bool, fmpq]:
        low, high = self.span(poly)
        return (True, fmpq(0)) if low is None or high is None else (False, (high - low) / abs(poly.terms[(name,)]))
