"""Models for the falsifier's tests."""

import tomllib
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import opacity_model
from opacity_model.conditions import Compare
from opacity_model.expressions import Apply, Const, Power, Var, fold
from opacity_model.model import Variable
from opacity_model.trusted.simulation import simulate

ROOT = Path(__file__).resolve().parents[2]
ANSWERS = tomllib.loads((ROOT / "tests" / "answers.toml").read_text())
ROWS = [(name, delta, verdict) for name, answer in ANSWERS.items() for _, delta, verdict in answer["decide"]]


def case(name, **overrides):
    return opacity_model.load(ROOT / "cases" / f"{name}.toml", overrides)


def model(states, dynamics, output, secret, inputs="", **sets):
    """A model from short strings, with `;` between the entries of a table."""

    def formulas(text):
        return "".join('{} = "{}"\n'.format(*entry.split("=")) for entry in text.split(";"))

    outputs = ";".join(f"y{i}={formula}" for i, formula in enumerate(output.split(";")))
    ranges = f"[states];{states};[inputs];{inputs};".replace(";", "\n")
    named = "".join(f'{key} = "{condition}"\n' for key, condition in {"secret": secret, **sets}.items())
    return opacity_model.loads(f"{ranges}[dynamics]\n{formulas(dynamics)}[outputs]\n{formulas(outputs)}[sets]\n{named}")


def check_witnesses(system, found):
    for run in (found.witness, *found.witnesses):
        simulate(system, run, system.secret_starts)


def disguised(system, gain):
    """The same model with new names in reverse order, variables in mixed units, and outputs `gain` times larger."""
    old = system.states + system.inputs
    factor = {v.name: (Fraction(1000), Fraction(1, 1000), Fraction(1))[i % 3] for i, v in enumerate(old)}

    def times(number, expression):
        return Apply("mul", (Const(Fraction(number)), expression))

    def rewritten(expression):
        def combine(node, args):
            if isinstance(node, Var):
                return times(1 / factor[node.name], Var(f"new_{node.name}"))
            if isinstance(node, Power):
                return Power(args[0], node.exponent)
            return Apply(node.op, tuple(args)) if args else node

        return fold([expression], combine)[0]

    def condition(part):
        if isinstance(part, Compare):
            return Compare(rewritten(part.left), part.op, rewritten(part.right))
        return type(part)(tuple(map(condition, reversed(part.parts))))

    def variables(entries):
        return tuple(
            Variable(f"new_{v.name}", *(end and end * factor[v.name] for end in (v.low, v.high))) for v in entries[::-1]
        )

    dynamics = [times(factor[name], rewritten(f)) for name, f in zip(system.state_names, system.dynamics, strict=True)]
    return replace(
        system,
        states=variables(system.states),
        inputs=variables(system.inputs),
        dynamics=tuple(dynamics[::-1]),
        outputs={name: times(gain, rewritten(h)) for name, h in system.outputs.items()},
        **{key: condition(getattr(system, key)) for key in ("secret", "initial", "state_condition", "input_condition")},
    )
