"""What a nightly run is asked, and what it gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from opacert.arguments import TIMEOUT, TOLERANCE, Number, StrPath
from opacert.presenting.phrases import scope
from opacert.presenting.wording import claim, span
from opacity_model.notions import INITIAL_STATE

_EXIT_CODES = {"fail": 1, "error": 2, "unknown": 3}
_RANKS = {"fail": 0, "error": 1, "unknown": 2, "pass": 3}
# Two brackets of one threshold may differ by their tolerance.
_NOTABLE_MARGIN = 0.01


@dataclass(frozen=True)
class Settings:
    state: StrPath = ".opacert"
    jobs: int | None = None
    """Local processes at a time. None is one for each core."""
    timeout: float = TIMEOUT
    """Seconds for each model, and as many again for its threshold."""
    memory: float = 4
    """GiB for each model."""
    delta: Number | None = None
    """In place of every model's own."""
    seed: int = 0
    thresholds: bool = False
    tolerance: float = TOLERANCE
    scheduler: str | None = None
    junit: StrPath | None = None
    markdown: StrPath | None = None
    report: StrPath | None = None
    opacity: str | None = None
    """In place of every model's own, as is `horizon`."""
    horizon: int | None = None


@dataclass(frozen=True)
class Row:
    """One model in one run."""

    path: str
    verdict: str
    """`opaque`, `not_opaque`, `unknown`, or `error` if the model cannot be used."""
    reason: str
    name: str = ""
    expect: str | None = None
    delta: Fraction | None = None
    explanation: str = ""
    """The verdict in words."""
    reused: bool = False
    """A stored certificate settled it."""
    seed: int = 0
    seconds: float = 0.0
    lower: Fraction | None = None
    upper: Fraction | None = None
    changes: tuple[str, ...] = ()
    """Since the last finished run, a phrase each."""
    opacity: str = INITIAL_STATE
    horizon: int | None = None
    warnings: tuple[str, ...] = ()
    threshold_reason: str = ""
    """Why the search for the threshold stopped, if there was one."""

    @property
    def status(self) -> str:
        """`pass`, `fail`, `unknown` or `error`."""
        if self.verdict in ("unknown", "error"):
            return self.verdict
        return "pass" if self.verdict == self.expect else "fail"

    @property
    def margin(self) -> float | None:
        """The share of delta by which it may move before the expected verdict is no longer proved."""
        end, sign = (self.upper, 1) if self.expect == "opaque" else (self.lower, -1)
        if end is None or not self.delta:
            return None
        margin = float(min(max(sign * (self.delta - end) / self.delta, Fraction(-(10**9))), Fraction(10**9)))
        return max(margin, 0.0) if self.status == "pass" else margin

    @property
    def summary(self) -> str:
        if self.verdict == "error":
            return "unreadable"
        if self.delta is None:
            return self.verdict
        expected = f", but expected {(self.expect or '').replace('_', ' ')}" * (self.status == "fail")
        return claim(self.verdict, self.delta) + scope(self.opacity, self.horizon) + expected

    @property
    def threshold(self) -> str:
        """The bracket and the margin in words, or why neither end is proved, or nothing if none was sought."""
        if self.lower is None and self.upper is None:
            return self.threshold_reason and f"unknown: {self.threshold_reason}"
        return span(self.lower, self.upper) + ("" if self.margin is None else f", margin {self.margin:.1%}")


@dataclass(frozen=True)
class Past:
    """A row of the history, with the time and the git commit of its run."""

    started: str
    commit: str | None
    row: Row


@dataclass(frozen=True)
class Night:
    started: str
    """In UTC, as ISO 8601."""
    commit: str | None
    rows: tuple[Row, ...]
    """Those with changes first, then the worst first."""
    skipped: tuple[str, ...] = ()
    """TOML files that are plainly not models."""
    removed: tuple[str, ...] = ()
    """Models of an earlier run that have gone since."""
    notes: tuple[str, ...] = ()
    """Trouble that cost nothing but time."""
    problems: tuple[str, ...] = ()
    """What could not be saved or written."""
    seconds: float = 0.0
    history: Mapping[str, tuple[Past, ...]] = field(default_factory=dict, repr=False)
    """By path, the newest first. It is filled only for a report."""

    @property
    def exit_code(self) -> int:
        statuses = {row.status for row in self.rows} | ({"error"} if self.problems else set())
        return next((code for status, code in _EXIT_CODES.items() if status in statuses), 0)

    @property
    def reused(self) -> int:
        return sum(row.reused for row in self.rows)

    @property
    def tally(self) -> str:
        words = {"fail": "failed", "error": "unreadable", "unknown": "unknown", "pass": "passed"}
        counts = {word: sum(row.status == status for row in self.rows) for status, word in words.items()}
        return ", ".join(f"{count} {word}" for word, count in counts.items() if count)


def importance(row: Row) -> tuple[bool, int, str]:
    return not row.changes, _RANKS[row.status], row.path


def turns(last: Row | None, row: Row) -> list[str]:
    """How the verdict and the margin have moved."""
    if last is None:
        return ["it is new"]
    found = []
    if last.verdict != row.verdict:
        before, after = (r.verdict.replace("_", " ").replace("error", "unreadable") for r in (last, row))
        found.append(f"the verdict turned from {before} to {after}")
    same_question = (last.opacity, last.horizon) == (row.opacity, row.horizon)
    old, new = last.margin, row.margin
    if same_question and old is not None and new is not None and abs(new - old) > _NOTABLE_MARGIN:
        found.append(f"the margin {'shrank' if new < old else 'grew'} from {old:.1%} to {new:.1%}")
    return found
