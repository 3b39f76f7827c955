"""Certificates for people to read: numbers are rounded, and long parts are summarised. The decoy's x is `hat(x)`."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Context, Decimal
from fractions import Fraction
from itertools import groupby
from typing import Any

from flint import fmpq

from certify.checker.certificate import Argument, Branch, LeakAlongRun, LeakByDescent, Move, Opacity, hat
from certify.checker.exact.formulas import Atom, Lifting, Rejected
from certify.checker.exact.functions import STEP, exponent_of
from certify.checker.exact.system import System
from opacity_model import Model, format_number
from opacity_model.trusted.intervals import fraction
from opacity_model.trusted.polynomials import Monomial, Poly

Section = tuple[str, list[str]]
"""A heading, and its lines. Leading spaces show nesting."""

MAX_TERMS = 40
MAX_LINES = 12
MAX_PARTS = 3
_DIGITS = 6


def number(value: Fraction | fmpq) -> str:
    """Exactly if that is short, and otherwise to six digits."""
    value = fraction(value) if isinstance(value, fmpq) else value
    if value.denominator.bit_length() < 1100 and len(text := format_number(value)) <= _DIGITS + 3:
        return text
    return format_number(Fraction(Context(_DIGITS).divide(Decimal(value.numerator), Decimal(value.denominator))))


def polynomial(poly: Poly, calls: Mapping[str, str] | None = None, max_terms: int = MAX_TERMS) -> str:
    """In the syntax of a model file. `calls` spells out the variables that stand for calls of functions."""
    errors = _in_errors(poly)
    terms = sorted(errors.terms.items(), key=lambda term: (-len(term[0]), [_order(name) for name in term[0]]))
    if len(terms) == 2 and terms[0][1] < 0 < terms[1][1]:
        terms.reverse()
    text = " ".join(_term(monomial, c, calls or {}) for monomial, c in terms[:max_terms])
    text = re.sub("^- ", "-", text.removeprefix("+ ")) or "0"
    return text if len(terms) <= max_terms else f"{text} + ... ({len(terms) - max_terms} more terms)"


def _in_errors(poly: Poly) -> Poly:
    """The polynomial in x and hat(x) - x, if that is shorter, as it is for most barriers."""
    names = {name for name in poly.variables if hat(name) in poly.variables}
    if not names or poly.degree < 2 or len(poly.terms) > 5000:
        return poly
    traded = poly.substitute({hat(name): Poly.var(name) + Poly.var(f"(hat({name}) - {name})") for name in names})
    return traded if len(traded.terms) < len(poly.terms) else poly


def _order(name: str) -> list[Any]:
    """x2 comes before x10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", name))]


def _term(monomial: Monomial, coefficient: fmpq, calls: Mapping[str, str]) -> str:
    factors = [] if monomial and abs(coefficient) == 1 else [number(abs(coefficient))]
    for name, repeats in groupby(monomial):
        shown = f"hat({name[:-1]})" if name.endswith("'") else calls.get(name, name)
        factors.append(f"{shown}^{power}" if (power := len(list(repeats))) > 1 else shown)
    return f"{'-' if coefficient < 0 else '+'} {'*'.join(factors)}"


def atom(condition: Atom, calls: Mapping[str, str] | None = None) -> str:
    return " ".join(_sides(condition, calls))


def _sides(condition: Atom, calls: Mapping[str, str] | None) -> tuple[str, str, str]:
    """With the constant on the right, and a left side that starts with a plus."""
    left, right, relation = condition.poly - condition.poly.constant, -condition.poly.constant, condition.relation
    leading = min(left.terms, key=lambda monomial: (-len(monomial), list(map(_order, monomial))), default=None)
    if leading and left.terms[leading] < 0:
        left, right, relation = -left, -right, relation.replace(">", "<")
    return polynomial(left, calls), relation, number(right)


def atoms(conditions: Sequence[Atom], calls: Mapping[str, str] | None = None) -> list[str]:
    """A line for each, but one for a lower and an upper bound on the same thing."""
    lines: list[str] = []
    waiting: dict[tuple[str, str], tuple[int, str, str]] = {}
    for condition in conditions:
        left, relation, right = _sides(condition, calls)
        if other := waiting.pop((left, {"<": ">", ">": "<"}.get(relation[0], "")), None):
            (above, high), (below, low) = sorted([other[1:], (relation, right)])
            lines[other[0]] = f"{low} {below.replace('>', '<')} {left} {above} {high}"
        else:
            waiting[left, relation[0]] = len(lines), relation, right
            lines.append(f"{left} {relation} {right}")
    return lines


