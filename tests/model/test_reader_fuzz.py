"""Whatever it is given, the reader raises `ModelError` or gives a model that can be shown and saved.

Set OPACERT_FUZZ_EXAMPLES for a longer run.
"""

import io
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from opacity_model import TEMPLATE, ModelError, describe, differences, dumps, load, loads, warnings
from opacity_model.functions import FUNCTIONS

fuzz = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("OPACERT_FUZZ_EXAMPLES", 150)),
    suppress_health_check=list(HealthCheck),
)
CASES = Path(__file__).parents[2] / "cases"
LINEAR = """[states]\nx = [0, 1]\nz = [0, 1]\n[inputs]\nu = [0, 1]\n[sets]\nsecret = "x > 0"
[linear]\nA = [[0, 1], [-1, 0]]\nB = [0, 1]\nC = [[1, 0]]\n"""
SEEDS = [
    TEMPLATE,
    LINEAR + 'D = 0\noutputs = ["y"]\n[continuous]\ndt = 0.5\nmethod = "zoh"\n',
    *((CASES / name).read_text() for name in ("disc.toml", "cascade_sqrt.toml", "open/anaesthesia.toml")),
    """format = 2\nopacity = "strong 3-step"\nhorizon = 9\npublic = ["w"]\n[parameters]\ng = [0.5, "pi"]\nh = "2*g"
[states]\nx = ["-pi", "pi"]\n[inputs]\nu = [0, 1]\nw = [0, 1]\n[dynamics]\nx = "if(x < 0 or u == 1, h*w, sign(x)*x^2)"
[outputs]\ny = "interp(x, [0, 1], [g, 2]) + u^1.4"\nv = "clip(x, 0, 1)"\n[precision]\ny = 0.5\nv = "1/3"
[sets]\nsecret = "u > 0.5"\ninput = "u + w <= 1.5"\n""",
]
SCRAPS = [*"()[]{}\"'\\,.=#^*/-+<>\n\0 09e²α−≤“", '"""', " and ", " not ", "inf", "nan", "sqrt(", "1e308", "[sets]"]
SCRAPS += ["if(", "interp(", " if ", " else ", "%", "pi", "(k-1)", "others"]
NUMBERS = ["0", "1", "-1", "0.5", "1e300", "1e-300", "1000", "1e-999"]
toml_values = st.recursive(
    st.sampled_from(
        [*NUMBERS, "inf", "-inf", "nan", "true", "1979-05-27", "07:32:00", '""', '"x"', '"rk4"', '"a.csv"']
    ),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]") | inner.map("{{x = {}}}".format)
    ),
    max_leaves=5,
)
SHAPES = ["{} + {}", "{} - {}", "{}*{}", "{}/({})", "({})^({})", "min({}, {})", "max({}, {})", "-{}"]
SHAPES += ["if({} < {}, x, 1/z)", "if(x == 1 or not z > 1, {}, {})", "clip({}, -1, {})", "interp({}, [0, 1], [{}, 1])"]
SHAPES += ["atan2({}, {})", "hypot({}, {})", "({})^1.4", "sign({0})*sqrt(abs({0}))*({1})", "pi*{}"]
SHAPES += [f"{name}({{}})" for name in ("sign", "asin", "acos", "sinh", "cosh", "log10")]
formulas = st.recursive(
    st.sampled_from(["x", "z", "x", "z", *NUMBERS]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(SHAPES + [f"{name}({{}})" for name in FUNCTIONS if name not in ("min", "max")]),
        inner,
        inner,
    ),
    max_leaves=5,
)


def survives(reading):
    try:
        model = reading()
    except ModelError as error:
        assert 0 < len(str(error)) < 2_000
        return
    copy = loads(dumps(model))
    assert copy == model and differences(model, copy) == []
    assert describe(model).startswith(model.name) and all(warnings(model))


@st.composite
def damaged(draw, original, scraps):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.randoms(use_true_random=False)).randrange(len(original) + 1)
        original = original[:start] + draw(scraps) + original[start + draw(st.integers(0, 4)) :]
    return original


@fuzz
@given(st.sampled_from(SEEDS).flatmap(lambda seed: damaged(seed, st.sampled_from(SCRAPS) | st.text(max_size=2))))
def test_damaged_text(text):
    survives(lambda: loads(text))


def test_the_seeds_are_models():
    assert all(loads(seed).states for seed in SEEDS)


@fuzz
@given(st.sampled_from(SEEDS), toml_values, st.data())
def test_any_value_under_any_key(seed, value, data):
    lines = [line for line in seed.splitlines() if line and not line.startswith("#")]
    index = data.draw(st.sampled_from(range(len(lines))))
    lines[index] = f"{lines[index].split('=')[0].strip('[]')} = {value}"
    survives(lambda: loads("\n".join(lines)))


@settings(fuzz, max_examples=fuzz.max_examples // 3)
@given(formulas, formulas, st.sampled_from(["<", "==", ">="]), st.sampled_from(["-1, 1", "1, inf", "-1e300, 1e-300"]))
def test_any_formula(read, step, side, op, ends):
    tables = {"states": f"x = [{ends}]\nz = [0, 2]", "dynamics": f'x = "{step}"\nz = "z"'}
    survives(lambda: read(**tables, sets=f'secret = "{side} {op} z"'))


def saved(write):
    stream = io.BytesIO()
    write(stream)
    data = stream.getvalue()
    return b"MATLAB 5.0".ljust(116) + data[116:] if data.startswith(b"MATLAB") else data  # Without the date.


FILES = {
    "model.toml": TEMPLATE.encode("utf-16"),
    "A.csv": b"x;z\n0,5;1\n-1;2e-1\n",
    "A.npz": saved(lambda stream: np.savez(stream, A=np.eye(2))),
    "A.npy": saved(lambda stream: np.save(stream, np.eye(2))),
    "sparse.mat": saved(lambda stream: scipy.io.savemat(stream, {"A": scipy.sparse.csc_array(np.eye(2))})),
    "packed.mat": saved(lambda stream: scipy.io.savemat(stream, {"A": np.eye(2)}, do_compression=True)),
    "A.mat": saved(lambda stream: scipy.io.savemat(stream, {"A": np.eye(2)})),
}


@pytest.mark.parametrize("name", FILES)
@settings(fuzz, max_examples=fuzz.max_examples // 3)
@given(data=st.data())
def test_damaged_files(tmp_path, name, data):
    (tmp_path / "model.toml").write_text(LINEAR.replace("[[0, 1], [-1, 0]]", repr(name)))
    (tmp_path / name).write_bytes(data.draw(damaged(FILES[name], st.binary(max_size=4))))
    survives(lambda: load(tmp_path / "model.toml"))
