"""Opacity by an affine relation: x' = M x + c at every step, under u' = L x + N u + k.

A step must keep the relation, f(M x + c, u') = M f(x, u) + c. Fix the images of enough variables (to themselves,
their mirror images or a scaling) and that is linear in the rest, so one linear program finds the least gap exactly.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle, islice, product

from flint import fmpq

from certify.checker.certificate import Mode, Move
from certify.checker.exact.formulas import Atom, Formula
from certify.failures import NoProof
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import atoms_of, conjuncts, decimal, is_affine
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local
from certify.sets.regions import StartRegion
from certify.sets.robust import RobustProgram, compose, value
from certify.solvers.sos import Unknown
from certify.strategies.plans import PieceArgument, Target, Values
from opacity_model.trusted.polynomials import Poly

MAX_STATES = 40
DENSE = 14  # States. Beyond this, M and N are diagonal.


def fixings(secret: StartRegion, decoy: StartRegion) -> Iterator[Values]:
    """Ways to fix the variables that the model is not affine in, the likeliest first."""
    system = secret.system
    scalings = {
        b / a
        for name in system.states
        for a, b in zip(secret.hull[name], decoy.hull[name], strict=True)
        if a and b and 0 < b / a < 1 and (b / a).height_bits() < 32
    }
    factors = [fmpq(1), fmpq(-1), *sorted(scalings, reverse=True)[:2]]
    factors += [factor**2 for factor in factors[2:3]]
    choices: list[tuple[int, int, dict[str, fmpq]]] = []
    for cover in _covers(system):
        names = sorted(cover)
        picks = [(factor,) * len(names) for factor in factors] + list(islice(product(factors, repeat=len(names)), 64))
        for rank, pick in enumerate(dict.fromkeys(picks)):
            choices.append((rank, len(choices), dict(zip(names, pick, strict=True))))
    for _, _, choice in sorted(choices):
        yield {name: _scaled(system, name, factor) for name, factor in choice.items()}


def _scaled(system: PolynomialModel, name: str, factor: fmpq) -> Poly:
    low, high = system.range(name)
    if factor == -1 and low is not None and high is not None:
        return -Poly.var(name) + low + high
    return Poly.var(name) * factor


def _covers(system: PolynomialModel) -> list[frozenset[str]]:
    """Small sets of variables without which each monomial of the model has at most one variable left."""
    polys = [*system.following.values(), *system.outputs]
    forced = set()
    for formula in conjuncts(system.in_x(system.x)) + conjuncts(system.in_u(system.u)):
        if isinstance(formula, Atom):
            polys.append(formula.poly)
        else:
            forced |= system.base(*(atom.poly for atom in atoms_of(formula)))
    forced |= system.base(*(Poly.var(name) for poly in polys for name in poly.variables if "#" in name))
    covers = [frozenset(forced)]
    for m in sorted({m for poly in polys for m in poly.terms if len(m) > 1}):
        grown = []
        for cover in covers:
            left = [name for name in m if name not in cover and "#" not in name]
            keepers = [name for name in left if left.count(name) == 1] or [""]
            grown += [cover | (set(left) - {keeper}) for keeper in keepers]
        covers = sorted(set(grown), key=lambda cover: (len(cover), sorted(cover)))[:4]
    return covers


def relation(
    secret: StartRegion, decoy: StartRegion, reach: Sequence[Atom], fixed: Values, target: Target, margins: bool
) -> PieceArgument:
    """`reach` holds every secret run. Without `margins`, a strict inequality is left to the secret's own strictness."""
    system, program = secret.system, RobustProgram()
    lifting, every = system.lifting, [*system.x.values(), *system.u.values()]
    know = Knowledge(lifting, system.in_x(system.x), *reach)
    anywhere = Local(know, list(system.x.values()), proving=False)
    know = Knowledge(lifting, system.in_x(system.x), *reach, system.in_u(system.u), system.in_x(system.following))
    stepping = Local(know, every + list(system.following.values()), proving=False)
    starting = Local(secret.knowledge(), list(system.x.values()), proving=False)

    unknown = {name: _template(system, program, name) for name in system.states + system.inputs if name not in fixed}
    image = unknown | {name: Unknown({None: poly}) for name, poly in fixed.items()}
    # Marked names stand for the unknown images, so that lifting can tell them from the variables themselves.
    marked = {name: fixed.get(name, Poly.var(name + "?")) for name in image}
    opened = {name + "?": poly for name, poly in unknown.items()}

    def mapped(poly: Poly) -> Unknown:
        if (result := compose(poly, opened)) is None:
            raise NoProof("the model is not affine in the variables that are left free")
        return result

    def inside(formulas: Sequence[Formula], local: Local, margin: bool) -> None:
        for atom in formulas:
            if isinstance(atom, Atom) and is_affine(lifting, atom.poly):
                side = mapped(atom.poly.substitute(marked))
                if atom.relation == "==":
                    program.zero(side, local)
                else:
                    program.nonnegative(side - Poly.const(decoy.margin(atom) if margin else 0), local)

    for name, poly in system.step(marked, marked).items():
        program.zero(mapped(poly) - image[name].substitute(system.following), stepping)
    inside(conjuncts(system.in_x(system.x)), anywhere, False)
    inside(conjuncts(system.in_u(system.u)), stepping, False)
    anchor = None if decoy.flat else next(iter(decoy.nearest(secret.centre, 1)), None)
    inside(decoy.faces(anchor), starting, margins)
    unit = Poly.const(decimal(float(target.goal), 1) or 1)
    for name in system.model.public:
        program.zero(image[name] - Poly.var(name), stepping if name in system.u else anywhere)
    # Outputs that are each judged alone share one bound.
    gaps = [program.number(0) * unit for _ in range(1 if system.model.norm == "each" else len(system.outputs))]
    for gap, seen, output in zip(cycle(gaps), system.output(marked), system.outputs):
        program.nonnegative(gap + mapped(seen) - output, anywhere)
        program.nonnegative(gap - mapped(seen) + output, anywhere)

    if (point := program.minimise_exactly(sum(gaps, Unknown()))) is None:
        raise NoProof("no such relation holds")
    squared = sum((value(gap, point).constant ** 2 for gap in gaps), fmpq(0))
    if not target.admits(squared):
        raise NoProof(f"the best has a gap of {float(squared) ** 0.5:.6g}")
    start = {name: value(image[name], point) for name in system.states}
    policy = {name: value(image[name], point) for name in system.inputs}
    invariant = (*(Atom(system.x_hat[name] - start[name], "==") for name in system.states), *reach)
    words = "an affine relation between the secret run and its decoy"
    return PieceArgument(start, (Mode(invariant, Move(policy, 0)),), target.delta(squared), words)


def _template(system: PolynomialModel, program: RobustProgram, name: str) -> Unknown:
    sources = system.states + (system.inputs if name in system.u else [])
    unit = decimal(system.units[name], 1)
    result = program.number() * Poly.const(unit)
    for source in sources if len(system.states) <= DENSE else [name]:
        result += program.number() * (Poly.var(source) * (unit / decimal(system.units[source], 1)))
    return result
