"""Reading, refusing and saving model files."""

import errno
import os
import pickle
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from opacity_model import (
    TEMPLATE,
    ModelError,
    Variable,
    dumps,
    exact,
    format_number,
    limits,
    load,
    load_candidate,
    loads,
    save,
    warnings,
    write_atomically,
)
from opacity_model.expressions import Const, Named, fold
from opacity_model.formulas.scope import Scope

CASES = Path(__file__).parents[2] / "cases"
MODELS = sorted([*CASES.glob("*.toml"), *CASES.glob("open/*.toml")])


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_every_case_survives_saving(path, tmp_path):
    model = load(path)
    save(model, tmp_path / "copy.toml")
    assert load(tmp_path / "copy.toml") == model


def test_awkward_names_and_numbers_survive_saving(read):
    model = read(
        'name = "<b>\\"a\\\\\\n\\u007f😀"\ndelta = "1/3"\nexpect = "not_opaque"',
        parameters=f'α = "-2/7"\nbig = {10**25 + 1}\nlong = 0.{"3" * 900}\nodd = "1e-400/7"\nmin = "α^2"',
        states='x = ["α", inf]\nz = [-inf, 1e300]',
        sets='secret = ["x != 1"]\ninitial = "not (x > 5 and z < 0) and (x > 0 or z > 0)"',
    )
    assert loads(dumps(model)) == model


def test_the_two_rooms_step_as_worked_out_on_paper(values):
    model = load(CASES / "two_rooms.toml")
    assert values(model.dynamics, T1=20, T2=10, v1=1, v2=0) == [Fraction("18.44"), Fraction("9.912")]
    assert (model.name, model.delta, model.states[0]) == ("two_rooms", 1, Variable("T1", 0, 50))


def test_dynamics_follow_the_order_of_the_states(read, values):
    assert values(read(dynamics='z = "2"\nx = 3').dynamics) == [3, 2]


def test_parameters_come_in_any_order_and_can_be_set(model_text, values):
    text = model_text('delta = "a/4"', parameters='b = "2*a"\na = 1', states='x = [0, "b"]\nz = [0, 1]')
    model = loads(text, overrides={"a": 0.3})
    assert (model.delta, model.states[0].high) == (Fraction(3, 40), Fraction(3, 5))
    with pytest.raises(ModelError, match="'A' is not in .parameters.. Did you mean 'a'"):
        loads(text, overrides={"A": 1})


def test_a_parameter_is_one_shared_node_whose_value_leaves_the_shape_alone(model_text):
    text = model_text(parameters="a = 2", dynamics='x = "a*x - a"\nz = "a"')
    shapes = set()
    for value in (0, 1, -1, "-1/3", 2.5):
        x, z = loads(text, overrides={"a": value}).dynamics
        assert z == Named("a", Const(exact(value))) and x.args[0].args[0] is z
        shapes.update(fold([x], lambda node, below: (getattr(node, "op", type(node)), *below)))
    assert len(shapes) == 1


def test_the_names_of_other_systems_are_ordinary_names(read, values):
    model = read(parameters="E = 1\nI = 2\nS = 3\nN = 4\ngamma = 5\nlambda = 6", outputs='y = "E+I+S+N+gamma+lambda"')
    assert values(model.outputs.values()) == [21]


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.1, "1/10"),
        (np.float32(0.1), "1/10"),
        (np.float64(1e-7), "1/10000000"),
        (np.uint8(200), "200"),
        (Decimal("1.50"), "3/2"),
        (" −1 / 3 ", "-1/3"),
        ("1e-3", "1/1000"),
        (Fraction(1, 3**1000), Fraction(1, 3**1000)),
    ],
)
def test_exact_numbers(value, expected):
    assert exact(value) == Fraction(expected) and type(exact(value).numerator) is int
    assert exact(format_number(exact(value))) == Fraction(expected)


@pytest.mark.parametrize("value", [True, None, 1j, "0,5", "1/0", "nan", float("inf"), Decimal("1e999999999"), "1e301"])
def test_what_is_not_a_number_is_refused(value):
    with pytest.raises(ModelError):
        exact(value)


