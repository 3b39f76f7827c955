"""The morning after a change gave a secret away: JUnit, Markdown, and the pages in headless Chromium."""

import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from front.driving import UNRULY, edit, linux_only, write_model
from nightly.asking import NO_SOLVER, nightly, rows

NAME = "<script>alert(1)</script>"
OUTPUTS = "--report report --junit junit.xml --markdown summary.md"
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --dump-dom"

pytestmark = linux_only


@pytest.fixture(scope="module")
def morning(first_night, tmp_path_factory):
    project = shutil.copytree(first_night[0], tmp_path_factory.mktemp("morning") / "project")
    edit(project / "models/rooms.toml", "delta = 1", "delta = 0.05")
    edit(project / "models/rooms.toml", "'rooms'", f"'{NAME}'")
    write_model(project / "models/wing/rooms.toml", "shrugs")
    (project / "models/a|b <i>\x01.toml").write_text("[states\n")
    return project, *nightly(project, OUTPUTS, UNRULY)


class Shown(HTMLParser):
    """The tags, links and text of a page once the browser has loaded it."""

    def __init__(self, page, profile):
        super().__init__()
        self.tags, self.links, self.text = set(), {}, ""
        self.target = None
        browser = shutil.which("chromium") or shutil.which("google-chrome")
        if not browser and not os.environ.get("CI"):
            pytest.skip("needs Chromium")
        words = [browser, *FLAGS.split(), f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        self.feed(subprocess.run([*words, page.as_uri()], capture_output=True, text=True, timeout=120).stdout)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.target = dict(attributes)["href"] if tag == "a" else None

    def handle_data(self, data):
        self.text += data
        if self.target:
            self.links.setdefault(data, self.target)


def test_lowering_delta_fails_the_run_and_the_report_names_the_change_and_shows_the_leak(morning, tmp_path):
    project, code, answer = morning
    assert code == 1 and answer["notes"] == []
    index = Shown(project / "report/index.html", tmp_path)
    assert "delta changed from 1 to 0.05" in index.text and "turned from opaque to not opaque" in index.text
    assert index.text.index("models/rooms.toml") < index.text.index("Unchanged") < index.text.index("leaky.toml")
    assert "opaque at delta = 1" in index.text.partition("History")[2]
    page = Shown(project / "report" / index.links["models/rooms.toml"], tmp_path)
    assert "Start at T1" in page.text and "img" in page.tags
    assert index.links["models/rooms.toml"] != index.links["models/wing/rooms.toml"]
    for shown in (index, page):
        assert NAME in shown.text and not shown.tags & {"script", "i"}


def test_junit(morning):
    [suite] = ElementTree.parse(morning[0] / "junit.xml").getroot()
    cases = {case.get("name"): case[0] for case in suite}
    assert {name: outcome.tag for name, outcome in cases.items()} == {
        f"models/rooms.toml: {NAME}": "failure",
        "models/wing/rooms.toml: shrugs": "error",
        "models/a|b <i>\\x01.toml": "error",
        "models/wing/leaky.toml: leaky": "system-out",
    }
    assert [suite.get(count) for count in ("tests", "failures", "errors")] == ["4", "1", "2"]
    unknown = cases["models/wing/rooms.toml: shrugs"]
    assert "seed 0, 0 earlier" in unknown.get("message") and "seed 0, 0 earlier" in unknown.text
    assert "delta changed from 1 to 0.05" in cases[f"models/rooms.toml: {NAME}"].text


def test_markdown(morning):
    text = (morning[0] / "summary.md").read_text()
    table = [line for line in text.splitlines() if line.startswith("|")]
    assert len(table) == 6 and {line.count("|") for line in table} == {5}
    assert all(line.startswith("    ") for line in text.splitlines() if "<i>" in line)
    assert table[2].startswith("| **fail** | models/rooms.toml |") and "delta changed from 1 to 0.05" in table[2]


def test_pages_are_not_drawn_again_while_nothing_changes(morning, tmp_path):
    project = shutil.copytree(morning[0], tmp_path / "project")
    (project / "models/wing/rooms.toml").unlink()
    code, answer = nightly(project, OUTPUTS, NO_SOLVER)
    assert (code, answer["notes"], rows(answer)["rooms"]["changes"]) == (1, [], [])
    assert (project / "report/index.html").read_text().count("-verdict.html") == 2
