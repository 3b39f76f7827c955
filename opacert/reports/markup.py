"""The look of every page, and the pieces that pages are made of. Arguments named `text` or `title` are escaped."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

from opacert.presenting.wording import harmless

# Every rule is under .opacert, so that a result in a notebook leaves the rest of the notebook alone.
STYLE = """
.opacert { --good: #16693f; --bad: #b3261e; --open: #855a00; --quiet: #566270; --rule: #dde2e8; --tint: #f4f6f8;
  font: 16px/1.5 system-ui, sans-serif; color: #1b2530; background: #fff; overflow-wrap: anywhere;
  max-width: 66rem; margin: 0 auto; padding: 1.25rem 1rem 2rem; }
.opacert, .opacert * { box-sizing: border-box; }
.opacert h1 { font-size: 1.7em; line-height: 1.2; margin: 0 0 .75rem; }
.opacert h2 { font-size: 1.25em; margin: 2rem 0 .75rem; padding-bottom: .25rem; border-bottom: 1px solid var(--rule); }
.opacert h3 { font-size: 1em; margin: 1rem 0 .3rem; }
.opacert p { margin: .5rem 0; max-width: 50rem; }
.opacert ul { margin: .5rem 0; padding-left: 1.4rem; }
.opacert a { color: #0b5cad; }
.opacert pre { font: .85em/1.5 ui-monospace, monospace; white-space: pre-wrap; margin: 0; padding: .6rem .8rem;
  background: var(--tint); border-radius: 6px; }
.opacert details { margin: 1rem 0 0; }
.opacert summary { cursor: pointer; font-weight: 600; padding: .4rem 0; }
.opacert footer, .opacert .quiet { color: var(--quiet); font-size: .875em; }
.opacert footer { margin-top: 2rem; padding-top: .6rem; border-top: 1px solid var(--rule); }
.opacert .good { --tone: var(--good); --wash: #eaf6ef; }
.opacert .bad { --tone: var(--bad); --wash: #fcedeb; }
.opacert .open { --tone: var(--open); --wash: #fdf5e0; }
.opacert .plain { --tone: #1f4e7a; --wash: #ecf3fa; }
.opacert .banner { background: var(--wash); border-left: 5px solid var(--tone); border-radius: 6px;
  padding: .6rem 1rem; }
.opacert .headline { color: var(--tone); font-size: 1.25em; font-weight: 700; }
.opacert .badge { color: var(--tone); background: var(--wash); border-radius: 1em; padding: .1em .65em;
  font-size: .875em; font-weight: 600; white-space: nowrap; }
.opacert .figures { display: grid; gap: 1.25rem 2rem; margin: 1.25rem 0;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 24rem), 1fr)); }
.opacert figure { margin: 0; max-width: 36rem; }
.opacert figure img { display: block; width: 100%; height: auto; }
.opacert figcaption { color: var(--quiet); font-size: .875em; margin-top: .3rem; }
.opacert .scroll { overflow-x: auto; }
.opacert table { border-collapse: collapse; font-size: .925em; font-variant-numeric: tabular-nums; }
.opacert th, .opacert td { text-align: left; vertical-align: top; padding: .4rem 1.25rem .4rem 0;
  border-bottom: 1px solid var(--rule); overflow-wrap: break-word; }
.opacert th { color: var(--quiet); font-weight: 600; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
TONES = {"opaque": "good", "proved": "good", "not_opaque": "bad", "refuted": "bad", "unknown": "open"}
"""By verdict, the class that colours a badge or a banner. There is also `plain`."""


def escape(text: str) -> str:
    """Safe between tags and in a quoted attribute."""
    return html.escape(harmless(text))


def document(title: str, body: str) -> str:
    """A whole page. Its policy forbids scripts and every request, whatever the body holds."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">\n'
        f"<title>{escape(title)}</title>\n<style>body {{ margin: 0; }}{STYLE}</style>\n</head>\n"
        f'<body>\n<main class="opacert">\n{body}\n</main>\n</body>\n</html>\n'
    )


def fragment(body: str) -> str:
    """The same for a notebook's cell, where MathJax would otherwise typeset a name such as `$x$`."""
    return f'<style>{STYLE}</style>\n<div class="opacert tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def element(tag: str, text: str, style: str = "") -> str:
    """`style` names classes of `STYLE`."""
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{escape(text)}</{tag}>"


def badge(text: str, tone: str) -> str:
    return element("span", text, f"badge {tone}")


def banner(title: str, body: str, tone: str) -> str:
    return f'<div class="banner {tone}">\n{element("p", title, "headline")}\n{body}\n</div>'


def folded(title: str, body: str) -> str:
    return f"<details>{element('summary', title)}\n{body}\n</details>"


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The cells of the rows are HTML. A wide table scrolls by itself, so that the page does not."""
    head = "".join(element("th", title) for title in titles)
    body = "\n".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>'
