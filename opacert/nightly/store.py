"""The history, in SQLite. Each result is one transaction, so a kill, a full disk or a second run loses none."""

from __future__ import annotations

import errno
import json
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from hashlib import sha256
from pathlib import Path
from typing import Any

from opacert.arguments import StrPath
from opacert.nightly.rows import Past, Row
from opacert.nightly.steps import ENDS, Stored
from opacert.storage import plain_number
from opacity_model import ModelError, exact

FORMAT = 1
FILE = "history.sqlite"
HISTORY = 30
_WAIT_SECONDS = 60
_LATER_WAIT_MILLISECONDS = 200
_COLUMNS = [column.name for column in fields(Row)]
_LISTS = [column.name for column in fields(Row) if isinstance(column.default, tuple)]
_NUMBERS = ("delta", "lower", "upper")
_SCHEMA = (
    "CREATE TABLE runs (run TEXT PRIMARY KEY, started TEXT, git_commit TEXT, finished INTEGER)",
    "CREATE TABLE results (model TEXT, run TEXT, digest TEXT, gone INTEGER, path TEXT, verdict TEXT, reason TEXT,"
    " name TEXT, expect TEXT, delta TEXT, explanation TEXT, reused INTEGER, seed INTEGER, seconds REAL, lower TEXT,"
    " upper TEXT, changes TEXT, UNIQUE (model, run))",
    "CREATE TABLE versions (digest TEXT PRIMARY KEY, toml TEXT)",
    "CREATE TABLE certificates (model TEXT, role TEXT, system TEXT, certificate TEXT, UNIQUE (model, role))",
    f"PRAGMA user_version = {FORMAT}",
)
_RESULTS = "SELECT * FROM results JOIN runs USING (run) WHERE model = ? AND {} ORDER BY results.rowid DESC LIMIT {}"


@dataclass(frozen=True)
class Entry:
    """What one step adds to the history."""

    row: Row
    text: str | None = None
    certificates: Mapping[str, str] = field(default_factory=dict)
    bracketed: str | None = None
    """The digest of the system, if the certificates are the ends of a new bracket."""


class Store:
    """One run's view of the history. Trouble goes into `notes` and `problems`, and does not stop the run."""

    def __init__(self, folder: StrPath, started: str, commit: str | None) -> None:
        self.path = Path(folder, FILE)
        self.run = (os.urandom(8).hex(), started, commit)
        self.notes: list[str] = []
        self.problems: list[str] = []
        self.unsaved: list[Entry] = []
        self.failure: Exception = Exception()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.database = self._open()
        except (OSError, sqlite3.Error) as error:
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            if not full and not _code(error).startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                raise ModelError(f"{self.path}: cannot be opened ({error}). {_mend(error)}") from None
            self.problems.append(f"{self.path}: cannot be made ({error}), so nothing was saved. Free some space.")
            self.database = _connect(":memory:")

    def _open(self) -> sqlite3.Connection:
        try:
            return _connect(self.path)
        except sqlite3.DatabaseError as error:
            if _code(error) and not _code(error).startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
                raise
            aside = self.path.with_name(f"damaged-{time.time_ns()}.sqlite")
            with suppress(FileNotFoundError):
                self.path.rename(aside)
            self.notes.append(f"{self.path} was damaged ({error}). It is kept as {aside.name}, and a new one begun.")
            return _connect(self.path)

    def key(self, path: str) -> str:
        """From the folder that holds the state folder, so that the two can move together."""
        return _storable(os.path.relpath(os.path.realpath(path), self.path.parent.resolve().parent))

    def _select(self, query: str, *values: object) -> list[sqlite3.Row]:
        try:
            return self.database.execute(query, values).fetchall()
        except sqlite3.Error as error:
            if (note := f"{self.path}: a part cannot be read ({error}).") not in self.notes:
                self.notes.append(note)
            return []

    def stored(self, path: str) -> Stored:
        key = self.key(path)
        # A run that was cut short told nobody of its changes, so they are counted from the last one that finished.
        finished = self._select(_RESULTS.format("finished", 1), key)
        read = self._select(_RESULTS.format("finished AND digest IS NOT NULL", 1), key)
        text = [
            r["toml"] for e in read for r in self._select("SELECT toml FROM versions WHERE digest = ?", e["digest"])
        ]
        latest = _rows(self._select(_RESULTS.format("verdict != 'error'", 1), key))
        held = self._select("SELECT * FROM certificates WHERE model = ? ORDER BY rowid DESC", key)
        held.sort(key=lambda entry: entry["role"] in ENDS)
        return Stored(
            last=next((past.row for past in _rows(finished) if not finished[0]["gone"]), None),
            text=str(text[0]) if text else None,
            failed_seed=next((past.row.seed for past in latest if past.row.verdict == "unknown"), None),
            certificates={entry["role"]: str(entry["certificate"]) for entry in held},
            bracketed=next((entry["system"] for entry in held if entry["role"] in ENDS), None),
        )

    def history(self, path: str) -> tuple[Past, ...]:
        return tuple(_rows(self._select(_RESULTS.format("TRUE", HISTORY), self.key(path))))

    def vanished(self, under: Sequence[str], present: Sequence[str]) -> dict[str, str]:
        """By key, the paths of the models that were last seen in these folders and are no longer there."""
        folders, keys = [Path(os.path.realpath(path)) for path in under], set(map(self.key, present))
        query = "SELECT model, path, gone, max(rowid) FROM results GROUP BY model"
        base = self.path.parent.resolve().parent
        return {
            key: str(path)
            for key, path, gone, _ in self._select(query)
            if not gone
            and key not in keys
            and any(Path(os.path.normpath(base / str(key))).is_relative_to(folder) for folder in folders)
        }

    def save(self, entry: Entry) -> None:
        try:
            with _transaction(self.database):
                self._insert(entry)
        except sqlite3.Error as error:
            if _code(error).startswith("SQLITE_BUSY"):  # One long wait is enough, however many models there are.
                self.database.execute(f"PRAGMA busy_timeout = {_LATER_WAIT_MILLISECONDS}")
            self.unsaved.append(entry)
            self.failure = error

    def _insert(self, entry: Entry) -> None:
        execute, key = self.database.execute, self.key(entry.row.path)
        digest = entry.text and sha256(entry.text.encode()).hexdigest()
        plain = vars(entry.row) | {name: plain_number(getattr(entry.row, name)) for name in _NUMBERS}
        plain |= {name: json.dumps(plain[name]) for name in _LISTS}
        values = [key, self.run[0], digest, *(_storable(plain[name]) for name in _COLUMNS)]
        marks = ", ".join("?" * len(values))
        execute("INSERT OR IGNORE INTO runs VALUES (?, ?, ?, 0)", self.run)
        execute(f"REPLACE INTO results (model, run, digest, {', '.join(_COLUMNS)}) VALUES ({marks})", values)
        if entry.text:
            mend = "DO UPDATE SET toml = excluded.toml WHERE toml != excluded.toml"
            execute(f"INSERT INTO versions VALUES (?, ?) ON CONFLICT (digest) {mend}", (digest, entry.text))
        if entry.bracketed:
            execute("DELETE FROM certificates WHERE model = ? AND role IN (?, ?)", (key, *ENDS))
        for role, text in entry.certificates.items():
            execute("REPLACE INTO certificates VALUES (?, ?, ?, ?)", (key, role, entry.bracketed, text))

    def flush(self) -> None:
        """Try once more what could not be saved, since space may have been freed."""
        waiting, self.unsaved = self.unsaved, []
        for entry in waiting:
            self.save(entry)
        if count := len({entry.row.path for entry in self.unsaved}):
            self.problems.append(
                f"{self.path}: {count} of the results could not be saved ({self.failure}). They are reported all the "
                f"same, and the earlier history is whole. {_mend(self.failure)}"
            )

    def finish(self, gone: Sequence[str]) -> None:
        """Make this the run from which the next counts its changes. If that fails, they are only told again."""
        with suppress(sqlite3.Error), _transaction(self.database):
            self.database.execute("UPDATE runs SET finished = 1 WHERE run = ?", self.run[:1])
            self.database.executemany("UPDATE results SET gone = 1 WHERE model = ?", [(key,) for key in gone])

    def close(self) -> None:
        self.database.close()


