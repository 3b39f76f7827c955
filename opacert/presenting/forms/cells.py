"""A leak by cells in floating point, as text to read. It has no exact obligations to export."""

from __future__ import annotations

from collections.abc import Iterator

from certify.checker.cells.argument import LeakByCells
from opacert.presenting.forms.exact import symbolic_run
from opacert.presenting.forms.view import View
from opacert.presenting.formulas import MAX_LINES, Section, shortened
from opacert.presenting.phrases import exposed_section
from opacity_model.model import Model

_STEPS_SHOWN = 6
_NOT_EXPORTED = (
    "The cells of this leak are bounded in floating point, and are not exported: `opacert verify` checks them."
)


def _sections(model: Model, argument: LeakByCells) -> Iterator[Section]:
    if argument.exposed != (0,):
        yield exposed_section(argument.exposed)
    followed = {*argument.states, *argument.inputs}
    others = [name for name in model.state_names + model.input_names if name not in followed]
    yield "Variables that the proof does not need", shortened(others, MAX_LINES, "variables")
    yield "Cells that hold the decoys that are still close", [*_cells(argument)]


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


VIEWS = {LeakByCells: View(_sections, lambda model, leak, delta: (), lambda leak: _NOT_EXPORTED, symbolic_run)}