def tree(node: Any, leaf: Callable[[Any], list[str]], calls: Mapping[str, str] | None = None) -> list[str]:
    """A decision tree as nested `if` and `else`."""
    if not isinstance(node, Branch):
        return leaf(node)
    then, otherwise = ([f"  {line}" for line in tree(part, leaf, calls)] for part in (node.then, node.otherwise))
    return [f"if {atom(Atom(node.test), calls)}:", *then, "else:", *otherwise]


def sections(argument: Argument, model: Model) -> list[Section]:
    """The start map, invariants, barriers and policies of an argument."""
    calls = _calls(model)
    if isinstance(argument, Opacity):
        found = _opacity(argument, calls)
    elif isinstance(argument, LeakAlongRun):
        found = _along_run(argument, calls)
    elif isinstance(argument, LeakByDescent):
        found = _descent(argument, model, calls)
    else:
        found = []
    return [(heading, shortened(lines, MAX_LINES, "lines")) for heading, lines in found if lines]


def shortened(lines: Sequence[str], limit: int, noun: str) -> list[str]:
    return (
        list(lines) if len(lines) <= limit else [*lines[: limit - 1], f"... and {len(lines) - limit + 1} more {noun}"]
    )


def _calls(model: Model) -> dict[str, str]:
    """How to spell each call in the dynamics and outputs, of the secret run and of the decoy."""
    lifting = Lifting()
    try:
        system = System(model)
        lifting = system.lifting
        for state, inputs in ((system.x, system.u), (system.x_hat, system.u)):
            system.step(state, inputs)
            system.output(state)
    except (Rejected, ArithmeticError):
        pass  # The calls that were not reached keep their raw names.
    spelt: dict[str, str] = {}
    for name, call in lifting.calls.items():
        patterns = {"recip": "(1/({}))", "ramp": "max({}, 0)", STEP: "if({} >= 0, 1, 0)"}
        pattern = patterns.get(call.function, call.function + "({})")
        if (exponent := exponent_of(call.function)) is not None:
            pattern = f"({{}})^({exponent})"
        spelt[name] = pattern.format(polynomial(call.argument, spelt))
    return spelt


def _ends(count: int) -> list[int]:
    """The first few of `count` like parts, and the last."""
    return list(range(count)) if count <= MAX_PARTS else [*range(MAX_PARTS - 1), count - 1]


def _opacity(argument: Opacity, calls: Mapping[str, str]) -> list[Section]:
    count = len(argument.modes)

    def move(chosen: Move) -> list[str]:
        lines = [f"hat({name}) = {polynomial(value, calls)}" for name, value in chosen.values.items()]
        return [f"go to mode {chosen.mode}", *lines] if count > 1 else lines

    found = [("Start map", tree(argument.start, move, calls))]
    for index in _ends(count):
        mode, where = argument.modes[index], f" in mode {index} (of modes 0 to {count - 1})" if count > 1 else ""
        kind = "Barrier" if len(mode.invariant) == 1 and mode.invariant[0].poly.degree > 1 else "Invariant"
        found.append((kind + where, atoms(mode.invariant, calls)))
        found.append(("Policy" + where, tree(mode.policy, move, calls)))
    return found


def _along_run(argument: LeakAlongRun, calls: Mapping[str, str]) -> list[Section]:
    found: list[Section] = []
    for step in _ends(len(argument.stages)):
        lines: list[str] = []
        for index, cell in enumerate(argument.stages[step]):
            lines += ["or"] * bool(index) + (atoms(cell.invariant, calls) or ["any state"])
        found.append((f"Close decoys at step {step}", lines or ["none"]))
    return [*found, (f"Close decoys at step {len(argument.stages)}", ["none"])]


def _descent(argument: LeakByDescent, model: Model, calls: Mapping[str, str]) -> list[Section]:
    fall = f"V falls by at least {number(argument.fall)} at each step, and stays above {number(argument.floor)}"
    return [
        ("Secret start", [f"{name} = {number(x)}" for name, x in zip(model.state_names, argument.start, strict=True)]),
        ("Secret policy", [f"{name} = {polynomial(value, calls)}" for name, value in argument.policy.items()]),
        ("Barrier", [f"V = {polynomial(argument.barrier, calls)}", f"While the decoy is close, {fall}"]),
        ("Invariant", atoms(argument.invariant, calls)),
    ]
