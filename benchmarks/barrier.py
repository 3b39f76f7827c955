"""A barrier for the two rooms at delta = 1: ours, with its exact check, beside the peers' floating-point attempts.

All are given the start map, the policy, the error coordinates, their scaling and lambda, and are timed after their
imports. Ours is built, solved, rounded, proved and checked. A peer's is built and solved, and is stopped after `CAP`
seconds. We and the peer take turns, and the figures are medians.
"""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path

from barrier_peers import drake, sum_of_squares
from flint import fmpq
from table import Row, paired, show

import opacert
from certify.checker import verify
from certify.checker.certificate import Move, Opacity
from certify.methods.exact.opacity.barriers import barrier
from certify.methods.exact.opacity.constraints import constraints
from certify.polynomials.model import PolynomialModel
from certify.proving.search import certify
from certify.sets.pieces import pieces
from certify.sets.regions import StartRegion
from certify.strategies.plans import Policy, SimulatedStrategy, Target, Template

MODEL = Path(__file__).resolve().parent.parent / "cases" / "two_rooms.toml"
CAP = 30.0
PEERS = {"Drake": ("pydrake.solvers", drake), "SumOfSquares": ("SumOfSquares", sum_of_squares)}


def ours(degree: int) -> float:
    model = opacert.load(MODEL)
    started = time.perf_counter()
    setting = PolynomialModel(model)
    region = StartRegion(setting, pieces(setting.lifting, setting.holds(model.secret_starts, setting.x))[0])
    policy = Policy("", {name: u * fmpq(19, 20) + fmpq(1, 20) for name, u in setting.u.items()})
    start = setting.x | {"T1": (setting.x["T1"] - fmpq(43, 2)) * fmpq(999, 1000) + 21}
    plan = SimulatedStrategy(start, policy, 0.155, {"T1": 0.5, "T2": 0.155})
    found = barrier(region, plan, constraints(setting, policy), (), Template(degree), Target(fmpq(1), fmpq(1)))
    verify(model, certify(model, Opacity(Move(found.start, 0), found.modes), Fraction(1)))
    return time.perf_counter() - started


def _serve(module: str, attempt: Callable[[int], bool], pipe: Connection) -> None:
    import_module(module)
    pipe.send("ready")
    while True:
        degree, started = pipe.recv(), time.perf_counter()
        solved = attempt(degree)
        pipe.send(time.perf_counter() - started if solved else None)


def contest(name: str, degree: int, turns: int) -> Row:
    """The peer works in a process of its own, so that it can be stopped."""
    work, (module, attempt) = f"A barrier of degree {degree} for the two rooms", PEERS[name]
    if find_spec(module.partition(".")[0]) is None:
        return work, f"{ours(degree):.2f} s, checked", f"{name}: not installed", "-"
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    process = context.Process(target=_serve, args=(module, attempt, far_end))
    process.start()
    far_end.close()
    mine, theirs = [], []
    try:
        pipe.recv()
        while len(mine) < turns and CAP not in theirs:
            mine.append(ours(degree))
            pipe.send(degree)
            theirs.append(pipe.recv() if pipe.poll(CAP) else CAP)
    finally:
        process.kill()
    figure = f"{statistics.median(mine):.2f} s, checked"
    if None in theirs:
        return work, figure, f"{name}: it found none", "-"
    if CAP in theirs:
        return work, figure, f"{name}: no answer in {CAP:.0f} s", f"over {CAP / statistics.median(mine):.0f}x"
    return work, figure, f"{name}: {statistics.median(theirs):.2f} s, unchecked", f"{paired(theirs, mine):.2f}x"


def measure() -> Iterator[Row]:
    ours(2)  # Loads the solvers, so that this is not timed.
    for degree, name, turns in ((2, "Drake", 5), (2, "SumOfSquares", 1), (4, "Drake", 1)):
        yield contest(name, degree, turns)


if __name__ == "__main__":
    show(measure())
