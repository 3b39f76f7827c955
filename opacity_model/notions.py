"""The notions of opacity: at which steps of a run a decoy must be outside the secret set."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from opacity_model.errors import ModelError

INITIAL_STATE = "initial-state"
_SPELLING = re.compile(r"(?P<strong>strong )?(?:(?P<steps>[0-9]{1,6})-step|infinite-step)|current-state")


@dataclass(frozen=True)
class Notion:
    """With `initial`, only step 0 is in question. Otherwise the last step is, and the `steps` before it."""

    initial: bool = False
    steps: int | None = None
    """None is every earlier step."""
    strong: bool = False
    """One decoy must serve all the steps in question at once."""

    @property
    def question(self) -> str:
        """What the observer must never be sure of."""
        if self.initial or self.steps == 0:
            return (
                f"can the observer ever be sure that the {'start was' if self.initial else 'present step is'} secret?"
            )
        span = "so far" if self.steps is None else f"from the present back to {self.steps} before it"
        if self.strong:
            return f"can the observer ever be sure that some step {span} was secret, even without knowing which?"
        return f"can the observer ever be sure that a particular step {span} was secret?"

    def admits(self, exposed: Sequence[int], last: int) -> bool:
        """Whether these steps can be in question, all at once, for a run whose last step is `last`."""
        if self.initial:
            return tuple(exposed) == (0,)
        first = 0 if self.steps is None else max(last - self.steps, 0)
        return all(first <= step <= last for step in exposed) and (len(exposed) == 1 or (self.strong and bool(exposed)))

    def __str__(self) -> str:
        if self.initial or self.steps == 0:
            return INITIAL_STATE if self.initial else "current-state"
        return f"{'strong ' * self.strong}{'infinite' if self.steps is None else self.steps}-step"


def notion(text: str) -> Notion:
    if text == INITIAL_STATE:
        return Notion(initial=True)
    if not isinstance(text, str) or not (found := _SPELLING.fullmatch(text)):
        raise ModelError(
            "expected initial-state, current-state, infinite-step or a number of steps such as 3-step, "
            f"with or without 'strong ' before the last two. Found {text!r:.60}."
        )
    steps = 0 if text == "current-state" else int(found["steps"]) if found["steps"] else None
    return Notion(steps=steps, strong=bool(found["strong"]) and steps != 0)
