"""The certificates for a secret at any time, as text to read, as SMT-LIB, and as a decoy to simulate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from certify.checker import Certificate
from certify.checker.certificate import Form, LeakAlongRun, hat
from certify.checker.crowds import argument as forms
from certify.checker.crowds.argument import (
    Crowds,
    ListedCrowds,
    ListedLeak,
    MarkedLeak,
    NeverSecret,
    SecretAtStart,
)
from certify.checker.crowds.check import inner_certificate
from certify.checker.crowds.derived import derived
from certify.checker.exact.formulas import Lifting
from opacert.presenting import formulas
from opacert.presenting.formulas import MAX_LINES, Section, shortened
from opacert.presenting.smt.crowds import scripts
from opacert.presenting.smt.parts import pick
from opacity_model.model import Model
from opacity_model.trusted.polynomials import Poly

if TYPE_CHECKING:
    from certify.polynomials.numeric import Array

__all__ = ["not_exported", "scripts", "sections", "strategy", "unwrapped"]
_MODES_SHOWN = 3


def unwrapped(argument: Form, model: Model) -> tuple[Model, Certificate] | None:
    """The derived model and the certificate for it, if the argument holds one. They are shown and exported too."""
    if isinstance(argument, NeverSecret | SecretAtStart) and argument.inner is not None:
        return derived(model, argument), inner_certificate(argument.inner)
    return None


def sections(argument: Form, model: Model) -> list[Section]:
    found: list[Section] = []
    if isinstance(argument, MarkedLeak | ListedLeak):
        steps = argument.exposed
        listed = f"{steps[0]} to {steps[-1]}" if len(steps) > 2 and _unbroken(steps) else ", ".join(map(str, steps))
        found.append(("Steps at which a decoy must not be secret", [listed]))
    if isinstance(argument, MarkedLeak):
        found += formulas.sections(LeakAlongRun(argument.witness, argument.start, argument.stages), model)
    elif isinstance(argument, ListedLeak | ListedCrowds):
        found += _listed(argument, model)
    elif isinstance(argument, Crowds):
        found += _crowds(argument)
    elif isinstance(argument, NeverSecret):
        role = derived(model, argument).state_names[-1]
        kept = ["the states that are not secret"]
        kept = kept if argument.fences is None else formulas.atoms([fence.side for fence in argument.fences])
        found.append(("Every decoy keeps to", kept))
        found.append(("Derived model", [f"It has one more state, {role}, which is 1 on a run and 0 on its decoy."]))
    elif isinstance(argument, SecretAtStart):
        last, runs = len(argument.reach), "Every run" if argument.every_run else "A run that does not start secret"
        for step in sorted({1, last}) if last else ():
            found.append(
                (f"{runs}, at step {step}{' and later' * (step == last)}", formulas.atoms(argument.reach[step - 1]))
            )
    return [(heading, shortened(lines, MAX_LINES, "lines")) for heading, lines in found if lines]


def _unbroken(steps: Sequence[int]) -> bool:
    return tuple(steps) == tuple(range(steps[0], steps[0] + len(steps)))


def _listed(argument: ListedLeak | ListedCrowds, model: Model) -> list[Section]:
    def shown(values: forms.Point) -> str:
        return f"({', '.join(map(formulas.number, values))})"

    found = [
        (f"Every start, as ({', '.join(model.state_names)})", list(map(shown, argument.listing.starts))),
        (f"Every input, as ({', '.join(model.input_names)})", [shown(u) for u in argument.listing.inputs if u]),
    ]
    if isinstance(argument, ListedCrowds):
        states = list(map(shown, argument.states))
        lines = [
            f"{mode.kind}, {_lasting(mode.lasts)}: the run at {pick(states, mode.state)}, decoys at "
            + ", ".join(pick(states, decoy) for decoy in mode.decoys)
            for mode in argument.modes
        ]
        found.append(("Modes", lines))
    return found


def _lasting(steps: int | None) -> str:
    return "for ever" if steps is None else f"for {steps} more step{'s' * (steps != 1)}"


def _crowds(argument: Crowds) -> list[Section]:
    def values(decoy: int, polys: Mapping[str, Poly]) -> list[str]:
        return [f"decoy {decoy}: hat({name}) = {formulas.polynomial(poly)}" for name, poly in polys.items()]

    def source(parent: int | None) -> str:
        return "the run" if parent is None else f"decoy {parent}"

    def leaf(chosen: forms.Start | forms.Step | forms.Mark | None) -> list[str]:
        if chosen is None:
            return ["no run gets here"]
        lines = [f"go to mode {chosen.mode}"]
        if isinstance(chosen, forms.Start):
            return lines + [line for j, state in enumerate(chosen.states) for line in values(j, state)]
        if isinstance(chosen, forms.Mark):
            return [f"{lines[0]} with {', '.join(map(source, chosen.parents))}"]
        for j, child in enumerate(chosen.children):
            lines += [f"decoy {j} goes on from {source(child.parent)}", *values(j, child.inputs)]
        return lines

    found = [("Start", formulas.tree(argument.start, leaf))]
    for m, mode in enumerate(argument.modes[:_MODES_SHOWN]):
        lines = [f"run: {line}" for line in formulas.atoms(mode.invariant)]
        lines += [f"decoy {j}: {line}" for j, atoms in enumerate(mode.decoys) for line in formulas.atoms(atoms)]
        among = f" (of modes 0 to {len(argument.modes) - 1})" * (len(argument.modes) > 1)
        found.append((f"Mode {m}{among}: {mode.kind}, {_lasting(mode.lasts)}", lines))
        found.append((f"Step from mode {m}", formulas.tree(mode.step, leaf) if mode.lasts != 0 else []))
        found.append((f"Marking mode {m}", formulas.tree(mode.mark, leaf) if mode.mark is not None else []))
    return found


def not_exported(argument: Form) -> str | None:
    if isinstance(argument, ListedLeak | ListedCrowds):
        return "The files show only that every start and input is listed. The checker evaluates the rest."
    return None


class _LoneDecoy:
    def __init__(self, model: Model, start: Mapping[str, Poly], inputs: Mapping[str, Poly]) -> None:
        from certify.polynomials.numeric import Function

        names = [*model.state_names, *map(hat, model.state_names), *model.input_names]
        self._start = Function([start[name] for name in model.state_names], model.state_names, Lifting())
        self._answer = Function([inputs[name] for name in model.input_names], names, Lifting())

    def start(self, x: Array) -> Array:
        return self._start(x)

    def answer(self, step: int, x: Array, decoy: Array, u: Array) -> Array:
        import numpy as np

        return self._answer(np.vstack([x, decoy, u]))


def strategy(model: Model, argument: Form) -> _LoneDecoy | None:
    """The decoy of a crowd of one, which has one mode. Other crowds have no single decoy."""
    if not isinstance(argument, Crowds) or len(argument.modes) != 1:
        return None
    start, step = argument.start, argument.modes[0].step
    if isinstance(start, forms.Start) and isinstance(step, forms.Step) and len(start.states) == 1:
        return _LoneDecoy(model, start.states[0], step.children[0].inputs)
    return None