def _connect(path: StrPath) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=_WAIT_SECONDS, isolation_level=None)
    try:
        database.text_factory = lambda data: data.decode(errors="replace")
        database.row_factory = sqlite3.Row
        if _version(database) == 0:
            with _transaction(database):
                # Another run may have made the tables while this one waited for the lock.
                for statement in _SCHEMA * (_version(database) == 0):
                    database.execute(statement)
        if (version := _version(database)) != FORMAT:
            raise ModelError(f"{path}: it has format {version}, and this release reads {FORMAT}. Upgrade opacert.")
        if (finding := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(finding.split()))
        _add_columns(database)
    except BaseException:
        database.close()
        raise
    return database


def _add_columns(database: sqlite3.Connection) -> None:
    """Those that a later release has added. An earlier one reads columns by name, so the format stays the same."""

    def missing() -> list[str]:
        present = {column["name"] for column in database.execute("PRAGMA table_info(results)")}
        return [name for name in _COLUMNS if present and name not in present]

    if missing():
        # If it cannot be written to, it can still be read, and each result that is not saved says why.
        with suppress(sqlite3.OperationalError), _transaction(database):
            for name in missing():
                database.execute(f"ALTER TABLE results ADD COLUMN {name}")


def _mend(error: Exception) -> str:
    if _code(error).startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return "Another program holds a lock on it. Close that program, or wait for it."
    if _code(error).startswith(("SQLITE_READONLY", "SQLITE_PERM", "SQLITE_CANTOPEN")):
        return "Check that you may write to it and to its folder, or give another state folder."
    if _code(error).startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        return "Check the free space."
    return "Give another state folder."


def _version(database: sqlite3.Connection) -> int:
    return database.execute("PRAGMA user_version").fetchone()[0]


def _code(error: Exception) -> str:
    return getattr(error, "sqlite_errorname", "")


@contextmanager
def _transaction(database: sqlite3.Connection) -> Iterator[None]:
    database.execute("BEGIN IMMEDIATE")
    with database:
        yield


def _storable(value: Any) -> Any:
    """A file's name may hold bytes that are not UTF-8."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _rows(entries: Sequence[sqlite3.Row]) -> list[Past]:
    """Those that are not damaged."""
    found = []
    for entry in entries:
        with suppress(ValueError, TypeError):
            # A column that was added after this row was written is empty, and means its default.
            parts = {name: value for name, value in dict(entry).items() if name in _COLUMNS and value is not None}
            parts |= {name: exact(parts[name]) for name in _NUMBERS if name in parts}
            parts |= {name: tuple(json.loads(parts[name])) for name in _LISTS if name in parts}
            parts |= {"reused": bool(entry["reused"]), "seed": int(entry["seed"])}
            found.append(Past(entry["started"], entry["git_commit"], Row(**parts)))
    return found
