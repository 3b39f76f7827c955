"""Bounds from boxes alone: the checker's own Bernstein bound, with good coordinates, slopes and bisection."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from flint import fmpq

from certify.checker.certificate import Cases, Derive, Identity, Lemma, Proof, Split, Term
from certify.checker.exact.bernstein import supremum
from certify.checker.exact.formulas import AllOf, Atom, Formula, negation
from certify.checker.exact.rules import coordinates
from certify.polynomials.numeric import Array, Function, calls_in, decimal, floats, is_jump, real
from certify.proving.calls import Anchor, Step, enclose
from certify.proving.knowledge import Knowledge, Trading, Where, finite, is_bound
from opacity_model.resumable import checkpoint
from opacity_model.trusted.intervals import round_up
from opacity_model.trusted.polynomials import Poly

USUAL_TRADES = (Trading.PAIRS, Trading.GAINS)
_KINKS = 4
MOST_JUMPS = 8  # Each may double the cases of a bound. With more, a jump is only known to be between 0 and 1.
_ONE = fmpq(1)


class Probe:
    """A polynomial's values over a box, in floating point: where it is largest, and where it is least linear."""

    def __init__(self, know: Knowledge, poly: Poly, where: Where) -> None:
        self.know, self.poly = know, poly
        self.originals = sorted(know.base([poly]))
        self.change, box = coordinates(know, where)
        self.quantities = {"@" + name: know.atom(i).poly if isinstance(i, int) else i for name, i in where}
        sources = [self.change.get(name, Poly.var(name)) for name in self.originals]
        self.names = sorted({name for source in sources for name in source.variables})
        self.spans = [box(name) for name in self.names]
        ends = [[end for end in span if end is not None] or [fmpq(0)] for span in self.spans]
        self.ends = [(end[0], end[-1]) for end in ends]
        self.low, self.high = np.array([[real(end) for end in pair] for pair in self.ends]).reshape(-1, 2).T
        self._sources = Function(sources, self.names, know.lifting)
        self._function = Function([poly], self.originals, know.lifting, know.taken([poly]))
        centre, steps = (self.low + self.high) / 2, np.diag(self.high - self.low) / 2
        below, above = self.values(centre[:, None] - steps), self.values(centre[:, None] + steps)
        self.rising = above >= below
        corner = self._corner = np.array(np.where(self.rising, self.high, self.low), dtype=float)
        middle, peak = self.values(np.column_stack([centre, corner]))
        samples = np.nan_to_num([middle, peak, *below, *above], nan=-math.inf)
        if where:
            ranges = np.array([floats(know.box(name)) for name in self.originals]).reshape(-1, 2)
            points = self._sources(np.column_stack([centre, corner, centre[:, None] - steps, centre[:, None] + steps]))
            slack = 1e-9 * np.abs(points).max(axis=1, keepdims=True)
            samples[((points < ranges[:, :1] - slack) | (points > ranges[:, 1:] + slack)).any(axis=0)] = -math.inf
        self.best = float(samples.max())
        """A value that the polynomial takes on the box, at a point where the traded variables are in range too."""
        self.swing = np.nan_to_num(np.abs(above - middle) + np.abs(below - middle))

    def values(self, points: Array) -> Array:
        return self._function(self._sources(points))[0]

    def corner(self, argument: Poly) -> fmpq | None:
        """The argument's value at the corner that looks highest."""
        at = {
            name: Poly.const(ends[int(up)]) for name, ends, up in zip(self.names, self.ends, self.rising, strict=True)
        }
        value = argument.substitute(self.change).substitute(at)
        if value.degree == 0:
            return value.constant
        function = Function([argument], self.originals, self.know.lifting, self.know.taken([argument]))
        return decimal(float(function(self._sources(self._corner[:, None]))[0, 0]), 15)

    def cut(self, depth: int) -> Poly | None:
        """A test that should tighten the bound: a kink if there is one, or else the middle of a curved variable.

        When the depth is spent, a few more cuts are allowed at kinks, since those make the bound exact.
        """
        lifting = self.know.lifting
        curved = {name for m in self.poly.substitute(self.change).terms if len(set(m)) < len(m) for name in m}
        for name in calls_in(lifting, [self.poly]):
            call = lifting.calls[name]
            if call.function == "ramp" and depth > -_KINKS and straddles(self.know, call.argument):
                return call.argument
            if call.function != "ramp" and not is_jump(name):
                curved |= {v for base in self.know.base([call.argument]) for v in self._traded(base)}
        options = [
            (self.swing[k], name, low, high)
            for k, (name, (low, high)) in enumerate(zip(self.names, self.ends, strict=True))
            if name in curved and low < high
        ]
        if not options or depth <= 0:
            return None
        _, name, low, high = max(options)
        return self.quantities.get(name, Poly.var(name)) - middle_of(low, high)

    def _traded(self, name: str) -> set[str]:
        return self.change[name].variables if name in self.change else {name}


