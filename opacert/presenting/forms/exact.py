"""The three forms of format 1: a decoy by modes, a leak along a run, and a leak by descent."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from certify.checker.certificate import LeakAlongRun, LeakByDescent, Mode, Move, Opacity, StageCell, WitnessedLeak
from opacert.presenting.forms.view import View
from opacert.presenting.formulas import MAX_PARTS, Section, atoms, decoy_values, number, polynomial, tree
from opacert.presenting.smt import export
from opacert.presenting.symbolic.shapes import SymbolicCertificate, SymbolicMode
from opacity_model.model import Model

if TYPE_CHECKING:
    from opacert.presenting.decoys import CertifiedDecoy
    from opacert.presenting.symbolic.polynomials import Converter

_OPACITY_KEY = (
    "The start map places the decoy and the policy steers it. The pair then keeps to the barrier or invariant, which "
    "keeps their outputs within delta."
)
_LEAK_KEY = "Every decoy that is still within delta meets these conditions, and in the end none can."


def _ends(count: int) -> list[int]:
    """The first few of `count` like parts, and the last."""
    return list(range(count)) if count <= MAX_PARTS else [*range(MAX_PARTS - 1), count - 1]


def _modes_sections(model: Model, argument: Opacity) -> Iterator[Section]:
    count = len(argument.modes)

    def move(chosen: Move) -> list[str]:
        return [f"go to mode {chosen.mode}"] * (count > 1) + decoy_values(chosen.values)

    yield "Start map", tree(argument.start, move)
    for index in _ends(count):
        mode, where = argument.modes[index], f" in mode {index} (of modes 0 to {count - 1})" if count > 1 else ""
        kind = "Barrier" if len(mode.invariant) == 1 and mode.invariant[0].poly.degree > 1 else "Invariant"
        yield kind + where, atoms(mode.invariant)
        yield "Policy" + where, tree(mode.policy, move)


def stage_sections(stages: Sequence[Sequence[StageCell]]) -> Iterator[Section]:
    for step in _ends(len(stages)):
        lines: list[str] = []
        for index, cell in enumerate(stages[step]):
            lines += ["or"] * bool(index) + (atoms(cell.invariant) or ["any state"])
        yield f"Close decoys at step {step}", lines or ["none"]
    yield f"Close decoys at step {len(stages)}", ["none"]


def _descent_sections(model: Model, argument: LeakByDescent) -> Iterator[Section]:
    fall = f"V falls by at least {number(argument.fall)} at each step, and stays above {number(argument.floor)}"
    yield "Secret start", [f"{name} = {number(x)}" for name, x in zip(model.state_names, argument.start, strict=True)]
    yield "Secret policy", [f"{name} = {polynomial(value)}" for name, value in argument.policy.items()]
    yield "Barrier", [f"V = {polynomial(argument.barrier)}", f"While the decoy is close, {fall}"]
    yield "Invariant", atoms(argument.invariant)


def _symbolic_modes(argument: Opacity, convert: Converter) -> SymbolicCertificate:
    def symbolic(mode: Mode) -> SymbolicMode:
        return SymbolicMode(
            invariant=convert.all_of(mode.invariant),
            policy=convert.decoy_values(mode.policy, convert.model.input_names, lambda move: move.values),
            following=convert.tree(mode.policy, lambda move: convert.number(move.mode)),
            barrier=convert.barrier(mode.invariant),
        )

    start = convert.decoy_values(argument.start, convert.model.state_names, lambda move: move.values)
    first = convert.tree(argument.start, lambda move: convert.number(move.mode))
    return SymbolicCertificate(convert.hat, start, tuple(map(symbolic, argument.modes)), first)


def symbolic_run(
    argument: WitnessedLeak, convert: Converter, stages: Sequence[Sequence[StageCell]] | None = None
) -> SymbolicCertificate:
    """A mode for each step, whose invariant holds the decoys that are still close. At the last there is none."""
    modes = [
        SymbolicMode(
            invariant=None if stages is None else convert.any_of(cell.invariant for cell in stages[step]),
            policy=convert.point(convert.model.input_names, inputs),
            following=convert.number(step + 1),
        )
        for step, inputs in enumerate(argument.witness.inputs)
    ]
    last = SymbolicMode(convert.any_of(()), {}, following=convert.number(len(modes)))
    start = convert.point(convert.model.state_names, argument.witness.start)
    return SymbolicCertificate(convert.hat, start, (*modes, last), first=convert.number(0))


def _symbolic_descent(argument: LeakByDescent, convert: Converter) -> SymbolicCertificate:
    model, only_mode = convert.model, convert.number(0)
    policy = {convert.variable(name): convert.expression(argument.policy[name]) for name in model.input_names}
    mode = SymbolicMode(convert.all_of(argument.invariant), policy, only_mode, convert.expression(argument.barrier))
    return SymbolicCertificate(convert.hat, convert.point(model.state_names, argument.start), (mode,), only_mode)


def modes_decoy(model: Model, argument: Opacity, units: Mapping[str, float]) -> CertifiedDecoy:
    from opacert.presenting.decoys import ModesDecoy

    return ModesDecoy(model, argument, units)


VIEWS = {
    Opacity: View(_modes_sections, export.modes_scripts, symbolic=_symbolic_modes, decoy=modes_decoy, key=_OPACITY_KEY),
    LeakAlongRun: View(
        lambda model, leak: stage_sections(leak.stages),
        export.run_scripts,
        symbolic=lambda leak, convert: symbolic_run(leak, convert, leak.stages),
        key=_LEAK_KEY,
    ),
    LeakByDescent: View(_descent_sections, export.descent_scripts, symbolic=_symbolic_descent, key=_LEAK_KEY),
}
