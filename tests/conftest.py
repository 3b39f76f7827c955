"""Fixtures for the tests that use opacert as a user does."""

import compileall
import shutil

import pytest
from front.driving import CASES, PACKAGES, ROOT, opacert


def pytest_sessionstart():
    # Where PYTHONDONTWRITEBYTECODE is set, each of the many commands that the tests start would compile it all anew.
    for package in PACKAGES:
        compileall.compile_dir(ROOT / package, quiet=2)


@pytest.fixture(scope="session")
def proved(tmp_path_factory):
    """A folder with two_rooms.toml and its two certificates, and how the two checks that wrote them ended."""
    folder = tmp_path_factory.mktemp("proved")
    shutil.copy(CASES / "two_rooms.toml", folder)
    opaque = opacert("check two_rooms.toml --certificate opaque.json --json", folder)
    leak = opacert("check two_rooms.toml --delta 0.05 --certificate leak.json", folder)
    assert (opaque.returncode, leak.returncode) == (0, 1), opaque.stderr + leak.stderr
    return folder, opaque, leak


@pytest.fixture
def rooms(proved, tmp_path):
    """A copy of that folder, to change freely."""
    return shutil.copytree(proved[0], tmp_path / "rooms")
