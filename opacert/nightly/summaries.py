"""A nightly run as text, JSON, JUnit XML, Markdown and HTML. A model's name stays text in each."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

from opacert.nightly.rows import Night, Past, Row
from opacert.presenting.formulas import shortened
from opacert.presenting.wording import harmless, sentence
from opacert.reports.markup import badge, banner, document, element, escape, folded, table
from opacert.storage import FORMAT, plain_number

MAX_CHANGES = 8
Links = Mapping[tuple[str, str], str]
"""The file of each page, by the model's path and the kind of page."""

_TONES = {"pass": "good", "fail": "bad", "error": "bad", "unknown": "open"}
# The marks differ in shape too, for those who cannot tell the colours apart.
_MARKS = {"pass": "●", "fail": "✕", "error": "!", "unknown": "?"}
_RECENT = 14


def changes(row: Row) -> list[str]:
    return shortened(row.changes, MAX_CHANGES, "changes")


def remarks(night: Night) -> list[str]:
    """What concerns the run as a whole."""
    lines = [*night.problems, *night.notes]
    for heading, paths in (("Gone since the last run", night.removed), ("Skipped, as not models", night.skipped)):
        lines += [f"{heading}: {', '.join(shortened(paths, 10, 'files'))}"] * bool(paths)
    return lines


def _details(row: Row) -> list[str]:
    lines = [f"Changed: {change}" for change in changes(row) if change != "it is new"]
    lines += [f"Threshold: {row.threshold}"] * bool(row.threshold)
    told = row.explanation.split("\n")
    if row.status == "pass":
        return lines + [f"Warning: {warning}" for warning in row.warnings]
    return lines + (told if row.verdict == "error" else told[1:])


def text(night: Night) -> str:
    lines = [f"{night.tally} in {night.seconds:.1f} s; {night.reused} settled by a stored certificate"]
    for row in night.rows:
        lines.append(f"{row.status.upper():8}{row.path}: {row.summary}")
        lines += [f"        {line}" for line in _details(row)]
    return "\n".join([*lines, *remarks(night)])


def as_json(night: Night) -> dict[str, Any]:
    def plain(row: Row) -> dict[str, Any]:
        numbers = {name: plain_number(getattr(row, name)) for name in ("delta", "lower", "upper")}
        derived = {"status": row.status, "margin": row.margin, "seconds": round(row.seconds, 3)}
        return vars(row) | numbers | derived | ({"error": row.reason} if row.verdict == "error" else {})

    lists = {name: getattr(night, name) for name in ("skipped", "removed", "notes", "problems")}
    head = {"format": FORMAT, "started": night.started, "commit": night.commit, "seconds": round(night.seconds, 3)}
    return head | {"models": list(map(plain, night.rows))} | lists


def junit(night: Night) -> str:
    """A contradiction is a failure. An `unknown` is an error, since CI systems count a skipped test as no harm."""
    tags = {"fail": "failure", "error": "error", "unknown": "error"}
    counts = {f"{tag}s": str(sum(tags.get(row.status) == tag for row in night.rows)) for tag in ("failure", "error")}
    totals = {"name": "opacert", "tests": str(len(night.rows)), **counts, "time": f"{night.seconds:.3f}"}
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, skipped="0", timestamp=night.started.removesuffix("Z"))
    for row in sorted(night.rows, key=lambda row: row.path):
        # The path makes the name unique.
        name = harmless(f"{row.path}: {row.name}" if row.name else row.path)
        case = ElementTree.SubElement(suite, "testcase", classname="opacert", name=name, time=f"{row.seconds:.3f}")
        message = harmless(f"{sentence(row.summary)} Reason: {row.reason}")
        body = "\n".join([message, *map(harmless, _details(row) if row.verdict != "error" else ())])
        if row.status in tags:
            ElementTree.SubElement(case, tags[row.status], message=message, type=row.verdict).text = body
        else:
            ElementTree.SubElement(case, "system-out").text = body
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, encoding="unicode")}\n'


def _literal(words: str) -> str:
    """Markdown that shows the words, on one line, with no markup, link or mention made of them."""
    return re.sub(
        r"[\\`*_\[\]<>|&~$@#!]|:(?=\S)", lambda match: f"&#{ord(match[0])};", harmless(" ".join(words.split()))
    )


