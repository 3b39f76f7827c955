"""The front page of a nightly report: what changed, then every model with its history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from opacert.nightly import summaries
from opacert.nightly.rows import Night, Past, Row
from opacert.reports.markup import badge, banner, document, element, escape, folded, table

Links = Mapping[tuple[str, str], str]
"""The file of each page, by the model's path and the kind of page."""

_TONES = {"pass": "good", "fail": "bad", "error": "bad", "unknown": "open"}
# The marks differ in shape too, for those who cannot tell the colours apart.
_MARKS = {"pass": "●", "fail": "✕", "error": "!", "unknown": "?"}
_RECENT = 14


def index(night: Night, links: Links) -> str:
    changed = [row for row in night.rows if row.changes]
    tone = {0: "good", 3: "open"}.get(night.exit_code, "bad")
    when = element("p", _when(night.started) + (f", commit {night.commit[:10]}" if night.commit else ""))
    remarks = "".join(element("p", remark) for remark in summaries.remarks(night))
    parts = [element("h1", "Nightly opacity check"), banner(night.tally, when + remarks, tone)]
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
    return "<br>".join(map(escape, summaries.changes(row)))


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
