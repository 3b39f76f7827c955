"""Models for the falsifier's tests."""

import tomllib
from pathlib import Path

import opacity_model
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
