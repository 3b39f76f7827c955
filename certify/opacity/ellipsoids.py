"""An invariant of the single system, for when it turns too much for a box: P <= 0 at the starts, P(f) <= lambda P."""

from __future__ import annotations

from flint import fmpq

from certify.budget import Budget
from certify.checker.formulas import Atom
from certify.numeric import Array, decimal, spectral_radius
from certify.opacity.regions import Region
from certify.proving.knowledge import Knowledge
from certify.proving.local import Local
from certify.proving.squares import require
from certify.solvers.sos import Program, monomials
from opacity_model.trusted.polynomials import Poly

_ONE = Poly.const(1)


def rates(slopes: Array) -> list[fmpq]:
    """Values for lambda, between the rate at which a linear step with these slopes shrinks a quadratic, and 1."""
    slack = 1 - min(spectral_radius(slopes), 0.99) ** 2
    return [1 - decimal(slack * share, 2) for share in (0.5, 0.15, 0.85, 0.03)]


def ellipsoid(region: Region, low: Array, high: Array, budget: Budget) -> tuple[Atom, ...]:
    """P <= 0 and a box around it, or nothing. `low` and `high` are the extremes of the states in simulation."""
    system, middle = region.system, (low + high) / 2
    sizes = (high - low) / 2 / system.unit_array(system.states)
    radii = (sizes + 0.05 * (sizes.max() or 1e-3)) * system.unit_array(system.states)
    for room in (1.5, 2.5, 5.0):
        forms = {
            name: (system.x[name] - decimal(round(centre / radius, 2) * radius, 6)) * (1 / decimal(room * radius, 2))
            for name, centre, radius in zip(system.states, middle.tolist(), radii.tolist(), strict=True)
        }
        box = [Atom(side + 1) for form in forms.values() for side in (form, -form)]
        for rate in rates(system.linearised(middle)[0])[:3]:
            if found := _solve(region, forms, box, rate, budget):
                return (Atom(-found), *box)
    return ()


def _solve(region: Region, forms: dict[str, Poly], box: list[Atom], rate: fmpq, budget: Budget) -> Poly | None:
    system, program = region.system, Program(budget)
    p, margin = program.polynomial(monomials(forms, 2)), program.number()
    for name in forms:
        program.nonnegative(p + _ONE - Poly.var(name) ** 2 * fmpq(21, 20))
    start = Local(region.knowledge(), list(system.x.values()), proving=False)
    require(program, start, -start.place(p, forms, {}) - margin, everything=True)
    know = Knowledge(system.lifting, system.in_x(system.x), system.in_u(system.u), *box)
    step = Local(know, [*system.x.values(), *system.following.values()], proving=False)
    now, following = (step.place(p, forms, values) for values in ({}, system.following))
    require(program, step, now * Poly.const(rate) - following - margin)
    solution = program.minimise(-margin, accuracy=1e-4)
    if solution is None or solution.number(margin) < 1e-5:
        return None
    return solution.rounded(p, solution.number(margin) * 1e-4).substitute(forms)
