"""Every example in the README and the docs runs, in the order of its page, in a folder with a copy of cases/.

A model whose first line is a comment with a file's name is saved there under that name.
"""

import re
import shlex
import shutil
import subprocess
import sys
import textwrap

import pytest
from front.driving import CASES, ROOT, opacert

from opacert import loads

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
HEADLINES = {
    "OPAQUE": 0, "NOT OPAQUE": 1, "UNKNOWN": 3, "VALID": 0, "INVALID": 1, "PROVED": 0, "REFUTED": 1,
    "THRESHOLD": 0, "LEAK SUSPECTED": 1, "NO LEAK FOUND": 0, "WIDEST GAP FOUND": 0,
}  # fmt: skip
# Runs each Python block that arrives on standard input in one namespace, as a notebook would.
SESSION = """
import ast, sys
names, answers, sys.stdout = {"__name__": "__main__"}, sys.stdout, sys.stderr
for line in sys.stdin:
    exec(compile(ast.literal_eval(line), "example", "exec"), names)
    print("done", file=answers, flush=True)
"""


def blocks(page):
    found = re.findall(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [(language, textwrap.dedent(body)) for _, language, body in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_console(body, folder):
    """A command must end as the page shows: with its headline, or with an error only if the page shows that error."""
    for line, shown in re.findall(r"^\$ opacert (.*)\n((?:(?!\$ ).*\n)*)", body.replace("\\\n", " "), re.MULTILINE):
        words, target = shlex.split(line, comments=True), None
        if words[-2:-1] == [">"]:
            *words, _, target = words
        done = opacert(words, folder)
        if target:
            (folder / target).write_text(done.stdout)
        first = shown.partition("\n")[0]
        headline = next((headline for headline in HEADLINES if first.startswith(headline)), None)
        if headline:
            assert done.stdout.startswith(headline) and done.returncode == HEADLINES[headline], (line, done)
        elif done.returncode not in (0, 1):
            assert done.returncode == 2 and first and first in done.stderr, (line, done)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run(page, tmp_path):
    shutil.copytree(CASES, tmp_path / "cases")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SESSION], cwd=tmp_path, **pipes) as session:
        for language, body in blocks(page):
            if language == "python":
                print(ascii(body), file=session.stdin, flush=True)
                assert session.stdout.readline() == "done\n", body
            elif language == "toml" and re.search(r"^\[states\]", body, re.MULTILINE):
                assert loads(body, folder=tmp_path).states
                if named := re.match(r"# (\w+\.toml)\n", body):
                    (tmp_path / named[1]).write_text(body)
            elif language == "console":
                run_console(body, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"]({page.relative_to(ROOT)}) |" not in PAGES[0].read_text()] == []


def test_the_runner_notices_an_example_that_has_gone_wrong(rooms):
    run_console("$ opacert verify two_rooms.toml opaque.json\nVALID\n", rooms)
    for body in ("$ opacert verify two_rooms.toml opaque.json\nINVALID\n", "$ opacert verify two_rooms.toml no.json\n"):
        with pytest.raises(AssertionError):
            run_console(body, rooms)


def test_every_command_option_and_public_name_is_described():
    import cli
    import opacert as package

    manual = "".join((ROOT / "docs" / "guide" / name).read_text() for name in ("commands.md", "nightly.md"))
    for name, command in cli.opacert.commands.items():
        assert f"opacert {name} " in manual
        assert [o for p in command.params for o in p.opts if o.startswith("--") and f"`{o}" not in manual] == []
    reference = (ROOT / "docs" / "guide" / "api.md").read_text()
    assert [name for name in package.__all__ if not re.search(rf"`{name}\b", reference)] == []


@pytest.mark.parametrize("page", [page for page in PAGES if page.parent.name == "guide"], ids=lambda page: page.name)
def test_the_guide_needs_no_term_of_the_proofs(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`|\]\(.*?\)", "", page.read_text(), flags=re.DOTALL)
    terms = set(re.findall(r"\b(crowd|piece|obligation|start map|invariant)s?\b", prose))
    assert terms <= (
        {"obligation"} if page.name == "audit.md" else set()
    )  # Its answers use the word, so it defines it.