def markdown(night: Night) -> str:
    commit = f", commit {night.commit[:10]}" if night.commit else ""
    columns = {
        "Status": lambda row: row.status if row.status == "pass" else f"**{row.status}**",
        "Model": lambda row: _literal(row.path),
        "Verdict": lambda row: _literal(row.summary),
        "Threshold": lambda row: _literal(row.threshold),
        "Changes": lambda row: "<br>".join(map(_literal, changes(row))),
    }
    columns = {heading: cell for heading, cell in columns.items() if any(map(cell, night.rows))}
    table = [list(columns), ["---"] * len(columns), *([cell(row) for cell in columns.values()] for row in night.rows)]
    lines = [f"## Opacity: {night.tally}", "", f"{night.started}{commit}", ""]
    lines += [f"| {' | '.join(cells)} |" for cells in table]
    for row in night.rows:
        if row.status != "pass":
            told = harmless(row.explanation).split("\n")
            # An error points at its place with a caret, which only a code block keeps in line.
            body = [f"    {line}" for line in told] if row.verdict == "error" else ["<br>".join(map(_literal, told))]
            lines += ["", f"### {_literal(row.path)}", "", *body]
    for remark in remarks(night):
        lines += ["", _literal(remark)]
    return "\n".join(lines) + "\n"


def index(night: Night, links: Links) -> str:
    """The front page of a report: what changed, then every model with its history."""
    changed = [row for row in night.rows if row.changes]
    tone = {0: "good", 3: "open"}.get(night.exit_code, "bad")
    when = element("p", _when(night.started) + (f", commit {night.commit[:10]}" if night.commit else ""))
    said = "".join(element("p", remark) for remark in remarks(night))
    parts = [element("h1", "Nightly opacity check"), banner(night.tally, when + said, tone)]
    parts.append(element("h2", "Changed since the last run"))
    parts.append(_table(changed, night, links) if changed else element("p", "Nothing."))
    if unchanged := [row for row in night.rows if not row.changes]:
        parts += [element("h2", "Unchanged"), _table(unchanged, night, links)]
    if troubled := [row for row in night.rows if row.status != "pass"]:
        parts.append(element("h2", "Why they do not pass"))
        parts += [element("h3", row.path) + element("pre", row.explanation) for row in troubled]
    parts.append(element("h2", "History"))
    parts += [folded(row.path, _history(night.history.get(row.path, ()))) for row in night.rows]
    ending = f"Stored certificates settled {night.reused} of {len(night.rows)}. The run took {night.seconds:.1f} s."
    return document(f"Opacity: {night.tally}", "\n".join([*parts, element("footer", ending)]))


def _when(started: str) -> str:
    return f"{started[:16].replace('T', ' ')} UTC"


def _linked(text: str, target: str | None) -> str:
    return f'<a href="{escape(target)}">{escape(text)}</a>' if target and text else escape(text)


def _status(row: Row) -> str:
    return badge(row.status, _TONES[row.status])


def _changes(row: Row) -> str:
    return "<br>".join(map(escape, changes(row)))


def _filled(titles: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table without its empty columns."""
    kept = [place for place in range(len(titles)) if any(row[place] for row in rows)]
    return table([titles[place] for place in kept], [[row[place] for place in kept] for row in rows])


def _table(rows: Sequence[Row], night: Night, links: Links) -> str:
    def cells(row: Row) -> list[str]:
        named = row.name and not row.path.endswith(f"{row.name}.toml")
        model = _linked(row.path, links.get((row.path, "verdict")))
        model += f"<br>{element('span', row.name, 'quiet')}" if named else ""
        threshold = _linked(row.threshold, links.get((row.path, "threshold")))
        recent = _strip(night.history.get(row.path, ())[:_RECENT])
        return [_status(row), model, escape(row.summary), _changes(row), threshold, recent]

    return _filled(("Status", "Model", "Verdict", "Changes", "Threshold", "Recent runs"), list(map(cells, rows)))


def _strip(history: Sequence[Past]) -> str:
    """A mark for each run, the newest on the right."""
    marks = "".join(
        f'<span class="{_TONES[past.row.status]}" style="color: var(--tone)" '
        f'title="{escape(f"{_when(past.started)}: {past.row.summary}")}">{_MARKS[past.row.status]}</span>'
        for past in reversed(history)
    )
    return marks and f'<span style="white-space: nowrap">{marks}</span>'


def _history(history: Sequence[Past]) -> str:
    def cells(past: Past) -> list[str]:
        texts = _when(past.started), (past.commit or "")[:10], past.row.summary, past.row.threshold
        return [_status(past.row), *map(escape, texts), _changes(past.row)]

    return _filled(("Status", "Run", "Commit", "Verdict", "Threshold", "Changes"), list(map(cells, history)))
