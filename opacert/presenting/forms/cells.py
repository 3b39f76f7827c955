"""A leak by cells in floating point, as text to read. It has no exact obligations to export."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from certify.checker.cells.argument import LeakByCells
from certify.checker.certificate import Form
from opacert.presenting.formulas import MAX_LINES, Section, shortened
from opacity_model.model import Model

_STEPS_SHOWN = 6


def sections(argument: Form, model: Model) -> list[Section]:
    if not isinstance(argument, LeakByCells):
        return []
    found: list[Section] = []
    if argument.exposed != (0,):
        found.append(("Steps at which a decoy must not be secret", [", ".join(map(str, sorted(argument.exposed)))]))
    followed = {*argument.states, *argument.inputs}
    if others := [name for name in model.state_names + model.input_names if name not in followed]:
        found.append(("Variables that the proof does not need", shortened(others, MAX_LINES, "variables")))
    found.append(("Cells that hold the decoys that are still close", [*_cells(argument)]))
    return found


def _cells(argument: LeakByCells) -> Iterator[str]:
    from certify.checker.cells.check import cells_of

    names, count = argument.states, len(argument.states)
    held = [step for step, stage in enumerate(argument.stages, 1) if stage.cells]
    for step in sorted({held[k * (len(held) - 1) // (_STEPS_SHOWN - 1)] for k in range(_STEPS_SHOWN) if held}):
        stage = argument.stages[step - 1]
        ends = cells_of(stage, count)[1].max(axis=1)
        ranges = [f"{name} in [{-ends[count + i]:.4g}, {ends[i]:.4g}]" for i, name in enumerate(names)]
        cells = "1 cell" if stage.cells == 1 else f"{stage.cells} cells"
        yield f"step {step}: {cells}, with {', '.join(shortened(ranges, _STEPS_SHOWN, 'states'))}"
    yield f"step {min(len(argument.stages), len(argument.witness.inputs))}: none"


def scripts(model: Model, argument: Form, delta: Fraction) -> Iterator[tuple[str, str]]:
    return iter(())


def not_exported(argument: Form) -> str | None:
    return "The cells of this leak are bounded in floating point, and are not exported: `opacert verify` checks them."
