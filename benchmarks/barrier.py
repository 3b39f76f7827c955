"""A barrier for the two rooms at delta = 1: ours, with its exact check, beside the peers' floating-point attempts.

All are given the start map, the policy, the error coordinates, their scaling and lambda, and are timed after their
imports. Ours is built, solved, rounded, proved and checked. A peer's is built and solved, and is stopped after `CAP`
seconds. At degree 2 each keeps its best time of a few.
"""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path

from barrier_peers import drake, sum_of_squares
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
PEERS = {"Drake": ("pydrake.solvers", drake), "SumOfSquares": ("SumOfSquares", sum_of_squares)}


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


def _serve(module: str, attempt: Callable[[int], bool], degree: int, turns: int, pipe: Connection) -> None:
    import_module(module)
    for _ in range(turns):
        pipe.send("starting")
        started = time.perf_counter()
        solved = attempt(degree)
        pipe.send(time.perf_counter() - started if solved else None)


def peer(module: str, attempt: Callable[[int], bool], degree: int, turns: int) -> tuple[float | None, str]:
    """Its seconds, or None if it failed within the cap, and those in words."""
    context = multiprocessing.get_context("spawn")
    receiving, sending = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(module, attempt, degree, turns, sending))
    process.start()
    sending.close()
    times = []
    try:
        for _ in range(turns):
            receiving.recv()
            if not receiving.poll(CAP):
                return CAP, f"no answer in {CAP:.0f} s"
            times.append(receiving.recv())
    except EOFError:
        return None, "it crashed"
    finally:
        process.kill()
    return (None, "it found none") if None in times else (min(times), f"{min(times):.2f} s, unchecked")


def measure() -> Iterator[Row]:
    import cvxpy  # noqa: F401  Loaded here so that it is not timed.

    ours(2)
    for degree, turns in ((2, 5), (4, 1)):
        work, mine = f"A barrier of degree {degree} for the two rooms", min(ours(degree) for _ in range(turns))
        for name, (module, attempt) in PEERS.items():
            present = find_spec(module.partition(".")[0])
            theirs, told = peer(module, attempt, degree, turns) if present else (None, "not installed")
            ratio = "-" if theirs is None else "over " * (theirs == CAP) + f"{theirs / mine:.1f}x"
            yield work, f"{mine:.2f} s, checked", f"{name}: {told}", ratio


if __name__ == "__main__":
    show(measure())