def test_an_error_has_the_file_the_place_the_mend_and_carets(tmp_path):
    path = tmp_path / "rooms.toml"
    path.write_text((CASES / "two_rooms.toml").read_text().replace("2*alpha ", "2*alpah ", 1))
    with pytest.raises(ModelError) as caught:
        load(path)
    first, line, carets = str(caught.value).split("\n")
    assert first == f"{path}, [dynamics] T1: unknown name 'alpah'. Did you mean 'alpha'?"
    assert "".join(c for c, mark in zip(line, carets, strict=False) if mark == "^") == "alpah"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"top": "detla = 1"}, "unknown key 'detla'. Did you mean 'delta'"),
        ({"top": "format = 4\nnovelty = 1"}, "format 4, newer than format 3"),
        ({"top": "delta = -1"}, "at least 0"),
        ({"top": "delta = true"}, "delta: expected a number"),
        ({"top": "delta = nan"}, "finite"),
        ({"top": "delta = 0,5"}, "line 1: .*decimals with a point"),
        ({"top": "delta = 1/3"}, "in quotes"),
        ({"top": 'delta = "sqrt(2)"'}, "rational"),
        ({"top": "delta = 1\ndelta = 2"}, "given twice"),
        ({"top": 'expect = "not opaque"'}, "Did you mean 'not_opaque'"),
        ({"states": "x = [0,5, 1]"}, r"\[states\] x: .*decimal comma"),
        ({"states": "x = [1, 0]"}, r"reversed.*\[0, 1\]"),
        ({"states": "x = [inf, -inf]"}, "reversed"),
        ({"states": "x = (0, 1)"}, "A range is closed"),
        ({"states": "x = 1"}, "expected a range"),
        ({"states": 'x = [0, "u"]'}, "must be a constant"),
        ({"states": '"a b" = [0, 1]'}, "not a name"),
        ({"states": '"x\'" = [0, 1]'}, "not a name"),
        ({"states": "or = [0, 1]"}, "cannot be a name"),
        ({"states": None}, "no states"),
        ({"parameters": "x = 1"}, r"also in \[parameters\]"),
        ({"parameters": "\u00b5 = 1\n\u03bc = 2"}, "both read as"),
        ({"parameters": 'a = "b"\nb = "a"'}, "defined through itself"),
        ({"parameters": 'a = "x"'}, "must be a constant"),
        ({"dynamics": 'x = "x"'}, "no entry for 'z'"),
        ({"dynamics": 'x = "x"\nz = "z"\nX = "x"'}, "unknown key 'X'"),
        ({"sets": 'secret = "x > 0"\nstate = "x < u"'}, "'u' cannot be used here"),
        ({"definitions": 'd = "2*u"', "sets": 'secret = "x > 0"\nstate = "d > 0"'}, "'d' depends on 'u'"),
        ({"outputs": None}, "sees nothing"),
        ({"sets": 'secret = "x > 0"\ninitial = "u > 0"'}, "'u' cannot be used here"),
        ({"sets": 'secret = "x > 0"\ninput = "u < x"'}, "'x' cannot be used here"),
        ({"sets": 'secret = "x > 0"\nintial = "z == 0"'}, "Did you mean 'initial'"),
        ({"sets": 'secret = "x > 0"\ndelta = 1'}, "Move it above"),
        ({"sets": "secret = [0, 1]"}, "expected a condition"),
        ({"sets": None}, "no secret"),
    ],
)
def test_a_slip_is_named(read, change, message):
    with pytest.raises(ModelError, match=message):
        read(**change)


def chain(step, length):
    return 'd0 = "x"\n' + "".join(f'd{i + 1} = "{step.format(f"d{i}")}"\n' for i in range(length))


@pytest.mark.parametrize(
    "change",
    [
        {"outputs": 'y = "x^999999999"'},
        {"outputs": 'y = "(x^999)^999"'},
        {"outputs": 'y = "(1e-999*x)^999"'},
        {"outputs": 'y = "9^9^9^9"'},
        {"outputs": 'y = "((0.999^999)^999)^999"'},
        {"outputs": 'y = "1e999999999*x"'},
        {"top": "delta = 1e-999999999"},
        {"top": f"delta = {'9' * 100_000}"},
        {"top": f"delta = 0x{'f' * 100_000}"},
        {"outputs": f'y = "{"(" * 100_000}x{")" * 100_000}"'},
        {"outputs": f'y = "{"-" * 100_000}x"'},
        {"outputs": f'y = "x{"/z" * 100_000}"'},
        {"outputs": f'y = "x{"^1" * 100_000}"'},
        {"sets": f'secret = "{"not " * 100_000}x > 0"'},
        {"top": f"delta = {'[' * 100_000}{']' * 100_000}"},
        {"top": f"a{'.a' * 100_000} = 1"},
        {"dynamics": 'x = "(1 + x + z + u)^500"\nz = "z"'},
        {"definitions": chain("{}", 2_000)},
        {"definitions": chain("{0} + {0}", 60)},
        {"definitions": chain("{0}*{0}", 12)},
        {"top": "#" * (limits.MAX_FILE_BYTES + 1)},
    ],
    ids=lambda change: str(change)[:40],
)
def test_a_limit_gives_a_short_refusal(read, change):
    with pytest.raises(ModelError, match="limit") as caught:
        read(**change)
    assert len(str(caught.value)) < 500


