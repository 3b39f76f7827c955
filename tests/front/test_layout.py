"""Which part may import which, and that the package installs."""

import ast
import os
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from front.driving import CASES, GIT, PACKAGES, ROOT

BELOW = {
    "opacert": {"falsify", "certify", "opacity_model"},
    "falsify": {"opacity_model"},
    "certify": {"opacity_model"},
    "opacity_model": set(),
}
TRUSTED = ("certify/checker", "opacity_model/trusted")
TYPES = {path.relative_to(ROOT) for path in (ROOT / "opacity_model").glob("[a-z]*.py")}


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


@pytest.mark.parametrize("folder", TRUSTED)
def test_the_trusted_folders_stand_alone_and_never_assert(folder):
    libraries = {*sys.stdlib_module_names, "flint", "numpy"}
    ours = [(path, module_of(name)) for path, name in imports(folder) if name.split(".")[0] not in libraries]
    strays = [(path, used) for path, used in ours if not (used in TYPES or str(used).startswith(TRUSTED))]
    assert ours and strays == []
    assert [path for path, node in nodes(folder) if isinstance(node, ast.Assert)] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_only_the_commands_print_or_exit(package):
    calls = [(path, ast.unparse(node.func)) for path, node in nodes(package) if isinstance(node, ast.Call)]
    found = [path for path, name in calls if name in ("print", "exit", "sys.exit", "SystemExit")]
    found += [path for path, name in imports(package) if name.split(".")[0] == "click"]
    assert [path for path in found if path.parent.name != "commands"] == []


def test_only_its_adapter_imports_highs():
    users = {str(path) for package in PACKAGES for path, name in imports(package) if name.startswith("highspy")}
    assert users == {"opacity_model/floating/highs.py"}


def module_of(name):
    """The file that an imported name comes from, if it is one of ours."""
    parts = name.split(".")
    for count in range(len(parts), 0, -1):
        for path in (Path(*parts[:count]).with_suffix(".py"), Path(*parts[:count], "__init__.py")):
            if parts[0] in PACKAGES and (ROOT / path).exists():
                return path
    return None


def test_no_imports_go_round_in_a_circle():
    """Imports inside functions count too, and so do those made only for types."""
    order = TopologicalSorter()
    for package in PACKAGES:
        for path, name in imports(package):
            if (source := module_of(name)) not in (None, path):
                order.add(path, source)
    assert Path("opacert/api.py") in list(order.static_order())


def test_no_folder_has_more_than_16_files_side_by_side():
    sizes = Counter(path.parent for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


def test_the_command_runs_from_a_checkout():
    done = subprocess.run([sys.executable, "cli.py", "check", "cases/vehicle.toml"], cwd=ROOT, capture_output=True)
    assert (done.returncode, done.stdout[:6]) == (0, b"OPAQUE")


def test_a_wheel_built_from_a_git_url_runs_outside_the_checkout(tmp_path):
    source, target, elsewhere = tmp_path / "source", tmp_path / "target", tmp_path / "elsewhere"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("cli.py", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "source"]):
        subprocess.run([*GIT, *words], cwd=source, check=True)
    pip, offline = [sys.executable, "-m", "pip", "-q"], ["--no-deps", "--no-index", "--disable-pip-version-check"]
    subprocess.run(
        [*pip, "wheel", *offline, "--no-build-isolation", f"git+{source.as_uri()}"], cwd=tmp_path, check=True
    )
    [wheel] = tmp_path.glob("opacert-*.whl")
    sources = {str(path.relative_to(source)) for package in PACKAGES for path in (source / package).rglob("*.*")}
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == {*sources, "cli.py"}
    subprocess.run([*pip, "install", *offline, "--target", target, wheel], check=True)

    shutil.copytree(CASES, elsewhere)
    isolated = {"cwd": elsewhere, "env": os.environ | {"PYTHONPATH": str(target)}, "capture_output": True, "text": True}
    origin = subprocess.run([sys.executable, "-c", "import cli; print(cli.__file__)"], **isolated)
    assert origin.stdout.startswith(str(target))
    # The user's own cli.py, early on the path, must not hide the command.
    (elsewhere / "cli.py").write_text("raise SystemError('the wrong file was imported')")
    isolated["env"]["PYTHONPATH"] = f"{elsewhere}{os.pathsep}{target}"
    for words, code, headline in (
        ("vehicle.toml", 0, "OPAQUE"),
        ("two_rooms.toml", 0, "OPAQUE"),
        ("two_rooms.toml --delta 0.05", 1, "NOT OPAQUE"),
    ):
        done = subprocess.run([target / "bin" / "opacert", "check", *words.split()], **isolated)
        assert (done.returncode, done.stderr) == (code, "") and done.stdout.startswith(headline)
