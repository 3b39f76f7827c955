"""Bulk Monte Carlo: a kernel written for the model's shape drives many pairs of runs with random inputs.

Each pair is a secret start and a nearby decoy start under the same inputs. Where they drift far apart, the
secret run is worth a real search. The kernel's source holds only register numbers, never a model's names or
values, so models of one shape share it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from falsify.decoys.populations import Population
from falsify.plants.plant import INSIDE, TapePlant
from falsify.problem import Problem
from opacity_model.floating.tape import Array, Tape
from opacity_model.kernels import interpreter as ops
from opacity_model.kernels.cache import compiled
from opacity_model.kernels.threads import share

BLOCK = 256
_LARGEST = 250  # Instructions. Beyond it compiling takes longer than the kernel saves.
_LAYOUT = (("float64", 1), *[("float64", 2)] * 4, ("uint32", 1), ("float64", 1), *[("int64", 0)] * 3)
# Unlike the interpreter's, these may drop a NaN. They are quicker, and the runs that the sweep picks are run again.
_QUICKER = {ops.MIN: "{a} if {a} < {b} else {b}", ops.MAX: "{a} if {a} > {b} else {b}"}


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of runs, one in each lane. At each step, each input is drawn from `centres` +- `spreads`."""

    secrets: Array
    decoys: Array
    centres: Array
    spreads: Array
    seeds: Array
    """Odd 32-bit numbers. With its own generator, a lane does not depend on which thread runs it."""

    def inputs(self, lanes: Array, steps: int) -> Array:
        """The inputs that the kernel drew in these lanes."""
        state, drawn = self.seeds[lanes], np.empty((steps, len(self.centres), len(lanes)))
        for row in drawn.reshape(-1, len(lanes)):
            state ^= state << 13
            state ^= state >> 17
            state ^= state << 5
            row[:] = state.view(np.int32) * 2.0**-31
        return self.centres[:, lanes] + self.spreads[:, lanes] * drawn


def sweep(plant: TapePlant, pairs: Pairs, steps: int, threads: int | None = None) -> Array:
    """For each pair, the largest distance between its outputs while both runs are in X, up to step `steps`."""
    kernel, squares = compiled(_source(plant.lean), _LAYOUT), np.empty(len(pairs.seeds))
    arrays = [np.ascontiguousarray(a) for a in (pairs.secrets, pairs.decoys, pairs.centres, pairs.spreads, pairs.seeds)]

    def work(first: int, last: int) -> None:
        kernel(plant.lean.constants, *arrays, squares, steps, first, last)
        np.sqrt(squares[first:last], out=squares[first:last])  # Here, so that this too is shared among the cores.

    share(work, len(squares), BLOCK, threads)
    return squares


