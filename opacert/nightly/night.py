"""One nightly run: stored certificates first, then the provers for what those leave open, then the summaries."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from opacert import arguments as given
from opacert.arguments import StrPath
from opacert.nightly import cluster, outputs, steps
from opacert.nightly.discovery import commit_of, discover, stamp
from opacert.nightly.rows import Night, Row, Settings, importance, turns
from opacert.nightly.steps import Packed, Reading, Stored
from opacert.nightly.store import Entry, Store
from opacert.presenting.phrases import in_own_names, sentence
from opacert.processes.parent import InternalError, Outcome, Task, run_all
from opacert.questions.answers import READING, cut_short
from opacert.results import Bracket, Result
from opacity_model import ModelError
from opacity_model.kernels.cores import cores
from opacity_model.reading.observer import read_horizon, read_opacity

Progress = Callable[[str], None]
_WATCH_SECONDS = 0.3
_MAX_JOBS = 256


def run(
    paths: StrPath | Iterable[StrPath], settings: Settings | None = None, progress: Progress | None = None
) -> Night:
    """Check every model under the paths, record the results, and write the summaries that `settings` asks for."""
    return _Run(_listed(paths), _checked(settings or Settings()), progress, {}).complete()


def watch(
    paths: StrPath | Iterable[StrPath], settings: Settings | None = None, progress: Progress | None = None
) -> Iterator[Night]:
    """Run now, and again whenever a model is saved, added or removed. The other models keep their rows."""
    roots, settings = _listed(paths), _checked(settings or Settings())
    kept: dict[str, _Case] = {}
    stamps = _stamps(roots)
    while True:
        current = _Run(roots, settings, progress, kept)
        yield current.complete()
        # An editor may save in several steps, so the files must also have come to rest.
        earlier = latest = stamps
        while latest == stamps or latest != earlier or not latest:
            time.sleep(_WATCH_SECONDS)
            earlier, latest = latest, _stamps(roots)
        kept = {path: case for path, case in current.cases.items() if latest.get(path) == stamps.get(path)}
        stamps = latest


def _stamps(roots: Sequence[str]) -> dict[str, object]:
    return {path: stamp(path) for path in discover(roots)}


def _listed(paths: StrPath | Iterable[StrPath]) -> list[str]:
    return [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


def _checked(settings: Settings) -> Settings:
    return replace(
        settings,
        jobs=min(cores(), _MAX_JOBS) if settings.jobs is None else given.as_whole("jobs", settings.jobs, 1, _MAX_JOBS),
        timeout=given.as_positive("timeout", settings.timeout),
        memory=given.as_positive("memory", settings.memory),
        tolerance=given.as_positive("tolerance", settings.tolerance),
        delta=given.as_optional_delta(settings.delta),
        seed=given.as_seed(settings.seed),
        opacity=None if settings.opacity is None else read_opacity(settings.opacity),
        horizon=None if settings.horizon is None else read_horizon(settings.horizon),
    )


def _idle(settings: Settings) -> list[str]:
    if settings.tolerance != given.TOLERANCE and not settings.thresholds:
        return ["Warning: The tolerance had no effect, since it is for thresholds, which were not asked for."]
    return []


@dataclass
class _Case:
    """One model on its way through the run."""

    path: str
    stored: Stored
    seed: int
    reading: Reading | None = None
    error: str | None = None
    unread: str | None = None
    """What stopped the reading of a model that may well be sound."""
    verdict: Packed[Result] | None = None
    bracket: Packed[Bracket] | None = None
    seconds: float = 0.0

    def row(self) -> Row:
        reading = self.reading
        row = Row(self.path, "error", self.error or "", explanation=self.error or "", seconds=self.seconds)
        if self.unread:
            reason = f"{self.unread}; the last step was: {READING}"
            row = replace(row, verdict="unknown", reason=reason, explanation=f"UNKNOWN\n{sentence(reason)}")
        if reading:
            row = replace(row, name=reading.model.name, expect=reading.model.expect, delta=reading.delta)
            row = replace(row, opacity=reading.model.opacity, horizon=reading.model.horizon)
        if reading and self.verdict:
            result, reused = self.verdict.answer, self.verdict is reading.verdict
            reason = in_own_names(reading.model, result.reason)
            row = replace(row, verdict=result.verdict, reason=reason, explanation=self.verdict.explanation)
            row = replace(row, reused=reused, seed=self.seed, warnings=result.warnings)
        if self.bracket:
            bracket = self.bracket.answer
            row = replace(row, lower=bracket.lower, upper=bracket.upper, threshold_reason=bracket.reason)
        return replace(row, changes=(*turns(self.stored.last, row), *(reading.differences if reading else ())))


class _Run:
    def __init__(
        self, roots: Sequence[str], settings: Settings, progress: Progress | None, kept: Mapping[str, _Case]
    ) -> None:
        self.roots, self.settings, self.kept = roots, settings, kept
        self.progress = progress or (lambda _: None)
        self.jobs = settings.jobs or 1
        self.cases: dict[str, _Case] = {}
        self.skipped: list[str] = []
        self.client: Any = None

    def complete(self) -> Night:
        began, started = time.monotonic(), datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        files = discover(self.roots)
        self._refuse_if_empty(files)
        commit = commit_of(self.roots[0])
        with ExitStack() as stack:
            outputs.prepare(self.settings)
            self.store = stack.enter_context(closing(Store(self.settings.state, started, commit)))
            if self.settings.scheduler:
                self.client = stack.enter_context(closing(cluster.connect(self.settings.scheduler)))
            self._read({path: named for path, named in files.items() if path not in self.kept})
            self._refuse_if_empty(self.cases or self.kept)
            self._decide()
            if self.settings.thresholds:
                self._bracket()
            self.store.flush()
            rows = [case.row() for case in self.cases.values()]
            rows += [replace(case.row(), changes=()) for case in self.kept.values()]
            self.cases |= self.kept
            gone = self.store.vanished(self.roots, list(self.cases))
            night = Night(
                started,
                commit,
                tuple(sorted(rows, key=importance)),
                skipped=tuple(sorted(self.skipped)),
                removed=tuple(gone.values()),
                notes=(*_idle(self.settings), *self.store.notes),
                problems=tuple(self.store.problems),
                seconds=time.monotonic() - began,
                history={path: self.store.history(path) for path in self.cases if self.settings.report},
            )
            night = self._write(night)
            if not night.problems:
                self.store.finish(list(gone))
        return night

    def _refuse_if_empty(self, models: Mapping[str, object]) -> None:
        if not models:
            raise ModelError(f"{', '.join(self.roots) or 'paths'}: there is no model here. A model is a .toml file.")

    def _task(self, function: Callable[..., Any], *arguments: Any) -> Task:
        memory, threads = int(self.settings.memory * 2**30), max(1, cores() // self.jobs)
        return Task(function, arguments, self.settings.timeout, memory, threads=1 if self.client else threads)

    def _each(
        self, doing: str, items: Sequence[Any], task: Callable[[Any], Task], remote: bool = False
    ) -> Iterator[tuple[Any, Outcome]]:
        tasks = map(task, items)
        self.progress(f"{doing}: 0 of {len(items)}")
        outcomes = cluster.run_all(self.client, tasks) if remote and self.client else run_all(tasks, self.jobs)
        for done, (index, outcome) in enumerate(outcomes, 1):
            yield items[index], outcome
            self.progress(f"{doing}: {done} of {len(items)}")

    def _save(self, case: _Case, fresh: Packed | None = None, bracketed: str | None = None) -> None:
        text = case.reading.text if case.reading else None
        self.store.save(Entry(case.row(), text, fresh.certificates if fresh else {}, bracketed))

    def _read(self, files: Mapping[str, bool]) -> None:
        for path in files:
            stored = self.store.stored(path)
            seed = self.settings.seed if stored.failed_seed is None else (stored.failed_seed + 1) % given.MAX_SEED
            self.cases[path] = _Case(path, stored, seed)

        def task(path: str) -> Task:
            stored = self.cases[path].stored
            return self._task(steps.read, path, not files[path] and stored.text is None, stored, self.settings)

        # The longest certificates first, so that no core is left with one while the others stand idle.
        paths = sorted(files, key=lambda path: -sum(map(len, self.cases[path].stored.certificates.values())))
        for path, outcome in self._each("checking stored certificates", paths, task):
            case = self.cases[path]
            case.seconds = outcome.seconds
            if isinstance(reading := outcome.value, Reading):
                case.reading, case.verdict, case.bracket = reading, reading.verdict, reading.bracket
            elif isinstance(outcome.error, ModelError):
                case.error = str(outcome.error)
            elif outcome.stopped:
                case.unread = outcome.stopped
            elif cause := _cause(outcome):
                case.error = f"{path}: it could not be read, since {cause}."
            else:
                self.skipped.append(self.cases.pop(path).path)
            if case.verdict or case.error or case.unread:
                self._save(case)

    def _decide(self) -> None:
        def task(entry: tuple[_Case, Reading]) -> Task:
            case, reading = entry
            earlier = tuple(case.stored.certificates.values())
            return self._task(steps.decide, reading.model, reading.delta, case.seed, earlier)

        open_ = [(case, case.reading) for case in self.cases.values() if case.reading and not case.verdict]
        for (case, reading), outcome in self._each("deciding", open_, task, remote=True):
            case.seconds += outcome.seconds
            if isinstance(outcome.error, ModelError):
                case.error = f"{case.path}, {outcome.error}"
            else:
                case.verdict = self._answer(reading, outcome, Result(reading.model, reading.delta, "unknown", ""))
            self._save(case, case.verdict)

    def _bracket(self) -> None:
        def task(entry: tuple[_Case, Reading, Packed[Result]]) -> Task:
            case, reading, verdict = entry
            earlier = (*verdict.certificates.values(), *case.stored.certificates.values())
            return self._task(steps.bracket, reading.model, self.settings.tolerance, case.seed, earlier)

        open_ = [(c, c.reading, c.verdict) for c in self.cases.values() if c.reading and c.verdict and not c.bracket]
        for (case, reading, verdict), outcome in self._each("bracketing thresholds", open_, task, remote=True):
            case.seconds += outcome.seconds
            case.bracket = self._answer(reading, outcome, Bracket(reading.model))
            if case.bracket.certificates and verdict.answer.verdict == "unknown":
                # An end of the bracket may lie beyond delta, and so settle it.
                hope = replace(verdict.answer, reason="an end of the threshold's bracket")
                settled = self._confirmed(reading, Packed(hope, case.bracket.certificates)).value
                case.verdict = settled if settled and settled.certificates else verdict
            self._save(case, case.bracket, steps.digest(reading.model))

    def _confirmed(self, reading: Reading, claimed: Packed) -> Outcome:
        [(_, outcome)] = run_all([self._task(steps.confirm, reading.model, reading.delta, claimed)], 1)
        return outcome

    def _answer(self, reading: Reading, outcome: Outcome, blank: steps.Answer) -> Packed[steps.Answer]:
        cause, timed_out = _cause(outcome), outcome.timed_out
        if self.client and outcome.value:
            outcome = self._confirmed(reading, outcome.value)
            cause = cause or _cause(outcome)
        packed = outcome.value or Packed(blank)
        if not cause or packed.certificates and isinstance(packed.answer, Result):
            return packed
        return steps.pack(cut_short(packed.answer, cause, timed_out), packed.certificates)

    def _write(self, night: Night) -> Night:
        links: dict[tuple[str, str], str] = {}
        notes, problems = list(night.notes), list(night.problems)
        if self.settings.report:
            pages = [
                outputs.Page(self.settings.report, case.path, kind, packed)
                for case in self.cases.values()
                for kind, packed in (("verdict", case.verdict), ("threshold", case.bracket))
                if packed
            ]
            stale = [page for page in pages if not page.is_current()]
            for page, outcome in self._each("drawing", stale, lambda page: self._task(steps.page, page.packed)):
                if cause := _cause(outcome):
                    notes.append(f"{page.path}: its page could not be drawn, since {cause}.")
                else:
                    problems += page.write(outcome.value)
            links = {(page.path, page.kind): page.name for page in pages if page.is_current()}
        night = replace(night, notes=tuple(notes), problems=tuple(problems))
        return replace(night, problems=(*problems, *outputs.write(night, self.settings, links)))


def _cause(outcome: Outcome) -> str | None:
    """Why the work did not finish, if it did not."""
    if isinstance(outcome.error, InternalError):
        return f"there was an internal error in opacert ({str(outcome.error).strip().splitlines()[-1]})"
    return str(outcome.error) if outcome.error else outcome.stopped
