"""Small digital loops, judged by listing every run of the model file as it is written. Nothing here imports opacert."""

import itertools
import json
import re
import tomllib
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

NOTIONS = ("initial-state", "current-state", "1-step", "infinite-step", "strong 1-step", "strong infinite-step")


def draw(rng):
    """The text of a model that mixes the features at random."""

    def maybe(*texts):
        return rng.choice([*texts, ""])

    lag = rng.choice(["delay(x, 1, 0)", "delay(u, 2, 1)", "delay(x + u, 1, p)", "delay(delay(x, 1, 2), 1, 0)", "p"])
    u = rng.choice(["range = [0, 2], whole = true", "values = [-1, 0, 2]"]) + maybe(", change = 1", ", change = 2.5")
    v = "values = [0, 1]" + maybe(", change = 0")
    digital = f'z = "if(x > 1, 0, 1 - z)"\npush = "{rng.choice(["1 - x + u", "z - v", f"u - {lag}"])}"'
    flow = f'x = "{rng.choice(["2*push", "2*push - 2*x", "2*push + 4*t - 2*z"])}"'
    sampled = f'[digital]\n{digital}\n[dynamics]\n{flow}\n[continuous]\ndt = 1\nmethod = "euler"\nsubsteps = 2'
    step = rng.choice(["x + u - v", f"u + {lag}", "if(t >= 1, x - z, u)", f"min(x + v, 2) - {lag}*z"])
    stepped = f'[dynamics]\nx = "{step}"\nz = "{rng.choice(["1 - z", "v", "z + v"])}"'
    return f"""
        time = "t"
        horizon = {rng.choice([1, 2, 2])}
        opacity = "{rng.choice(NOTIONS)}"
        public = {json.dumps(rng.choice([[], [], ["u"], ["v"], ["z"], ["p"]]))}
        [parameters]
        p = {{ values = [0, 1] }}
        [states]
        x = {{ range = [{rng.choice(["-2, 3", "-9.5, 12", "-3, 99"])}], whole = true }}
        z = {{ values = [0, 1] }}
        [inputs]
        u = {{ {u} }}
        v = {{ {v} }}
        {rng.choice([sampled, stepped, stepped])}
        [outputs]
        y = "{rng.choice(["t*x", f"x - 2*{lag}", "t*x + u", "if(t == 1, 3*x, z)"])}"
        w = "{rng.choice(["3*t*x", "z + t*p", lag])}"
        [every]
        {maybe("w = 2", "y = 2", "y = 3", "y = 1")}
        {maybe("[precision]" + chr(10) + "y = 2" + chr(10) + "w = 0.5")}
        [sets]
        initial = "0 <= x <= 2 and z == 0"
        secret = "{rng.choice(["x == 2", "x + p > 2", "x - t > 1", "x + u > 3", "x > 1 + delay(x, 1, 0)"])}"
        {maybe('input = "u + v <= 2"', 'input = "u <= 1 or v == 0"', 'state = "x - delay(x, 1, 0) <= 2"')}
    """


class Run(NamedTuple):
    points: tuple
    """The states, parameters and time of each step, and its inputs if it has any."""
    outputs: tuple
    public: tuple
    secret: tuple