def test_the_deepest_model_can_be_walked(read):
    links = (limits.MAX_DEPTH - 2) // 2
    nested = "1 + 2*abs(" * 45 + "x" + ")" * 45
    model = read(definitions=chain("sin({})", links), outputs=f'y = "d{links}"\nw = "{nested}"')
    assert pickle.loads(pickle.dumps(model)).name == loads(dumps(model)).name
    assert all(warnings(model))


def test_the_work_of_reading_a_ring_grows_linearly(model_text, monkeypatch):
    calls, size = [], Scope.size
    monkeypatch.setattr(Scope, "size", lambda scope, node: calls.append(1) or size(scope, node))
    counts = []
    for n in (100, 1000):
        ring = model_text(
            states="\n".join(f"x{i} = [0, 1]" for i in range(n)),
            definitions=f'mean = "({" + ".join(f"x{i}" for i in range(n))})/{n}"',
            dynamics="\n".join(f'x{i} = "0.5*x{i} + 0.1*x{(i + 1) % n}*u + 0.1*mean"' for i in range(n)),
            outputs='y = "x1"',
            sets='secret = "x0 > 0.5"',
        )
        calls.clear()
        assert len(loads(ring).states) == n
        counts.append(len(calls))
    assert counts[1] <= 10.5 * counts[0]


GREEK = TEMPLATE.replace("loss", "α").replace("room.", "room at 20 °C.")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    text = GREEK if encoding.startswith("utf") else GREEK.replace("α", "loss")
    (tmp_path / "model.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load(tmp_path / "model.toml") == loads(text)


def test_toml_as_pasted_from_a_paper(read):
    pasted = read("delta\u00a0= .5", parameters="\u00b5 = −1e−3\nk₁ = “μ − 1”", states="x = [−∞, Inf]\nz = [0., 1]")
    clean = read("delta = 0.5", parameters='"μ" = -0.001\nk1 = "μ - 1"', states="x = [-inf, inf]\nz = [0, 1]")
    assert pasted == clean


def test_mending_leaves_text_alone(read):
    assert read("name = 'α = −.5 “a” # Inf'  # it's \"").name == "α = −.5 “a” # Inf"


@pytest.mark.parametrize("name", ["missing.toml", ".", "picture.png"])
def test_an_unreadable_file_is_named(tmp_path, name):
    (tmp_path / "picture.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\0\0\0")
    with pytest.raises(ModelError, match="cannot be read|not a text file"):
        load(tmp_path / name)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "kept.toml"
    write_atomically(path, "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="kept.toml'"):
        write_atomically(path, b"new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_write_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    write_atomically(link, "δ")
    assert link.is_symlink() and target.read_bytes() == "δ".encode() and target.stat().st_mode & 0o777 == 0o600


def test_reading_loads_no_heavy_library():
    code = (
        "import sys, opacity_model as m; m.loads(m.TEMPLATE + '[continuous]\\ndt = 1');"
        "print(sorted({'numpy', 'scipy', 'sympy', 'control'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_candidate_tells_the_decoy_from_the_secret_run(values):
    model = load(CASES / "vehicle.toml")
    mended = load_candidate(CASES / "paper/vehicle_mended.toml", model)
    point = {"x1": 3, "x1'": 1, "x2": 0, "x2'": 1, "u": 5}
    found = values([mended.barrier, mended.policy["u"], *mended.start.values()], **point)
    assert found == [Fraction("3.9864"), Fraction("5.1"), 4, 0] and mended.level == 1
    assert load_candidate(CASES / "paper/vehicle_printed.toml", model).start is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("+ 0.0728", "+ u", "barrier: 'u' cannot be used"),
        ('"x1 + 1"', '"hat(x1)"', r"\[start\] x1: 'hat\(x1\)' cannot be used"),
        ("+ u", "+ hat(u)", "name of one state"),
        ("+ u", "+ hat(x1 + 1)", "name of one state"),
        ('x2 = "0"', "", "no entry for 'x2'"),
        ("level = 1", "", "no level"),
        ("level = 1", "level = 1\nformat = 2", "newer"),
        ("[policy]", "[polciy]", "Did you mean 'policy'"),
    ],
)
def test_a_faulty_candidate_is_refused(tmp_path, old, new, message):
    (tmp_path / "c.toml").write_text((CASES / "paper/vehicle_mended.toml").read_text().replace(old, new))
    with pytest.raises(ModelError, match=message):
        load_candidate(tmp_path / "c.toml", load(CASES / "vehicle.toml"))