def middle_of(low: fmpq, high: fmpq) -> fmpq:
    """A short number near the middle. 0 is preferred, since a square is tight there."""
    width = high - low
    if low < -width / 8 and high > width / 8:
        return fmpq(0)
    unit = fmpq(2) ** (width.p.bit_length() - width.q.bit_length() - 4)
    return ((low + high) / 2 / unit).floor() * unit


def straddles(know: Knowledge, argument: Poly) -> bool:
    with know.assuming():
        confine(know, argument, proving=False)
        low, high = know.span(argument)
    return (low is None or low < 0) and (high is None or high > 0)


def confine(know: Knowledge, poly: Poly, proving: bool) -> list[Step]:
    """Add bounds on a polynomial to `know`. When `proving`, return the lemmas that give them."""
    steps: list[Step] = []
    kinds = (Trading.PAIRS, Trading.ALL, Trading.REVERSED)
    if is_bound(Atom(poly)) and not any(know.coordinate_choices(know.base([poly]), *kinds[1:])):
        return steps
    for side in (poly, -poly):
        depth, bound, stated = 0, upper_bound(know, side, 0, kinds), know.span(side)[1]
        # The Bernstein bound on a square is negative until its variable is cut at 0, which would spoil a root of it.
        if bound is not None and bound >= 0 and (depth := min(4, 2 * _squares_across_zero(know, -side))):
            bound = upper_bound(know, side, depth, kinds)
        if bound is None or (stated is not None and stated <= bound):
            continue
        atom = Atom(-side + round_up(bound, 64))
        if proving:
            with know.assuming(negation(atom)):
                proof = know.conflict() or refute_on_box(know, len(know.known) - 1, depth)
            if proof is None:
                continue
            steps.append(Lemma(atom, proof))
        know.add(atom)
    return steps


def _squares_across_zero(know: Knowledge, poly: Poly) -> int:
    squared = {name for m, c in poly.terms.items() for name in m if c > 0 and m.count(name) > 1}
    return sum(low < 0 < high for low, high in (floats(know.box(name)) for name in squared))


@dataclass(frozen=True)
class _Bound:
    value: fmpq | None
    steps: tuple[Step, ...]
    where: Where


def _bounds(know: Knowledge, poly: Poly, where: Where, proving: bool, probe: Probe | None = None) -> Iterator[_Bound]:
    """Bounds on one box, by each way of enclosing the calls."""
    calls, memo = calls_in(know.lifting, [poly]), know.memo

    def confined(argument: Poly) -> list[Step]:
        # The range of an argument without calls is the same for every polynomial and anchor, and is half of the work.
        if proving or not argument.variables.isdisjoint(know.lifting.calls):
            return confine(know, argument, proving)
        if argument in memo:
            know.add(memo[argument])
        else:
            count = len(know.known)
            confine(know, argument, proving)
            memo[argument] = AllOf(tuple(know.known[count:]))
        return []

    for anchor, paired in _anchors(know, poly, where, calls, probe) if calls else [(None, False)]:
        checkpoint()
        steps: list[Step] = []
        trades = where
        with know.assuming():
            if anchor is not None:
                steps, trades = enclose(know, [poly], where, anchor, confined, paired, values=False)
            change, box = coordinates(know, trades)
            value = supremum((poly.substitute(change) if change else poly).terms, box)
        yield _Bound(value, tuple(steps), trades)


