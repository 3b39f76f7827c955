"""What the model's notion and horizon ask of an argument: which modes may follow which, and which steps are marked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from certify.checker.crowds.argument import ALWAYS, MARKED, NEVER, OPEN, OUTSIDE, WHEN_SECRET
from certify.checker.exact.formulas import Rejected
from opacity_model.model import Model
from opacity_model.notions import notion

_FOLLOWERS = {OPEN: (OPEN, OUTSIDE), MARKED: (MARKED, OUTSIDE), OUTSIDE: (OUTSIDE,)}


def shorter(first: int | None, second: int | None) -> int | None:
    """Of two numbers of steps, where None is for ever."""
    return second if first is None else first if second is None else min(first, second)


@dataclass(frozen=True)
class Need:
    """A mode of this kind, or of one that promises more, which is good for this many steps."""

    kind: str
    lasts: int | None

    def met_by(self, kind: str, lasts: int | None) -> bool:
        return kind in _FOLLOWERS[self.kind] and shorter(lasts, self.lasts) == self.lasts

    def require(self, kind: str, lasts: int | None) -> None:
        if not self.met_by(kind, lasts):
            length = "ever" if self.lasts is None else f"{self.lasts} steps"
            raise Rejected(f"the model's notion and horizon need a mode that is {self.kind} and is good for {length}")


class Timing:
    """The mode that each start, step and mark must enter."""

    def __init__(self, model: Model, marking: str) -> None:
        self.notion, self.horizon, self.marking = notion(model.opacity), model.horizon, marking
        if marking not in (NEVER, WHEN_SECRET, ALWAYS):
            raise Rejected(f"modes cannot be marked {marking!r}")
        if (marking == NEVER and not self.notion.initial) or (marking == WHEN_SECRET and self.notion.strong):
            raise Rejected(f"modes that are marked {marking} do not prove {self.notion} opacity")

    def at_start(self) -> Need:
        return Need(MARKED if self.marking == NEVER else OPEN, self.horizon)

    def after_step(self, kind: str, lasts: int | None) -> Need | None:
        """None if the mode promises no further step."""
        if kind not in _FOLLOWERS or (lasts is not None and lasts < 0):
            raise Rejected("a mode is open, marked or outside, and is good for at least 0 steps")
        return None if lasts == 0 else Need(kind, None if lasts is None else lasts - 1)

    def after_mark(self, kind: str, lasts: int | None) -> Need | None:
        """None if the mode is never marked. Initial-state opacity has `steps` None, as step 0 stays in question."""
        if kind != OPEN or self.marking == NEVER:
            return None
        return Need(OUTSIDE if self.notion.strong else MARKED, shorter(lasts, self.notion.steps))


def check_exposed(model: Model, exposed: Sequence[int], length: int) -> None:
    """The model's notion asks a run of this length for one decoy that is outside the secret set at all these steps."""
    asked = notion(model.opacity)
    if model.horizon is not None and length > model.horizon:
        raise Rejected(f"its witness has {length} steps, and the horizon is {model.horizon}")
    if not exposed or (len(exposed) > 1 and not asked.strong):
        raise Rejected(f"it marks {len(exposed)} steps, which {asked} opacity does not ask of one decoy")
    first = 0 if asked.steps is None else max(0, length - asked.steps)
    for step in exposed:
        if not first <= step <= (0 if asked.initial else length):
            raise Rejected(f"step {step} of a run of {length} steps is not in question for {asked} opacity")
