"""A barrier for the two rooms at delta = 1: ours, with its exact check, beside Drake's floating-point attempt.

Both are given the start map, the policy, the error coordinates, their scaling and lambda, and are timed after their
imports. Ours is built, solved, rounded, proved and checked. Drake's is built and solved, by its quicker solver at each
degree, with the full multipliers that a user would write, and is stopped after `CAP` seconds.
"""

import multiprocessing
import time
from collections.abc import Iterator
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path

from flint import fmpq
from table import Row, show

import opacert
from certify.budget import Budget
from certify.checker import verify
from certify.checker.certificate import Move, Opacity
from certify.opacity.barriers import Shape, barrier
from certify.opacity.duties import duties
from certify.opacity.plans import Plan, Policy, Target
from certify.opacity.regions import Region
from certify.pieces import pieces
from certify.proving.search import certify
from certify.setting import Setting

MODEL = Path(__file__).resolve().parent.parent / "cases" / "two_rooms.toml"
CAP = 120.0


def ours(degree: int) -> float:
    model, budget = opacert.load(MODEL), Budget()
    started = time.perf_counter()
    setting = Setting(model)
    region = Region(setting, pieces(setting.lifting, setting.holds(model.secret_starts, setting.x), budget)[0], budget)
    policy = Policy("", {name: u * fmpq(19, 20) + fmpq(1, 20) for name, u in setting.u.items()})
    start = setting.x | {"T1": (setting.x["T1"] - fmpq(43, 2)) * fmpq(999, 1000) + 21}
    plan = Plan(start, policy, 0.155, {"T1": 0.5, "T2": 0.155})
    found = barrier(region, plan, duties(setting, policy, budget), (), Shape(degree), Target(fmpq(1), fmpq(1)), budget)
    verify(model, certify(model, Opacity(Move(found.start, 0), found.modes), Fraction(1), budget))
    return time.perf_counter() - started


def drake(degree: int, solver: str) -> float:
    import numpy as np
    from pydrake import solvers
    from pydrake.symbolic import Polynomial, Variables

    started = time.perf_counter()
    program = solvers.MathematicalProgram()
    e, x, v = (program.NewIndeterminates(2, name) for name in "exv")
    b = program.NewFreePolynomial(Variables(e), degree).ToExpression()
    margin = program.NewContinuousVariables(1)[0]

    def nonnegative(p: object, constraints: list[object], names: np.ndarray, order: int) -> None:
        poly = Polynomial(p, Variables(names))
        for g in constraints:
            poly -= program.NewSosPolynomial(Variables(names), order - 2)[0] * Polynomial(g, Variables(names))
        program.AddSosConstraint(poly)

    def step(rooms: np.ndarray, heat: np.ndarray) -> np.ndarray:
        return (0.892 - 0.0036 * heat) * rooms + 0.05 * rooms[::-1] + 0.18 * heat - 0.008

    radii, rooms, heat = np.array([2.0, 0.6]), 25 + 25 * x, 0.5 + 0.5 * v
    following = (step(rooms + radii * e, 0.05 + 0.95 * heat) - step(rooms, heat)) / radii
    everything = np.concatenate([e, x, v])
    program.AddLinearConstraint(b.Substitute({e[0]: -0.25, e[1]: 0}) + margin <= 0)
    nonnegative(b + 16 - (radii[1] * e[1] / 0.15) ** 2 - margin, [1 - z**2 for z in e], e, degree)
    after = b.Substitute(dict(zip(e, following, strict=True)))
    nonnegative(0.94 * b - after - margin, [1 - z**2 for z in everything], everything, 2 * degree)
    program.AddLinearCost(-margin)
    result = getattr(solvers, solver)().Solve(program)
    return time.perf_counter() - started if result.is_success() else float("inf")


def _best(degree: int, turns: int, seconds: "multiprocessing.Queue[float]") -> None:
    # Clarabel is the quicker on the small program, and runs out of memory on the large one.
    seconds.put(min(drake(degree, "ClarabelSolver" if degree == 2 else "ScsSolver") for _ in range(turns)))


def peer(degree: int, turns: int) -> float:
    context = multiprocessing.get_context("spawn")
    seconds = context.Queue()
    process = context.Process(target=_best, args=(degree, turns, seconds))
    process.start()
    process.join(CAP + 5)
    process.kill()
    return float("inf") if seconds.empty() else seconds.get()


def measure() -> Iterator[Row]:
    import cvxpy  # noqa: F401  Loaded here so that it is not timed.

    ours(2)
    for degree, turns in ((2, 3), (4, 1)):
        work, mine = f"A barrier of degree {degree} for the two rooms", min(ours(degree) for _ in range(turns))
        if find_spec("pydrake") is None:
            yield work, f"{mine:.2f} s, checked", "Drake: not installed", "-"
            continue
        theirs = peer(degree, turns)
        shown, over = (f"{theirs:.2f} s, unchecked", "") if theirs < CAP else (f"no answer in {CAP:.0f} s", "over ")
        yield work, f"{mine:.2f} s, checked", f"Drake: {shown}", f"{over}{min(theirs, CAP) / mine:.2f}x"


if __name__ == "__main__":
    show(measure())
