"""Decoys that are images of the run, for a linear model: x' = M x + c, with one such map on each slab of X.

A step must keep the relation, f(M x + c, u') = M_next f(x, u) + c_next. That, U, X, X0, the side of the secret set
and the gap are all linear in the maps and the policies, so one linear program finds the least gap exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from flint import fmpq

from certify.checker.exact.formulas import FALSE, Atom, Formula
from certify.checker.exact.system import at
from certify.failures import NoProof
from certify.methods.crowds.sides import Sides
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import conjuncts, decimal, is_affine, size
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local
from certify.proving.search import holds
from certify.sets.pieces import flattened
from certify.sets.robust import RobustProgram, compose, value
from certify.solvers.sos import Unknown
from opacity_model.resumable import checkpoint
from opacity_model.trusted.polynomials import Poly

FULL, SCALED, CENTRED = "full", "scaled", "centred"
"""Any affine maps; or one ratio for every state and input, with offsets; or that ratio alone.

The plainer shapes make far smaller programs. They also solve exactly where sampling has left A nearly singular.
"""
MAX_STATES = {FULL: 6, SCALED: 40, CENTRED: 40}
_MARGIN = 1e-6  # Of a strict side's size: how far inside it an image must land.
Values = dict[str, Poly]


@dataclass(frozen=True)
class Image:
    """Keyed by slab: each map, and the policy for each pair of slabs between which a run can step."""

    maps: list[Values]
    policies: dict[tuple[int, int], Values]
    squared_gap: fmpq


def image(system: PolynomialModel, reach: Sequence[Atom], slabs: Sequence[Sides], sides: Sides, shape: str) -> Image:
    """The closest image that keeps to `sides` while the run is in the first slab. `reach` holds every run."""
    program, lifting, model = RobustProgram(), system.lifting, system.model
    x, in_x = list(system.x.values()), system.in_x(system.x)
    ratio = program.number()

    def template(name: str, sources: Sequence[str]) -> Unknown:
        if shape == FULL:
            return _affine(system, program, name, sources)
        return ratio * Poly.var(name) + (_affine(system, program, name, ()) if shape == SCALED else Unknown())

    maps = [{name: template(name, system.states) for name in system.states} for _ in slabs]
    units = [decimal(size(output, system.units), 1) for output in system.outputs]
    gaps = [program.number(0) * Poly.const(max(units)) for _ in system.outputs]
    if model.norm == "each":
        gaps = gaps[:1] * len(gaps)

    def mapped(poly: Poly, values: dict[str, Unknown]) -> Unknown:
        if not is_affine(lifting, poly) or (result := compose(poly, values)) is None:
            raise NoProof("the model is not linear")
        return result

    def keep(formula: Formula, values: dict[str, Unknown], local: Local) -> None:
        for atom in conjuncts(flattened(lifting, formula)):
            if isinstance(atom, Atom) and is_affine(lifting, atom.poly):
                margin = decimal(_MARGIN * size(atom.poly, system.units), 1) * (atom.relation == ">")
                side = mapped(atom.poly, values) - Poly.const(margin)
                (program.zero if atom.relation == "==" else program.nonnegative)(side, local)

    def where(*formulas: Formula) -> Local | None:
        know = Knowledge(lifting, *(flattened(lifting, formula) for formula in (in_x, *reach, *formulas)))
        if holds(know, FALSE, cuts=0):
            return None
        return Local(know, [*x, *system.u.values(), *system.following.values()], proving=False)

    initial = system.holds(model.initial, system.x)
    for slab, states in zip(slabs, maps, strict=True):
        if anywhere := where(*slab):
            keep(in_x, states, anywhere)
            keep(at(sides if states is maps[0] else (), {}), states, anywhere)
            for gap, output in zip(gaps, system.outputs, strict=True):
                for error in (mapped(output, states) - output, -mapped(output, states) + output):
                    program.nonnegative(gap + error, anywhere)
            for name in system.public_states:
                program.zero(states[name] - system.x[name], anywhere)
        if starting := where(*slab, initial):
            keep(initial, states, starting)
    policies = {}
    stepping = (system.in_u(system.u), system.in_x(system.following))
    for now, later in product(range(len(slabs)), repeat=2):
        if local := where(*slabs[now], *stepping, at(slabs[later], system.following)):
            sources = system.states + system.inputs
            inputs = policies[now, later] = {name: template(name, sources) for name in system.inputs}
            keep(system.in_u(system.u), inputs, local)
            for name, poly in system.following.items():
                program.zero(mapped(poly, maps[now] | inputs) - maps[later][name].substitute(system.following), local)
            for name in system.public_inputs:
                program.zero(inputs[name] - system.u[name], local)
    checkpoint()
    if (point := program.minimise_exactly(sum(gaps, Unknown()) * Poly.const(1 / max(units)))) is None:
        raise NoProof("none was found that keeps to X and U, and out of the secret set")
    squares = [value(gap, point).constant ** 2 for gap in gaps]
    return Image(
        [{name: value(p, point) for name, p in states.items()} for states in maps],
        {key: {name: value(p, point) for name, p in inputs.items()} for key, inputs in policies.items()},
        max(squares) if model.norm == "each" else sum(squares, fmpq(0)),
    )


def _affine(system: PolynomialModel, program: RobustProgram, name: str, sources: Sequence[str]) -> Unknown:
    unit = decimal(system.units[name], 1)
    result = program.number() * Poly.const(unit)
    for source in sources:
        result += program.number() * (Poly.var(source) * (unit / decimal(system.units[source], 1)))
    return result
