"""The arguments for current-state, K-step and infinite-step opacity, as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from flint import fmpq

from certify.checker.certificate import Branch, Form, Routing, StageCell, WitnessedLeak
from certify.checker.exact.formulas import Atom
from opacity_model.trusted.polynomials import Poly

OPEN, MARKED, OUTSIDE = "open", "marked", "outside"
"""The kinds of mode. An open one can be marked at any step. The decoys of an outside one are never secret."""

NEVER, WHEN_SECRET, ALWAYS = "never", "when secret", "always"
"""When an open mode is marked. With `NEVER`, the secret starts alone are followed, by decoys that start outside."""

Point = tuple[fmpq, ...]


@dataclass(frozen=True)
class Start:
    """The first mode, and the start of each of its decoys."""

    mode: int
    states: tuple[Mapping[str, Poly], ...]


@dataclass(frozen=True)
class Child:
    """A decoy of the next mode: the decoy of this mode that it continues, and its input."""

    parent: int | None
    """None is the run itself, which counts as a decoy for as long as its mode is open."""
    inputs: Mapping[str, Poly]


@dataclass(frozen=True)
class Step:
    mode: int
    children: tuple[Child, ...]


@dataclass(frozen=True)
class Mark:
    """A mode that is entered without a step, and which decoy of this mode each of its decoys is."""

    mode: int
    parents: tuple[int | None, ...]


@dataclass(frozen=True)
class CrowdMode:
    """A `None` in either tree claims that no run takes that branch."""

    kind: str
    lasts: int | None
    """For how many more steps the mode is good. None is for ever."""
    invariant: tuple[Atom, ...]
    """Of the run alone."""
    decoys: tuple[tuple[Atom, ...], ...]
    """For each decoy, an invariant of the run and that decoy."""
    step: Branch[Step | None] | Step | None
    mark: Branch[Mark | None] | Mark | None = None


@dataclass(frozen=True)
class Crowds(Form):
    """Several decoys follow each run, so that the right one is there whatever the run does later."""

    form = "anytime.crowds"
    verdict = "opaque"

    marking: str
    start: Branch[Start | None] | Start | None
    modes: tuple[CrowdMode, ...]


@dataclass(frozen=True)
class MarkedLeak(WitnessedLeak):
    """A leak along a run. Decoys start anywhere, and at an `exposed` step only those that are not secret go on."""

    form = "anytime.run"

    exposed: tuple[int, ...] = field()
    start: Routing
    stages: tuple[tuple[StageCell, ...], ...]


@dataclass(frozen=True)
class Listing:
    """Every start and every input of a model that has finitely many."""

    starts: tuple[Point, ...]
    inputs: tuple[Point, ...]


@dataclass(frozen=True)
class ListedMode:
    """A mode in which the run and each decoy are at one point. They are given by their places in `states`."""

    kind: str
    lasts: int | None
    state: int
    decoys: tuple[int, ...]


@dataclass(frozen=True)
class ListedCrowds(Form):
    """Crowds for a finite model. The checker finds each start, step and mark by evaluating the model."""

    form = "anytime.listed_crowds"
    verdict = "opaque"

    marking: str
    listing: Listing
    states: tuple[Point, ...]
    modes: tuple[ListedMode, ...]


@dataclass(frozen=True)
class ListedLeak(WitnessedLeak):
    """A leak in a finite model. The checker carries the close decoys forward by evaluating the model."""

    form = "anytime.listed_run"

    exposed: tuple[int, ...] = field()
    listing: Listing


@dataclass(frozen=True)
class Fence:
    """An inequality that the decoy keeps to. No state of X breaks it by more than `reach`, if that is given."""

    side: Atom
    reach: fmpq | None


@dataclass(frozen=True)
class NeverSecret(Form):
    """Every run has a decoy that is never secret, by a certificate of initial-state opacity for a derived model."""

    form = "anytime.never_secret"
    verdict = "opaque"

    fences: tuple[Fence, ...] | None
    """They enclose states that are not secret. None stands for all such states."""
    inner: str
    """The text of that certificate."""


@dataclass(frozen=True)
class SecretAtStart(Form):
    """A run that starts outside the secret set never enters it, so a certificate of initial-state opacity serves."""

    form = "anytime.secret_at_start"
    verdict = "opaque"

    reach: tuple[tuple[Atom, ...], ...]
    """Sets without a secret state that hold such a run at steps 1, 2 and so on. The last holds it for ever."""
    every_run: bool
    """Whether they hold the runs from secret starts too. Then only step 0 is ever in question."""
    inner: str | None
    """The text of that certificate. None claims that no start is secret."""


FORMS = (Crowds, MarkedLeak, ListedCrowds, ListedLeak, NeverSecret, SecretAtStart)