def _anchors(
    know: Knowledge, poly: Poly, where: Where, calls: list[str], probe: Probe | None
) -> Iterator[tuple[Anchor, bool]]:
    """Each way to enclose the calls: where to take slopes from, and whether the decoy's take them from the secret's."""
    # A slope from a fixed point helps only where a variable reaches the polynomial by two ways.
    ways = Counter(v for name in poly.variables for v in {v.removesuffix("'") for v in know.base([Poly.var(name)])})
    nested = len(calls) > len(poly.variables & set(calls))
    shared = {name for name, count in ways.items() if count > 1}
    tangled = bool(shared) or nested

    def at_corner(argument: Poly) -> fmpq | None:
        alone = not nested and shared.isdisjoint(v.removesuffix("'") for v in know.base([argument]))
        return None if alone else corner(argument)

    if where or not tangled:
        yield (lambda argument: None), True
    if tangled:
        corner = (probe or Probe(know, poly, where)).corner
        yield at_corner, False
        yield partial(centre_of, know), False
        yield (partial(centre_of, know) if where else lambda argument: None), True


def centre_of(know: Knowledge, argument: Poly) -> fmpq:
    low, high = know.span(argument)
    return fmpq(0) if low is None or high is None else middle_of(low, high) if low < high else low


def branches(know: Knowledge, jump: str) -> Generator[Proof | None, None, None]:
    """Know each case of a jump in turn. Yields a proof that the case cannot occur, if there is a quick one."""
    with know.assuming():
        know.enclose(know.cases_of(jump))
        for case in know.choice(len(know.known) - 1).parts:
            test = len(know.known)
            with know.assuming(case):
                yield know.conflict() or refute_on_box(know, test, 0) or _refute_other_run(know, test)


def _refute_other_run(know: Knowledge, test: int) -> Proof | None:
    """Refute the other run's opposite case of the same jump. A box forgets that it is strict, unless it is the goal."""
    atom = know.known[test]
    if not isinstance(atom, Atom) or atom.relation != ">=" or not atom.poly.variables.isdisjoint(know.lifting.calls):
        return None
    swapped = {name: Poly.var(name[:-1] if name.endswith("'") else name + "'") for name in atom.poly.variables}
    opposite = Atom(-atom.poly.substitute(swapped), ">")
    place = next((i for i in know.by_direction[opposite.limits[0]] if know.known[i] == opposite), None)
    return None if place is None else refute_on_box(know, place, 0)


def by_branches(know: Knowledge, jump: str, refute: Callable[[], Proof | None]) -> Proof | None:
    """A proof by the cases of a jump, if `refute` finds one in each that can occur."""
    with know.assuming():
        know.enclose(request := know.cases_of(jump))
        choice = len(know.known) - 1
    proofs = []
    with closing(branches(know, jump)) as cases:
        for impossible in cases:
            if (proof := impossible or refute()) is None:
                return None
            proofs.append(proof)
    return Derive((request,), Cases(choice, tuple(proofs)))


def upper_bound(know: Knowledge, poly: Poly, depth: int = 0, kinds: Sequence[Trading] = USUAL_TRADES) -> fmpq | None:
    """An upper bound that `refute_on_box` can prove. With `depth`, the box is cut where that tightens the bound."""
    poly = know.on_branch(poly)
    if 0 < len(jumps := know.open_jumps([poly])) <= MOST_JUMPS:
        with closing(branches(know, jumps[0])) as cases:
            bounds = [upper_bound(know, poly, depth, kinds) for impossible in cases if not impossible]
        if bounds:
            return highest(*bounds)
    curved = not poly.variables.isdisjoint(know.lifting.calls)
    choices = [*know.coordinate_choices(know.base([poly]), *kinds, *[Trading.REVERSED] * (curved and depth > 0))]
    if not curved and (depth == 0 or _exact_on_boxes(know, poly)):
        return lowest(*(next(_bounds(know, poly, where, False)).value for where in choices))
    roots = [_SubBox.of(know, poly, where, ()) for where in choices]
    # Coordinates with fewer trades forget some facts, so a value seen in them may be one that cannot occur.
    most = max(map(len, choices))
    best = max(root.probe.best for root in roots if len(root.where) == most)
    roots.sort(key=lambda part: part.height)
    bound = roots[0].bound
    for root in roots if depth > 2 else roots[:1]:
        if bound is None or root.probe.best < real(bound):
            bound = lowest(bound, _refine(know, poly, root, depth, max(best, root.probe.best)))
    return bound


