"""The rules of a certificate by bounds on boxes: the exact obligations, and then the claims on boxes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

from certify.checker.bounds.argument import BoxBounds, Contraction, Strategy
from certify.checker.bounds.boxes import Claim, check_claim
from certify.checker.bounds.claims import Claims
from certify.checker.bounds.motion import BETWEEN, expression
from certify.checker.certificate import leaves
from certify.checker.exact.formulas import FALSE, AllOf, Atom, Lifting, Rejected, join
from certify.checker.exact.obligations import Obligation, Rules, only, set_obligations
from certify.checker.exact.system import System
from opacity_model.conditions import Compare
from opacity_model.expressions import Const, Var, mentioned
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.trees import sides_of
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

MAX_NODES = 8_000_000
"""In all the trees of a certificate."""
MAX_WORK = 10**11
"""The boxes of each claim times its width, summed. It is far above what the prover makes, and may take an hour."""


def pieces_of(model: Model, argument: BoxBounds) -> list[tuple[tuple[Atom, ...], Strategy | None]]:
    if model.opacity != INITIAL_STATE:
        raise Rejected(f"its form says nothing of {model.opacity} opacity")
    return list(leaves(argument.pieces))


def claims_of(model: Model, strategy: Strategy, path: Sequence[Atom], delta: Fraction) -> Claims:
    states = {name: Var(name) for name in model.state_names}
    tests = [Compare(expression(atom.poly, states), atom.relation, Const(Fraction(0))) for atom in path]
    return Claims(model, strategy, tests, delta)


def obligations(model: Model, argument: BoxBounds, delta: Fraction) -> Iterator[Obligation]:
    """The sets are defined, each start map does its job, and each claim that has no cuts holds."""
    system = System(model)
    # That the dynamics and the outputs are defined wherever the runs go is one of the claims.
    yield from set_obligations(model)
    starts = system.holds(model.secret_starts, system.x)
    for k, (path, strategy) in enumerate(pieces_of(model, argument)):
        only(system.x, path)
        if strategy is None:
            yield Obligation(f"start {k}", (starts, *path), FALSE, system.lifting)
            continue
        claims = claims_of(model, strategy, path, delta)
        yield Obligation(f"start {k}", (starts, *path), start_goal(system, claims), system.lifting)
        for claim in claims:
            if claim.name not in strategy.cuts:
                yield replace(exact_obligation(claim), name=f"{k}: {claim.name}")


def start_goal(system: System, claims: Claims) -> AllOf:
    """s(x) is a decoy start, x is in the box of the starts, the entry in the invariant's box, and each sign is right.

    The entry is affine in BETWEEN, so it is in the box if it is at both ends.
    """
    strategy, x = claims.strategy, system.x
    only(x, (), strategy.start.values())
    bounded = [(x[name], ends) for name, ends in strategy.starts.items()]
    for end in (0, 1) if isinstance(strategy.decoy, Contraction) else (0,):
        entry = system.lifting.polys([*claims.motion.entry.values()], x | {BETWEEN: Poly.const(end)})
        bounded += [(value, strategy.box[name]) for name, value in zip(claims.motion.entry, entry, strict=True)]
    atoms = [Atom(side) for v, (low, high) in bounded for side in (v - rational(low), -v + rational(high))]
    if isinstance(strategy.decoy, Contraction):
        signs = strategy.decoy.signs
        atoms += [Atom((strategy.start[name] - x[name]) * signs[name]) for name in x if name in signs]
    return AllOf((system.holds(system.model.decoy_starts, strategy.start), *atoms))


def exact_obligation(claim: Claim) -> Obligation:
    """In the variables v0, v1 and so on, which stand for the claim's in the order of their names."""
    if claim.exactly is None:
        raise Rejected(f"the claim '{claim.name}' has no cuts")
    (premises, goal), lifting = claim.exactly, Lifting()
    values = {name: Poly.var(f"v{k}") for k, name in enumerate(sorted(mentioned(sides_of([*premises, goal]))))}
    given = join(AllOf, (lifting.formula(premise, values) for premise in premises))
    return Obligation(claim.name, (given,), lifting.formula(goal, values), lifting)


def check(model: Model, argument: BoxBounds, delta: Fraction) -> None:
    strategies = [(path, strategy) for path, strategy in pieces_of(model, argument) if strategy is not None]
    if sum(len(cuts) for _, strategy in strategies for cuts in strategy.cuts.values()) > MAX_NODES:
        raise Rejected(f"it has more than {MAX_NODES:,} boxes")
    work = 0
    for path, strategy in strategies:
        for claim in claims_of(model, strategy, path, delta):
            if claim.name in strategy.cuts:
                if (work := work + strategy.cuts[claim.name].count(0) * claim.width) > MAX_WORK:
                    raise Rejected("its boxes pass the limit on work")
                check_claim(claim, strategy.cuts[claim.name])


RULES = {BoxBounds: Rules(obligations, check)}
