"""An ellipsoid that holds the secret runs, where they turn too much for a box: P <= 0 at first, P(f) <= lambda P."""

from __future__ import annotations

from itertools import product

from flint import fmpq

from certify.checker.exact.formulas import Atom
from certify.methods.exact.opacity.barriers import lambdas_for
from certify.polynomials.numeric import Array, decimal
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local
from certify.proving.squares import require
from certify.sets.regions import StartRegion
from certify.solvers.sos import Program, monomials
from opacity_model.trusted.polynomials import Poly

_ROOMS = (1.5, 2.5, 5.0)  # It must fit in a box of so many times the simulated runs' size. A tight one helps most.
_INSIDE = fmpq(21, 20)  # Above 1, so that it keeps clear of that box's faces.


def ellipsoid(region: StartRegion, low: Array, high: Array) -> tuple[Atom, ...]:
    """P <= 0 and a box around it, or nothing. `low` and `high` are the extremes of the states in simulation."""
    system, middle = region.system, (low + high) / 2
    units = system.unit_array(system.states)
    sizes = (high - low) / 2 / units
    radii = (sizes + 0.05 * (sizes.max() or 1e-3)) * units
    for room, rate in product(_ROOMS, lambdas_for(system.linearised(middle)[0])[:3]):
        forms = {
            name: (system.x[name] - decimal(round(centre / radius, 2) * radius, 6)) * (1 / decimal(room * radius, 2))
            for name, centre, radius in zip(system.states, middle.tolist(), radii.tolist(), strict=True)
        }
        box = [Atom(side + 1) for form in forms.values() for side in (form, -form)]
        program = Program()
        p, margin = program.polynomial(monomials(forms, 2)), program.number()
        for name in forms:
            program.nonnegative(p + Poly.const(1) - Poly.var(name) ** 2 * _INSIDE)
        start = Local(region.knowledge(), list(system.x.values()), proving=False)
        require(program, start, -start.place(p, forms, {}) - margin, everything=True)
        know = Knowledge(system.lifting, system.in_x(system.x), system.in_u(system.u), *box)
        step = Local(know, [*system.x.values(), *system.following.values()], proving=False)
        now, following = (step.place(p, forms, values) for values in ({}, system.following))
        require(program, step, now * Poly.const(rate) - following - margin)
        solution = program.minimise(-margin, accuracy=1e-4)
        if solution is not None and solution.number(margin) >= 1e-5:
            return (Atom(-solution.rounded(p, solution.number(margin) * 1e-4).substitute(forms)), *box)
    return ()
