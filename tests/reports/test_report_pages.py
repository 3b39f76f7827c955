"""Every kind of page as headless Chromium shows it, at the width of a phone."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from fractions import Fraction
from xml.etree import ElementTree

import pytest
from reports.answers import SCRIPT, case, oddly_named, proved, rooms_bracket, suspected, vehicle_audit

from opacert.presenting import forms
from opacert.reports import markup, page
from opacert.results import Bracket, Result

PHONE = 360
ODD_OUTPUT = "$θ$ <i>温度</i>"
# Each page is loaded in a frame, from which this script reads what a person would see.
PROBE = """<script>onload = () => {
  const seen = {};
  for (const frame of document.querySelectorAll("iframe")) {
    const page = frame.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
    const text = page.body.innerText;
    all("details").forEach((part) => (part.open = true));
    seen[frame.name] = {
      title: page.title, text, unfolded: page.body.innerText, width: page.documentElement.scrollWidth,
      tags: all("body *").map((node) => node.localName),
      addresses: all("[src], [href]").map((node) => node.getAttribute("src") ?? node.getAttribute("href")),
      images: all("img").map((image) => [image.naturalWidth, image.width, image.alt]),
      colour: frame.contentWindow.getComputedStyle(page.querySelector("p")).color,
    };
  }
  document.body.textContent = JSON.stringify(seen);
};</script>"""


def pages():
    rooms = case("two_rooms")
    tried = tuple(f"attempt {k} at <u>a proof</u>" for k in range(12))
    search = {"suspected": "opaque", "gap": 0.5, "unfinished": True}
    answers = {
        "leak": oddly_named(proved("two_rooms", "0.05"), ODD_OUTPUT),
        "descent": proved("biased_filter", "0.3", "stationary"),
        "opaque": proved("vehicle", "1"),
        "suspected": suspected(rooms, "0.05", [22, 22], [[k % 2, 1] for k in range(50)], gap=0.08, tried=tried),
        "unknown": Result(replace(rooms, name="long" * 60), Fraction(1), "unknown", "late", **search),
        "bracket": rooms_bracket(),
        "open": Bracket(rooms, Fraction(2)),
        "refuted": vehicle_audit("vehicle_printed"),
    }
    cell = f"<!DOCTYPE html><p>The notebook's own text</p>{answers['leak']._repr_html_()}"
    return {name: page(answer) for name, answer in answers.items()} | {"notebook": cell}


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    folder = tmp_path_factory.mktemp("pages")
    frames = [
        f'<iframe name="{name}" width="{PHONE}" srcdoc="{html.escape(text)}"></iframe>'
        for name, text in pages().items()
    ]
    (folder / "all.html").write_text(f'<meta charset="utf-8">{PROBE}{"".join(frames)}', encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --dump-dom" + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [browser, *flags.split(), f"--user-data-dir={folder / 'profile'}", (folder / "all.html").as_uri()]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", timeout=200, check=True)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout, re.DOTALL)[1]))


@pytest.mark.parametrize(
    ("name", "images", "said"),
    [
        ("leak", 3, ["NOT OPAQUE at delta = 0.05 (proved)", "falls out at step"]),
        ("descent", 2, ["NOT OPAQUE at delta = 0.3", "V falls by at least"]),
        ("opaque", 2, ["OPAQUE at delta = 1 (proved)", "Start map", "Policy"]),
        ("suspected", 3, ["UNKNOWN", "The suspected leak (not proved)", "attempt 11 at <u>a proof</u>"]),
        ("unknown", 0, ["UNKNOWN", "found a decoy for every secret run", "What might help"]),
        ("bracket", 6, ["between 0.05 and 1", "The lower end", "The upper end", "the bracket says: opaque"]),
        ("open", 1, ["at least 2", "the bracket says: not opaque"]),
        ("refuted", 0, ["REFUTED", "The point that breaks it", "x1"]),
        ("notebook", 3, ["NOT OPAQUE"]),
    ],
)
def test_each_page_says_its_answer_fits_a_phone_and_needs_no_network(seen, name, images, said):
    shown = seen[name]
    assert [words for words in said if words not in shown["text"]] == []
    assert len(shown["images"]) == images
    assert all(natural > 0 and width > 0.75 * PHONE and alt for natural, width, alt in shown["images"])
    assert shown["width"] <= PHONE
    assert all(address.startswith("data:") for address in shown["addresses"])


@pytest.mark.parametrize("name", ["leak", "notebook"])
def test_names_show_as_text(seen, name):
    shown = seen[name]
    assert SCRIPT in shown["text"] and ODD_OUTPUT in shown["text"] and "by <b>Euler</b>, dt = 0.1" in shown["text"]
    assert {"script", "i", "b"}.isdisjoint(shown["tags"])
    pictures = [base64.b64decode(address.partition(",")[2]) for address in shown["addresses"] if "svg" in address[:20]]
    assert any(ODD_OUTPUT in ElementTree.fromstring(svg).itertext() for svg in pictures)


def test_the_title_is_the_name(seen):
    assert seen["leak"]["title"].startswith(SCRIPT)


def test_the_maps_and_the_model_are_on_the_page(seen):
    result = proved("vehicle", "1")
    for _, lines in forms.sections(result.certificate.argument, result.model):
        assert "\n".join(lines) in seen["opaque"]["text"]
    assert "next x2 = x2 + dt*u" in seen["opaque"]["unfolded"]


def test_the_numbers_of_a_long_run_are_cut_short(seen):
    assert re.search(r"Step 39\s+v1 = v2 = 1\s+From step 40\s+10 more", seen["suspected"]["unfolded"])


def test_a_result_leaves_the_style_of_its_notebook_alone(seen):
    assert seen["notebook"]["colour"] == "rgb(0, 0, 0)" != seen["leak"]["colour"]


def test_escaping_covers_attributes_and_what_cannot_be_encoded():
    assert markup.escape('"<a>&\x1b\udcff') == "&quot;&lt;a&gt;&amp;\\x1b\\udcff"