class Loop:
    def __init__(self, text):
        self.file = file = tomllib.loads(text)
        self.sets, self.digital = file["sets"], file.get("digital", {})
        self.sees_inputs = bool(
            re.search(r"\b[uv]\b", self._undelayed([*file["outputs"].values(), self.sets["secret"]]))
        )
        self._compiled = {}

    @staticmethod
    def _undelayed(formulas):
        return re.sub(r"delay\([^()]*\)", "", " ".join(formulas))

    def value(self, formula, points, **moved):
        """At the last of the points. `moved` gives values between samples."""
        if formula not in self._compiled:
            python = formula.replace("if(", "jump(").replace("delay(", "delay(lambda: ")
            self._compiled[formula] = compile(python, "formula", "eval")
        names, now = {"jump": lambda test, a, b: a if test else b}, [len(points) - 1]

        def go_to(step):
            now[0] = step
            names.update(points[step])

        def delay(earlier, steps, first):
            if (step := now[0]) < steps:
                return first
            go_to(step - steps)
            found = earlier()
            go_to(step)
            names.update(moved)
            return found

        names |= points[-1] | moved | {"delay": delay}
        return eval(self._compiled[formula], names)

    def _choices(self, *tables):
        entries = {name: entry for table in tables for name, entry in self.file[table].items()}
        lists = [[n for n in range(-20, 20) if self._allows(entry, n)] for entry in entries.values()]
        return [dict(zip(entries, values, strict=True)) for values in itertools.product(*lists)]

    @staticmethod
    def _allows(entry, value):
        if "values" in entry:
            return value in entry["values"]
        return entry["range"][0] <= value <= entry["range"][1] and value == int(value)

    def _in_x(self, points):
        in_ranges = all(self._allows(entry, points[-1][x]) for x, entry in self.file["states"].items())
        return in_ranges and self.value(self.sets.get("state", "1"), points)

    def _with_inputs(self, points):
        limits = {u: entry["change"] for u, entry in self.file["inputs"].items() if "change" in entry}
        for inputs in self._choices("inputs"):
            is_smooth = len(points) == 1 or all(abs(inputs[u] - points[-2][u]) <= most for u, most in limits.items())
            if is_smooth and self.value(self.sets.get("input", "1"), [inputs]):
                yield (*points[:-1], points[-1] | inputs)

    def _following(self, points):
        now = points[-1]
        held = {name: self.value(formula, points) for name, formula in self.digital.items()}
        if "continuous" not in self.file:
            states = {x: self.value(formula, points) for x, formula in self.file["dynamics"].items()}
        else:
            x, count = now["x"], self.file["continuous"]["substeps"]
            for k in range(count):
                between = {"x": x, "t": now["t"] + Fraction(k, count), "push": held["push"]}
                x += Fraction(self.value(self.file["dynamics"]["x"], points, **between), count)
            states = {"x": x, "z": held["z"]}
        return (*points, states | {"p": now["p"], "t": now["t"] + 1})

    def _run(self, points):
        every, precision = self.file["every"], self.file.get("precision", {})
        pasts = [points[: k + 1] for k in range(len(points))]
        outputs = tuple(
            tuple(
                self.value(formula, past) / Fraction(precision.get(y, 1))
                for y, formula in self.file["outputs"].items()
                if k % every.get(y, 1) == 0
            )
            for k, past in enumerate(pasts)
        )
        public = tuple(point.get(name) for point in points for name in self.file["public"])
        return Run(points, outputs, public, tuple(self.value(self.sets["secret"], past) for past in pasts))

    def runs(self):
        """A list for each length."""
        starts = [(start | {"t": 0},) for start in self._choices("states", "parameters")]
        level = [points for points in starts if self._in_x(points) and self.value(self.sets["initial"], points)]
        for _ in range(self.file["horizon"] + 1):
            driven = [one for points in level for one in self._with_inputs(points)]
            yield [self._run(points) for points in (driven if self.sees_inputs else level)]
            level = [points for points in map(self._following, driven) if self._in_x(points)]

    def _questions(self, last):
        """The groups of steps at which one decoy must be outside the secret set."""
        notion = self.file["opacity"]
        if notion in ("initial-state", "current-state"):
            return [[0 if notion == "initial-state" else last]]
        steps = list(range(max(last - 1, 0) if "1-step" in notion else 0, last + 1))
        return [steps] if "strong" in notion else [[k] for k in steps]

    def _squared_distance(self, first, second):
        join = max if "precision" in self.file else sum
        steps = zip(first, second, strict=True)
        return max(join([0, *((a - b) ** 2 for a, b in zip(*step, strict=True))]) for step in steps)

    def squared_gaps(self):
        """Each run, with the square of the least delta at which it has all its decoys."""
        for last, runs in enumerate(self.runs()):
            gaps = defaultdict(int)
            for steps in self._questions(last):
                decoys = defaultdict(set)
                for run in runs:
                    if not any(run.secret[k] for k in steps):
                        decoys[run.public].add(run.outputs)
                for outputs, public in {(run.outputs, run.public) for run in runs}:
                    if outputs not in decoys[public]:
                        distances = (self._squared_distance(outputs, decoy) for decoy in decoys[public])
                        gaps[outputs, public] = max(gaps[outputs, public], min(distances, default=float("inf")))
            yield from ((run, gaps[run.outputs, run.public]) for run in runs)