def divergent(problem: Problem, rng: np.random.Generator, steps: int) -> list[Population]:
    """The secret runs that leave their shadows furthest behind, if the model is small enough for a kernel."""
    plant = problem.plant
    if not (isinstance(plant, TapePlant) and plant.cost <= _LARGEST and problem.decoys.pieces):
        return []
    boxes = all(piece.curves is None for piece in problem.secrets.pieces + problem.decoys.pieces)
    starts, which = problem.secrets.draw(rng, 16384 if boxes and len(problem.decoys.pieces) <= 8 else 2048)
    shadows, found = problem.decoys.project(starts)
    lanes = np.tile(np.flatnonzero(found >= 0), 4 if problem.model.inputs else 1)
    low, high = (side[:, None] for side in problem.inputs.window)
    middle = rng.random((len(low), len(lanes)))
    middle[:, ::2] = middle[:, ::2].round() * 0.9 + 0.05
    seeds = rng.integers(2**32, size=len(lanes), dtype=np.uint32) | 1
    spreads = np.minimum(middle, 1 - middle) * (high - low)
    pairs = Pairs(starts[:, lanes], shadows[:, lanes], low + middle * (high - low), spreads, seeds)
    problem.spend(10, steps * len(lanes) // 4)
    if not len(lanes):
        return []
    # The very widest tend to be alike, so some come from further down.
    ranks = np.unique(np.geomspace(1, max(1, len(lanes) // 8), 48).astype(int)) - 1
    best = np.argsort(-sweep(plant, pairs, steps), kind="stable")[ranks]
    return [Population(pairs.secrets[:, best], which[lanes[best]], problem.admissible(pairs.inputs(best, steps)))]


def _local(name: str, kind: str) -> str:
    return f"{name} = on_stack(np.{kind}, {BLOCK})"


def _source(tape: Tape) -> str:
    states, inputs = range(len(tape.carried)), range(tape.arguments - len(tape.carried))
    known = tape.arguments + len(tape.constants)

    def name(register: int, run: str) -> str:
        return f"r{register}" if len(states) <= register < known else f"{run}{register}"

    # Each column is an array of its own, made here, so that the compiler knows that none overlap and vectorises.
    columns = {
        f"{run}s{i}": f"{source}[{i}, base + j]" for run, source in (("x", "secrets"), ("z", "decoys")) for i in states
    }
    columns |= {f"centre{i}": f"centres[{i}, base + j]" for i in inputs}
    columns |= {f"spread{i}": f"spreads[{i}, base + j] * {2.0**-31}" for i in inputs}
    columns |= {"worst": "0.0", "excess": "0.0"}
    # The generator has a loop of its own, in which twice as many lanes fit a vector.
    shuffle = [f"s = np.uint32(s ^ (s {shift}))" for shift in ("<< 13", ">> 17", "<< 5")]
    draw = ["s = state[j]", *(line for i in inputs for line in (*shuffle, f"drawn{i}[j] = s")), "state[j] = s"]
    step = [f"r{len(states) + i} = centre{i}[j] + spread{i}[j] * np.float64(drawn{i}[j])" for i in inputs]
    for run in "xz":
        step += [f"{run}{i} = {run}s{i}[j]" for i in states]
        for op, result, a, b in tape.code.tolist():
            formula = _QUICKER.get(op, "operate({op}, {a}, {b})")
            step.append(f"{run}{result} = " + formula.format(op=op, a=name(a, run), b=name(b, run)))
        step += [f"{run}s{i}[j] = {name(register, run)}" for i, register in enumerate(tape.carried.tolist())]
    *outputs, excess = tape.shown.tolist()
    step += [f"e{i} = {name(y, 'x')} - {name(y, 'z')}" for i, y in enumerate(outputs)]
    step += [
        "square = " + " + ".join(f"e{i} * e{i}" for i in range(len(outputs))),
        f"out = max(excess[j], max({name(excess, 'x')}, {name(excess, 'z')}))",
        # Without the added 0, a running maximum compiles to a masked store, which is slow.
        "excess[j] = out + 0.0",
        f"worst[j] = max(worst[j], square if out <= {INSIDE} else 0.0) + 0.0",
    ]
    blocks = [
        (0, ["import numpy as np", f"from {ops.__name__} import operate"]),
        (0, ["def kernel(constants, secrets, decoys, centres, spreads, seeds, squares, steps, first, last):"]),
        (1, [f"r{tape.arguments + i} = constants[{i}]" for i in range(len(tape.constants))]),
        (1, [_local(column, "float64") for column in columns] + [_local("state", "uint32")]),
        (1, [_local(f"drawn{i}", "int32") for i in inputs]),
        (1, [f"for base in range(first, last, {BLOCK}):"]),
        (2, [f"width = min({BLOCK}, last - base)", "for j in range(width):"]),
        (3, [f"{column}[j] = {start}" for column, start in columns.items()] + ["state[j] = seeds[base + j]"]),
        (2, ["for _ in range(steps + 1):"]),
        (3, ["for j in range(width):"]),
        (4, draw),
        (3, ["for j in range(width):"]),
        (4, step),
        (2, ["for j in range(width):"]),
        (3, ["squares[base + j] = worst[j] if worst[j] < np.inf else 0.0"]),
    ]
    return "".join("    " * depth + line + "\n" for depth, lines in blocks for line in lines)
