"""A record of what is decided: the verdict, form and time of `opacert check` on every plant and known answer.

    record.py run before.json --source CHECKOUT    each plant at three deltas, and each known answer
    record.py compare before.json after.json       what was lost, gained and changed; exits 1 on a loss
    record.py table after.json                     the table of real plants in docs/benchmarks.md

A record is saved after each row, and `run` goes on from the rows that its file already holds.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FACTORS = (0.8, 1.25, 3)  # Of a plant's own delta, which is the search's gap: a leak, a tight margin and a wide one.
PLANT_SECONDS, KNOWN_SECONDS = 30, 60
KNOWN = "known answers"


@dataclass(frozen=True)
class Question:
    group: str
    model: Path
    delta: str
    factor: float | None = None
    truth: str | None = None

    @property
    def name(self) -> str:
        return f"{self.group}/{self.model.stem} at {self.delta}"


@dataclass(frozen=True)
class Row:
    group: str
    factor: float | None
    truth: str | None
    verdict: str
    form: str | None
    reason: str
    seconds: float

    @property
    def decided(self) -> bool:
        return self.verdict in ("opaque", "not_opaque")


Record = dict[str, Row]


def questions(more_plants: list[Path]) -> Iterator[Question]:
    for answers in sorted((ROOT / "tests").rglob("answers.toml")):
        for name, known in tomllib.loads(answers.read_text()).items():
            for *_, delta, truth in known["decide"]:
                yield Question(KNOWN, ROOT / "cases" / f"{name}.toml", delta, truth=truth)
    own = sorted((path for path in (ROOT / "cases" / "plants").iterdir() if path.is_dir()), reverse=True)
    for folder in [*more_plants, *own]:
        for model in sorted(folder.glob("*.toml")):
            delta = tomllib.loads(model.read_text())["delta"]
            yield from (Question(folder.name, model.resolve(), f"{delta * factor:.6g}", factor) for factor in FACTORS)


def ask(question: Question, source: Path) -> Row:
    timeout = KNOWN_SECONDS if question.group == KNOWN else PLANT_SECONDS
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "certificate.json")
        words = [question.model, "--delta", question.delta, "--timeout", str(timeout), "--certificate", saved, "--json"]
        command = [sys.executable, source / "cli.py", "check", *words]
        started = time.monotonic()
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(source)}, capture_output=True, text=True)
        seconds = round(time.monotonic() - started, 2)
        form = json.loads(saved.read_text())["form"] if saved.exists() else None
    answer = json.loads(done.stdout or "{}")
    verdict, reason = answer.get("verdict", "failed"), answer.get("reason", done.stderr[-200:])
    return Row(question.group, question.factor, question.truth, verdict, form, reason, seconds)


def read(path: Path) -> Record:
    return {name: Row(**row) for name, row in json.loads(path.read_text()).items()}


def write(record: Record, path: Path) -> None:
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps({name: asdict(row) for name, row in record.items()}, indent=1))
    draft.replace(path)


def run(given: argparse.Namespace) -> int:
    record = read(given.record) if given.record.exists() else {}
    asked = [one for one in questions(given.plants) if one.name not in record]
    if given.only:
        asked = [one for one in asked if {one.group, one.model.stem, one.name} & set(given.only)]
    if given.decided_in:
        decided = {name for name, row in read(given.decided_in).items() if row.decided}
        asked = [one for one in asked if one.name in decided]
    with ThreadPoolExecutor(given.jobs) as pool:
        for question, row in zip(asked, pool.map(lambda one: ask(one, given.source.resolve()), asked), strict=True):
            record[question.name] = row
            write(record, given.record)
            print(f"{question.name:50} {_told(row)}", flush=True)
    return 0


def compare(given: argparse.Namespace) -> int:
    before, after = read(given.before), read(given.after)
    pairs = {name: (before[name], after[name]) for name in before if name in after}
    changes = {name: change for name, pair in pairs.items() if (change := change_between(*pair))}
    for name, change in sorted(changes.items(), key=lambda entry: entry[1]):
        print(f"{change:10} {name:50} {_told(before[name])}  ->  {_told(after[name])}")
    counts = Counter(changes.values())
    print(
        f"{len(pairs)} rows in both records: {counts['lost']} lost, {counts['gained']} gained, {counts['WRONG']} wrong"
    )
    both = [pair for pair in pairs.values() if pair[0].decided and pair[1].decided]
    for which, rows in (("all rows", list(pairs.values())), ("rows that both decide", both)):
        if rows:
            old, new = (statistics.median(row.seconds for row in side) for side in zip(*rows, strict=True))
            print(f"median of {which}: {old:.2f} s before, {new:.2f} s after")
    return int(counts["lost"] + counts["WRONG"] > 0)


def change_between(old: Row, new: Row) -> str | None:
    truth = new.truth or (old.verdict if old.decided else None)
    if new.decided and truth not in (None, new.verdict):
        return "WRONG"
    if old.decided != new.decided:
        return "gained" if new.decided else "lost"
    return "other form" if old.form != new.form else None


def table(given: argparse.Namespace) -> int:
    rows = [row for row in read(given.record).values() if row.factor is not None]
    print("| Plants | " + " | ".join(f"At {factor:g} times the file's delta" for factor in FACTORS) + " |")
    print("|---" * (1 + len(FACTORS)) + "|")
    for group in sorted({row.group for row in rows}):
        columns = [[row for row in rows if (row.group, row.factor) == (group, factor)] for factor in FACTORS]
        counts = " | ".join(str(sum(row.decided for row in column)) for column in columns)
        print(f"| {len(columns[0])} in `{group}` | {counts} |")
    return 0


def _told(row: Row) -> str:
    return f"{row.verdict}{f' ({row.form})' if row.form else ''} in {row.seconds:.1f} s"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for action, files in ((run, ["record"]), (compare, ["before", "after"]), (table, ["record"])):
        command = commands.add_parser(action.__name__)
        command.set_defaults(action=action)
        for name in files:
            command.add_argument(name, type=Path)
        if action is run:
            command.add_argument("--source", type=Path, default=ROOT, help="the checkout whose code is measured")
            command.add_argument("--plants", type=Path, action="append", default=[], help="a further folder of plants")
            command.add_argument("--only", nargs="+", help="only these groups, models or rows")
            command.add_argument("--decided-in", type=Path, help="only the rows that this other record decides")
            command.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    return given.action(given)


if __name__ == "__main__":
    sys.exit(main())
