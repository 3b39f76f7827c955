"""Decoys that are images of the run, for a linear model: x' = M x + c, with one such map on each slab of X."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from flint import fmpq

from certify.checker.exact.formulas import FALSE, AllOf, Atom, Formula
from certify.checker.exact.system import at
from certify.methods.crowds.sides import Sides
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import decimal, size
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local
from certify.proving.search import holds
from certify.sets.pieces import flattened
from certify.solvers.sos import Unknown
from certify.strategies.images import ImageProgram
from certify.strategies.plans import Values
from opacity_model.trusted.polynomials import Poly

FULL, SCALED, CENTRED = "full", "scaled", "centred"
"""Any affine maps; or one ratio for every state and input, with offsets; or that ratio alone.

The plainer shapes make far smaller programs. They also solve exactly where sampling has left A nearly singular.
"""
MAX_STATES = {FULL: 6, SCALED: 40, CENTRED: 40}
_MARGIN = 1e-6  # Of a strict side's size: how far inside it an image must land.


@dataclass(frozen=True)
class SlabImages:
    """Keyed by slab: each map, and the policy for each pair of slabs between which a run can step."""

    maps: list[Values]
    policies: dict[tuple[int, int], Values]
    squared_gap: fmpq


def image(
    system: PolynomialModel, reach: Sequence[Atom], slabs: Sequence[Sides], sides: Sides, shape: str
) -> SlabImages:
    """The closest image that keeps to `sides` while the run is in the first slab. `reach` holds every run."""
    program, lifting = ImageProgram(system), system.lifting
    x, in_x = list(system.x.values()), system.in_x(system.x)
    ratio = program.number()

    def template(name: str, sources: Sequence[str]) -> Unknown:
        if shape == FULL:
            return program.affine(name, sources)
        return ratio * Poly.var(name) + (program.affine(name, ()) if shape == SCALED else Unknown())

    def margin(atom: Atom) -> fmpq:
        return decimal(_MARGIN * size(atom.poly, system.units), 1) * (atom.relation == ">")

    def where(*formulas: Formula) -> Local | None:
        know = Knowledge(lifting, *(flattened(lifting, formula) for formula in (in_x, *reach, *formulas)))
        if holds(know, FALSE, cuts=0):
            return None
        return Local(know, [*x, *system.u.values(), *system.following.values()], proving=False)

    maps = [{name: template(name, system.states) for name in system.states} for _ in slabs]
    initial = system.holds(system.model.initial, system.x)
    for slab, states in zip(slabs, maps, strict=True):
        if anywhere := where(*slab):
            program.keep(AllOf((in_x, *(sides if states is maps[0] else ()))), states, anywhere, margin)
            program.stay_close(states, anywhere)
        if starting := where(*slab, initial):
            program.keep(initial, states, starting, margin)
    policies = {}
    stepping = (system.in_u(system.u), system.in_x(system.following))
    for now, later in product(range(len(slabs)), repeat=2):
        if local := where(*slabs[now], *stepping, at(slabs[later], system.following)):
            sources = system.states + system.inputs
            inputs = policies[now, later] = {name: template(name, sources) for name in system.inputs}
            program.keep(system.in_u(system.u), inputs, local, margin)
            program.step(maps[now] | inputs, maps[later], local)
    squared_gap = program.least_squared_gap("none was found that keeps to X and U, and out of the secret set")
    return SlabImages(
        [*map(program.solved, maps)], {key: program.solved(one) for key, one in policies.items()}, squared_gap
    )
