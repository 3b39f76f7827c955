"""Start maps: affine maps from a piece of the secret starts into a piece of the decoy starts, with small errors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from flint import fmpq

from certify.checker.exact.formulas import Atom
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array, decimal, spectral_radius
from certify.proving.knowledge import is_bound
from certify.proving.local import Local
from certify.proving.search import holds
from certify.sets.regions import StartRegion
from certify.sets.robust import RobustProgram, compose, value
from certify.solvers.sos import Unknown
from certify.strategies.plans import Values
from opacity_model.trusted.polynomials import Poly

_DENSE = 14  # States. Up to here a map may mix them all.


def start_maps(secret: StartRegion, decoy: StartRegion, hints: Sequence[Array] = ()) -> Iterator[Values]:
    """Maps that are proved to take the secret piece into the decoy piece. `hints` are promising decoy starts."""
    seen: list[Values] = []
    for values in _guesses(secret, decoy, hints):
        if values is not None and values not in seen:
            seen.append(values)
            if secret.maps_to_decoys(values):
                yield values


def _guesses(secret: StartRegion, decoy: StartRegion, hints: Sequence[Array]) -> Iterator[Values | None]:
    system = secret.system
    anchors: list[Array | None] = [None] if decoy.flat else [*decoy.nearest(secret.centre, 2)]
    for anchor in anchors:
        faces = decoy.faces(anchor)
        if system.level_edges:
            yield _fit(secret, decoy, faces, None, aim=_periods(secret, decoy))
        yield _fit(secret, decoy, faces, None)
        if not system.linear and len(system.states) <= _DENSE:
            yield _fit(secret, decoy, faces, None, shift=False)
        if len(system.states) <= _DENSE:
            yield _fit(secret, decoy, faces, _responses(system, secret.centre))
        for guarded in _around_jumps(secret, faces):
            yield _fit(secret, decoy, guarded, None)
    for point in [*(anchor for anchor in anchors if anchor is not None), *hints]:
        if decoy.contains(point[:, None])[0] and decoy.points.size:
            inner = decoy.points[:, np.argmin(np.abs(decoy.points - point[:, None]).sum(axis=0))]
            nudged = point + 1e-5 * (inner - point) + 1e-5 * (point - secret.centre) * (not decoy.flat)
            constant = {name: Poly.const(decimal(x, 9)) for name, x in zip(system.states, nudged.tolist(), strict=True)}
            yield constant | {name: system.x[name] for name in system.public_states}


def _around_jumps(secret: StartRegion, faces: list[Atom]) -> Iterator[list[Atom]]:
    """More faces: to start on the branches that the secret run does, or else just off any jump at the edge."""
    system, know = secret.system, secret.knowledge()
    if tests := [Atom(test) for test in system.jump_tests(system.x) if test.degree == 1]:
        sides = [*tests, *(Atom(-test.poly, ">") for test in tests)]
        yield [*faces, *(side for side in sides if holds(know, side, cuts=0))]
        edges = {test.limits[0] for test in tests}
        yield [Atom(face.poly, ">") if face.limits[0] in edges and face.relation == ">=" else face for face in faces]


def _periods(secret: StartRegion, decoy: StartRegion) -> Values:
    """The shift that makes up for the jumps in the outputs between two pieces, such as whole turns of a dial."""
    system, apart = secret.system, decoy.centre - secret.centre
    slopes = system.linearised(decoy.centre)[2]
    first, second = system.observe(np.column_stack([secret.centre, decoy.centre])).T
    shift = np.linalg.pinv(slopes) @ (slopes @ apart - (second - first))
    return {name: Poly.const(decimal(x, 9)) for name, x in zip(system.states, shift.tolist(), strict=True) if x}


def _responses(system: PolynomialModel, state: Array) -> Array:
    """Rows C A^t: how an error in the start shows in the outputs, by the linearised model."""
    a, _, c = system.linearised(state)
    a = a / max(1.0, spectral_radius(a))
    rows = np.vstack([c @ np.linalg.matrix_power(a, t) for t in (0, 1, 2, 3, 5, 8, 12, 18, 27, 40, 64, 128)])
    return rows / (np.abs(rows * system.unit_array(system.states)).max() or 1.0)


def _fit(
    secret: StartRegion,
    decoy: StartRegion,
    faces: list[Atom],
    responses: Array | None,
    shift: bool = True,
    aim: Mapping[str, Poly] = {},
) -> Values | None:
    """The map x + aim + e(x) with the least error: in the outputs if `responses` is given, and else in the states.

    Of maps that are equally good, it is the closest to a plain shift, or else the one that moves a start least.
    """
    system, know = secret.system, secret.knowledge()
    # Only the states in a face that the secret piece may cross need to move, and those that share a face with them.
    moving = {name for face in faces if not holds(know, face, cuts=0) for name in face.poly.variables}
    moving |= {
        name for face in faces if not is_bound(face) and moving & face.poly.variables for name in face.poly.variables
    }
    names = sorted(moving | aim.keys()) if responses is None else system.states
    local, program = Local(know, [Poly.var(name) for name in names], proving=False), RobustProgram()
    units = {name: Poly.const(decimal(system.units[name], 1)) for name in names}
    scaled = {name: Poly.var(name) * (1 / units[name].constant) for name in names}
    errors, cost, worst = {}, Unknown(), program.number(0)
    for name in names:
        sources = [v for v in names if local.convert(scaled[v]).degree and (v == name or len(names) <= _DENSE)]
        error = program.number()
        for source in sources:
            weight, spare = program.number(), program.number(0)
            error += weight * scaled[source]
            for sign in (weight, -weight):
                program.nonnegative(spare + sign, local)
            cost += spare * Poly.const(fmpq(1, 10**6 if source == name else 10**5))
        reach = program.number(0)
        for side in (error, -error):
            program.nonnegative(reach + side, local)
        if not shift:
            typical = program.number(0)
            middle = error.substitute({v: Poly.const(local.convert(Poly.var(v)).constant) for v in names})
            for side in (middle, -middle):
                program.nonnegative(typical + side, local)
            cost += typical * Poly.const(fmpq(1, 10))
        if responses is None:
            program.nonnegative(worst - reach, local)
        cost += reach * Poly.const(fmpq(1, 2 if responses is None else 1000))
        if name in system.public_states:
            program.zero(error, local)
        errors[name] = error * units[name]
    for row in () if responses is None else responses.tolist():
        shown = sum((errors[name] * Poly.const(decimal(c, 6)) for name, c in zip(names, row, strict=True)), Unknown())
        for side in (shown, -shown):
            program.nonnegative(worst + side, local)
    images = {name: errors[name] + (Poly.var(name) + aim.get(name, 0)) for name in names}
    for face in faces:
        if face.poly.variables & images.keys() and (image := compose(face.poly, images)) is not None:
            if face.relation == "==":
                program.zero(image, local)
            else:
                program.nonnegative(image - Poly.const(decoy.margin(face)), local)
    point = program.minimise_exactly(worst + cost)
    return None if point is None else system.x | {name: value(image, point) for name, image in images.items()}
