"""Which part may import which, and that the package installs."""

import ast
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from front.driving import CASES, GIT, PACKAGES, ROOT

BELOW = {
    "cli": {"opacert", "opacity_model"},
    "opacert": {"falsify", "certify", "opacity_model"},
    "falsify": {"opacity_model"},
    "certify": {"opacity_model"},
    "opacity_model": set(),
}


def nodes(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path.relative_to(ROOT), node


def imports(folder):
    for path, node in nodes(folder):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_down(package):
    barred = set(PACKAGES) - BELOW[package] - {package}
    assert [(path, name) for path, name in imports(package) if name.split(".")[0] in barred] == []


def test_the_checker_stands_alone_and_never_asserts():
    allowed = {*sys.stdlib_module_names, "flint", "opacity_model"}
    outside = [entry for entry in imports("certify/checker") if not entry[1].startswith("certify.checker.")]
    assert outside and [(path, name) for path, name in outside if name.split(".")[0] not in allowed] == []
    assert [path for path, node in nodes("certify/checker") if isinstance(node, ast.Assert)] == []


@pytest.mark.parametrize("package", PACKAGES[1:])
def test_only_the_command_line_prints_or_exits(package):
    calls = [(path, ast.unparse(node.func)) for path, node in nodes(package) if isinstance(node, ast.Call)]
    assert [call for call in calls if call[1] in ("print", "exit", "sys.exit", "SystemExit")] == []
    assert [path for path, name in imports(package) if name.split(".")[0] == "click"] == []


def test_a_wheel_built_from_a_git_url_runs_outside_the_checkout(tmp_path):
    source, target, elsewhere = tmp_path / "source", tmp_path / "target", tmp_path / "elsewhere"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "source"]):
        subprocess.run([*GIT, *words], cwd=source, check=True)
    pip, offline = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-index", "--disable-pip-version-check"]
    subprocess.run(
        [*pip, "wheel", *offline, "--no-build-isolation", f"git+{source.as_uri()}"], cwd=tmp_path, check=True
    )
    [wheel] = tmp_path.glob("opacert-*.whl")
    sources = {str(path.relative_to(source)) for package in PACKAGES for path in (source / package).rglob("*.*")}
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == sources
    subprocess.run([*pip, "install", *offline, "--target", target, wheel], check=True)

    shutil.copytree(CASES, elsewhere)
    isolated = {"cwd": elsewhere, "env": os.environ | {"PYTHONPATH": str(target)}, "capture_output": True, "text": True}
    origin = subprocess.run([sys.executable, "-c", "import cli; print(cli.__file__)"], **isolated)
    assert origin.stdout.startswith(str(target))
    for words, code, headline in (
        ("vehicle.toml", 0, "OPAQUE"),
        ("two_rooms.toml", 0, "OPAQUE"),
        ("two_rooms.toml --delta 0.05", 1, "NOT OPAQUE"),
    ):
        done = subprocess.run([target / "bin" / "opacert", "check", *words.split()], **isolated)
        assert (done.returncode, done.stderr) == (code, "") and done.stdout.startswith(headline)
