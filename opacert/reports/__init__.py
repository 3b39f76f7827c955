"""Pages for people to look at. `markup` has their style and escaping, for other pages to share."""

from __future__ import annotations

from opacert.reports import markup, pages
from opacert.results import Audit, Bracket, Result

__all__ = ["page"]


def page(answer: Result | Bracket | Audit) -> str:
    """One self-contained HTML page, which needs no network."""
    return markup.document(answer.model.name, pages.body(answer))
