"""Small plants, each with a witness whose gap to its best decoy is known by argument."""

from dataclasses import dataclass, replace
from fractions import Fraction

from certify import checker
from certify.methods.cells.prover import prove_leak
from opacity_model import loads
from opacity_model.runs import Run


def model(states, dynamics, outputs, sets, inputs="", head=""):
    tables = {"states": states, "inputs": inputs, "dynamics": dynamics, "outputs": outputs, "sets": sets}
    text = "\n".join(f"[{title}]\n{body}" for title, body in tables.items() if body)
    return loads(f"{head}\n{text}".replace("; ", "\n"))


def run(start, *inputs):
    return Run(tuple(map(Fraction, start.split())), tuple(tuple(map(Fraction, step.split())) for step in inputs))


@dataclass(frozen=True)
class Known:
    model: object
    witness: Run
    gap: float
    exposed: tuple = ()

    def prove(self, share, cells=27):
        """A certificate at this share of the gap, which has been through its file format and the checker."""
        delta = Fraction(f"{self.gap * share:.6g}")
        found = prove_leak(self.model, self.witness, delta, self.exposed, cells)
        checker.verify(self.model, stored := checker.loads(checker.dumps(found)))
        return stored


# The first state shows only through the second, which an input of up to 0.1 can correct.
_DELAY = model(
    "a = [-2, 2]; b = [-3, 3]",
    'a = "a"; b = "a + u"',
    'y = "b"',
    'initial = ["0 <= a <= 1", "b == 0"]; secret = "a > 0.5"',
    "u = [-0.1, 0.1]",
)
_TWO_VIEWS = model(
    "a = [0, 1]; p = [0, 9]; q = [0, 9]",
    'a = "a"; p = "3*a"; q = "4*a"',
    'y = "p"; z = "q"',
    'initial = "p == 0 and q == 0"; secret = "a > 0.5"',
)
_RAMP = model(
    "x = [0, 10]",
    'x = "x + u"',
    'y = "x"',
    'initial = "x <= 1"; secret = "x > 3"',
    "u = [0, 1]",
    'opacity = "current-state"',
)


def _seen_through(formula, sets, span="[-2, 2]"):
    return model(f"a = {span}; b = [-9, 9]", f'a = "a"; b = "{formula}"', 'y = "b"', sets)


KNOWN = {
    "an input": Known(_DELAY, run("1 0", "0"), 0.4),
    "a public input": Known(replace(_DELAY, public=("u",)), run("1 0", "0"), 0.5),
    "a public state": Known(
        replace(
            model(
                "a = [0, 1]; c = [-1, 1]; b = [-3, 3]",
                'a = "a"; c = "c"; b = "a + c"',
                'y = "b"',
                'initial = "b == 0"; secret = "a > 0.5"',
            ),
            public=("c",),
        ),
        run("1 0 0", ""),
        0.5,
    ),
    "a ball": Known(_TWO_VIEWS, run("1 0 0", ""), 2.5),
    "each output": Known(replace(_TWO_VIEWS, norm="each"), run("1 0 0", ""), 2),
    "a jump": Known(
        _seen_through("if(a > 0.3, a + 2, a - 2)", 'initial = "b == 0"; secret = "a > 0.5"'), run("1 0", ""), 0.5
    ),
    "no decoy between the branches": Known(
        _seen_through("if(a > 1.7, 0, if(a > 0.1, 3, -2))", 'initial = "b == 0"; secret = "a > 1.5"'), run("2 0", ""), 2
    ),
    "a hole in the starts": Known(
        _seen_through("a", 'initial = "b == 0"; secret = "abs(a) < 1"'), run("0.2 0", ""), 0.8
    ),
    "a round secret": Known(
        model(
            "a = [-2, 2]; b = [-2, 2]",
            'a = "a"; b = "b"',
            'y = "a"; z = "b"',
            'secret = "a^2 + b^2 < 1"',
        ),
        run("0.3 0"),
        0.7,
    ),
    "a strict side of a finite set": Known(
        _seen_through("3*a", 'initial = ["b == 0", "a == 0 or a == 1"]; secret = "a == 1"'), run("1 0", ""), 3
    ),
    "a root at the edge": Known(
        _seen_through("sqrt(a) + a^1.5 - 2", 'initial = "b == 0"; secret = "a > 1"', "[0, 4]"), run("4 0", ""), 8
    ),
    "a finite set of inputs": Known(
        model(
            "a = [0, 1]; b = [-9, 9]",
            'a = "a"; b = "a + u"',
            'y = "b"',
            'initial = "b == 0"; secret = "a > 0.1"; input = "u == 0 or u == 2"',
            "u = [0, 2]",
        ),
        run("1 0", "0"),
        0.9,
    ),
    "an unbounded state that cannot matter": Known(
        model(
            "far = [-inf, inf]; a = [-inf, inf]; b = [-inf, inf]",
            'far = "far^2 + a"; a = "a"; b = "2*a"',
            'y = "b"',
            'initial = ["abs(2*a - 1) <= 1", "b == 0"]; secret = "a > 0.5"',
        ),
        run("0 1 0", ""),
        1,
    ),
    # To show the witness's output, a decoy would have to push its unseen state out of X.
    "the edge of X": Known(
        model(
            "a = [0, 1]; b = [0, 9]",
            'a = "a + u"; b = "u"',
            'y = "b"',
            'initial = "b == 0"; secret = "a < 0.75"',
            "u = [0, 1]",
        ),
        run("0 0", "1"),
        0.75,
    ),
    "the current state": Known(_RAMP, run("1", "1", "1", "1"), 1, (3,)),
    "several steps at once": Known(replace(_RAMP, opacity="strong 1-step"), run("1", "1", "1", "1"), 1, (2, 3)),
}