def _refine(know: Knowledge, poly: Poly, root: _SubBox, depth: int, best: float) -> fmpq | None:
    """Cut the highest part, until it is hardly above the `best` value seen or the cuts are spent."""
    parts, swing = [root], root.probe.swing.sum()
    for _ in range(3 * depth + 2**_KINKS):
        worst = max(parts, key=lambda part: part.height)
        with know.assuming(*worst.cuts):
            if worst.height - best <= 2e-3 * swing or (cut := worst.probe.cut(depth - len(worst.cuts))) is None:
                break
            parts.remove(worst)
            for side in (Atom(cut), negation(Atom(cut))):
                with know.assuming(side):
                    if not know.conflict():
                        parts.append(_SubBox.of(know, poly, worst.where, (*worst.cuts, side), worst.bound))
                        best = max(best, parts[-1].probe.best)
        if not parts:
            return worst.bound
    return highest(*(part.bound for part in parts))


@dataclass(frozen=True, eq=False)
class _SubBox:
    """A part of the box, with a bound on it."""

    where: Where
    cuts: tuple[Formula, ...]
    probe: Probe
    bound: fmpq | None

    @staticmethod
    def of(know: Knowledge, poly: Poly, where: Where, cuts: tuple[Formula, ...], bound: fmpq | None = None) -> _SubBox:
        probe = Probe(know, poly, where)
        for found in _bounds(know, poly, where, False, probe):
            bound = lowest(bound, found.value)
            if bound is not None and real(bound) - probe.best <= 1e-9 * probe.swing.sum():
                break
        return _SubBox(where, cuts, probe, bound)

    @property
    def height(self) -> float:
        return math.inf if self.bound is None else real(self.bound)


def lowest(*bounds: fmpq | None) -> fmpq | None:
    return min((bound for bound in bounds if bound is not None), default=None)


def highest(*bounds: fmpq | None) -> fmpq | None:
    known = [bound for bound in bounds if bound is not None]
    return max(known) if len(known) == len(bounds) else None


def _exact_on_boxes(know: Knowledge, poly: Poly) -> bool:
    return all(len(set(m)) == len(m) for m in poly.terms) and poly.variables.isdisjoint(know.lifting.calls)


def refute_on_box(know: Knowledge, goal: int, depth: int) -> Proof | None:
    """A proof that the fact numbered `goal` holds nowhere on the box, with at most `depth` nested cuts."""
    poly = know.on_branch(know.atom(goal).poly)
    if 0 < len(jumps := know.open_jumps([poly])) <= MOST_JUMPS:
        return by_branches(know, jumps[0], lambda: refute_on_box(know, goal, depth))
    kinds, choices = (*USUAL_TRADES, Trading.REVERSED, Trading.EQUATIONS, Trading.ALL), []
    for where in know.coordinate_choices(know.base([poly]), *kinds):
        choices.append(tuple(trade for trade in where if trade[1] != goal))
        if proof := _at_once(know, goal, choices[-1]):
            return proof
    return next(filter(None, (_by_cuts(know, goal, where, depth) for where in choices[:3])), None)


def _at_once(know: Knowledge, goal: int, where: Where) -> Proof | None:
    atom = know.atom(goal)
    for sign in (_ONE, -_ONE) if atom.relation == "==" else (_ONE,):
        for bound in _bounds(know, know.on_branch(atom.poly) * sign, where, True):
            if bound.value is not None and (bound.value < 0 or (bound.value == 0 and atom.relation == ">")):
                identity = Identity((Term(sign, (goal,)),), bound.where)
                return Derive(bound.steps, identity) if bound.steps else identity
    return None


def _by_cuts(know: Knowledge, goal: int, where: Where, depth: int) -> Proof | None:
    relation, poly = know.atom(goal).relation, know.on_branch(know.atom(goal).poly)
    if relation == "==" or _exact_on_boxes(know, poly) or (depth <= 0 and not know.lifting.calls):
        return None
    probe = Probe(know, poly, where)
    if (probe.best > 1e-12 * probe.swing.sum() and all(map(finite, probe.spans))) or (cut := probe.cut(depth)) is None:
        return None
    proofs = []
    for side in (Atom(cut), negation(Atom(cut))):
        with know.assuming(side):
            proof = know.conflict() or _at_once(know, goal, where) or _by_cuts(know, goal, where, depth - 1)
        if proof is None:
            return None
        proofs.append(proof)
    return Split(cut, *proofs)
