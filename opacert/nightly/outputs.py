"""The files that a nightly run writes."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from pathlib import Path

from opacert.arguments import StrPath
from opacert.nightly import summaries
from opacert.nightly.rows import Night, Settings
from opacert.nightly.steps import Packed
from opacert.storage import check_outputs
from opacity_model import ModelError, dumps, write_atomically
from opacity_model.files import what_to_check

INDEX = "index.html"


@dataclass(frozen=True)
class Page:
    """A model's page in the report. It ends with a mark of what it shows, so that it is drawn only on a change."""

    folder: StrPath
    path: str
    kind: str
    packed: Packed

    @property
    def name(self) -> str:
        stem = re.sub("[^A-Za-z0-9_-]+", "_", Path(self.path).stem)[:60]
        return f"{stem}-{sha256(os.fsencode(self.path)).hexdigest()[:8]}-{self.kind}.html"

    @cached_property
    def mark(self) -> str:
        answer = self.packed.answer
        shown = [dumps(answer.model), str(getattr(answer, "delta", "")), *self.packed.certificates.values()]
        shown += [self.packed.explanation] * (not self.packed.certificates)
        return f"<!-- page format 1, {sha256(ascii(shown).encode()).hexdigest()} -->\n"

    def is_current(self) -> bool:
        try:
            return Path(self.folder, self.name).read_bytes().endswith(self.mark.encode())
        except OSError:
            return False

    def write(self, html: str) -> list[str]:
        return _attempt(Path(self.folder, self.name), html + self.mark)


def prepare(settings: Settings) -> None:
    """Refuse, before the work, a path that cannot be written."""
    files = [settings.junit, settings.markdown]
    if settings.report is not None:
        try:
            os.makedirs(settings.report, exist_ok=True)
        except OSError as error:
            raise ModelError(f"{settings.report}: cannot be made a folder ({error.strerror}). Give another.") from None
        files.append(Path(settings.report, INDEX))
    check_outputs([os.fspath(file) for file in files if file is not None])


def write(night: Night, settings: Settings, links: Mapping[tuple[str, str], str]) -> list[str]:
    """Write each summary that is asked for, and say which could not be."""
    problems = []
    if settings.junit:
        problems += _attempt(settings.junit, summaries.junit(night))
    if settings.markdown:
        problems += _attempt(settings.markdown, summaries.markdown(night))
    if settings.report:
        problems += _attempt(Path(settings.report, INDEX), summaries.index(night, links))
    return problems


def _attempt(path: StrPath, text: str) -> list[str]:
    try:
        write_atomically(path, text.encode(errors="backslashreplace"))
    except OSError as error:
        return [f"{path}: cannot be written ({error.strerror}). {what_to_check(error)}"]
    return []
