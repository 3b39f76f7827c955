"""Matrices inline and in files, continuous time, and models from Python objects."""

import io
import math
import struct
from fractions import Fraction

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import sympy

from opacity_model import ModelError, dumps, from_matrices, from_statespace, from_sympy, loads
from opacity_model.reading.matrices.matlab import read_mat

A, B, C = np.array([[0.5, -0.125], [0, 1]]), np.array([[0.1], [200]]), np.array([[1, -2]])
INLINE = {"A": "[[0.5, -0.125], [0, 1]]", "B": "[[0.1], [200]]", "C": "[[1, -2]]"}
SAME = {"states": {"x": (0, 1), "z": (0, 1)}, "inputs": {"u": (-1, 1)}, "secret": "x > 0.5"}


@pytest.fixture
def linear(read, tmp_path):
    def make(tables=None, **entries):
        body = "\n".join(f"{key} = {value}" for key, value in (INLINE | entries).items() if value)
        return read(folder=tmp_path, **{"dynamics": None, "outputs": None, "linear": body, **(tables or {})})

    return make


@pytest.fixture
def from_file(linear):
    return lambda name: linear(A=None, B=None, C=None, file=repr(name))


def test_matrices_give_the_formulas_that_one_would_write(linear, read):
    expected = read(dynamics='x = "0.5*x - 0.125*z + 0.1*u"\nz = "z + 200*u"', outputs='y = "x - 2*z"')
    assert linear() == linear(B="[0.1, 200]", C="[1, -2]", D="0") == linear(D="[[0.0]]") == expected


def test_entries_may_use_parameters_and_outputs_may_be_named(linear, values):
    model = linear(
        {"parameters": "a = 3"}, A='[["1 - a", "-1/3"], [-1, 0]]', C="[[1, 0], [0, 0]]", outputs='["p", "q"]'
    )
    assert values([*model.dynamics, model.outputs["p"], model.outputs["q"]], x=5, z=3, u=0) == [-11, -5, 5, 0]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"D": "[[0.5, 1]]"}, "D: expected 1 x 1"),
        ({"C": "[[1, 0, 1], [0, 1, 1]]"}, "expected 2 x 2 .* found 2 x 3. Is it transposed"),
        ({"A": "[[1, 0], [1]]"}, "differ in length"),
        ({"A": "[1, 0, 0, 1]"}, "expected 2 x 2"),
        ({"A": "[1 0; 0 1]"}, "Separate entries with commas"),
        ({"A": '[[1, "x"], [0, 1]]'}, "row 1, column 2: 'x' cannot be used"),
        ({"A": "[[1, false], [0, 1]]"}, "expected a number"),
        ({"A": '"absent.csv"'}, "no file 'absent.csv'"),
        ({"B": None}, "there is no B"),
        ({"C": None}, "sees nothing"),
        ({"outputs": '["p", "q"]'}, "expected 2 x 2"),
        ({"tables": {"dynamics": 'x = "x"'}}, "takes the place of"),
        ({"tables": {"outputs": 'y = "x"'}}, "gives the outputs already"),
        ({"tables": {"inputs": None}}, "expected 2 x 0"),
    ],
)
def test_a_faulty_table_is_refused(linear, entries, message):
    with pytest.raises(ModelError, match=message):
        linear(**entries)


def test_binary_files(linear, from_file, tmp_path):
    np.savez(tmp_path / "p.npz", A=A, B=B.astype(np.float32).ravel(), C=C, D=np.zeros((1, 1)), Ad=A)
    np.save(tmp_path / "a.npy", np.asfortranarray(A))
    scipy.io.savemat(tmp_path / "p.mat", {"A": scipy.sparse.csc_array(A), "B": B, "C": C, "note": "text"})
    assert from_file("p.npz") == from_file("p.mat") == linear()
    assert linear(A='"p.npz:Ad"', B='"p.mat"') == linear(A='"a.npy"') == linear()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("form", [np.float64, np.float32, np.int16, np.uint64, np.bool_, scipy.sparse.csc_array])
def test_a_mat_file_holds_what_scipy_wrote(form, compressed):
    matrix = form(np.array([[0, 0, 1.5, 7], [3, 0, 0, 2], [0, 0, 0.25, 0]]))
    stream = io.BytesIO()
    scipy.io.savemat(stream, {"before": np.ones(999), "matrix": matrix, "k": 2}, do_compression=compressed)
    contents = read_mat(stream.getvalue(), ["matrix", "k"])
    present, arrays = contents.present, contents.arrays
    assert present == ["before", "matrix", "k"] and arrays["k"].tolist() == [[2]]
    assert arrays["matrix"].tolist() == (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix).tolist()


def mat_file(*fields):
    """A .mat file with one variable, made of (type, bytes) fields."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + element(14, b"".join(element(*field) for field in fields))


def double_matrix(storage):
    return mat_file((6, struct.pack("<II", 6, 0)), (5, struct.pack("<ii", 2, 2)), (1, b"A"), (storage, b"\1\2\3\xc8"))


def test_doubles_that_matlab_stored_as_bytes():
    assert (read_mat(double_matrix(2), ["A"]).arrays["A"] * 2).tolist() == [[2, 6], [4, 400]]


def test_small_whole_numbers_do_not_wrap_around(linear, tmp_path, values):
    scipy.io.savemat(tmp_path / "p.mat", {"A": np.array([[0, 200], [0, 0]], np.uint8), "B": np.uint8([[0], [200]])})
    model = linear({"continuous": "dt = 2"}, A=None, B=None, file='"p.mat"')
    assert values(model.dynamics, x=0, z=0, u=1) == [80_000, 400]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_loaded(from_file, tmp_path):
    np.savez(tmp_path / "p.npz", A=np.array([Trap(tmp_path / "sprung")]), B=B, C=C)
    with pytest.raises(ModelError, match="never unpickled"):
        from_file("p.npz")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "damaged.*'-v7'"),
        (b"# Created by Octave\n" * 20, "another format.*'-v7'"),
        ({"sys": scipy.io.matlab.MatlabObject(np.array([(A,)], [("A", object)]), "ss")}, r"sys \(object\).*ssdata"),
        (mat_file((6, struct.pack("<II", 17, 0)), (1, b"sys"), (1, b"MCOS"), (1, b"ss")), r"sys \(object\).*ssdata"),
        (double_matrix(9999), "damaged"),
        (double_matrix(2)[:-6], "damaged"),
        ({"A": {"field": 1}}, "not a matrix"),
        ({"A": A * 1j, "B": B, "C": C}, "complex"),
        ({"A": A * np.nan, "B": B, "C": C}, "finite"),
    ],
)
def test_a_mat_file_that_cannot_be_used_says_why(from_file, tmp_path, content, message):
    path = tmp_path / "p.mat"
    path.write_bytes(content) if isinstance(content, bytes) else scipy.io.savemat(path, content)
    with pytest.raises(ModelError, match=message):
        from_file("p.mat")


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-0.125\n0,1",
        "\ufeff0,5;−0,125\r\n0;1\r\n;\r\n",
        "sep=;\n0,5;-1,25E-01;\n0;1;\n",
        "0,5\t-0,125\n0\t1\n",
        '"0,5","-0,125"\n"0","1"\n',
        "# saved by numpy\n 5.0e-01  -1.25e-01\n 0.0e+00  1.0e+00\n",
        "Plant 2,\n\n,x,z\nx, 1/2, -0.125\nz, 0, 1\n",
    ],
)
def test_csv_as_people_save_it(linear, tmp_path, text):
    (tmp_path / "A.csv").write_bytes(text.encode())
    assert linear(A='"A.csv"') == linear()


def test_a_lone_column_takes_its_decimal_commas_from_the_other_files(linear, tmp_path):
    (tmp_path / "A.csv").write_text("0,5;-0,125\n0;1\n")
    (tmp_path / "B.csv").write_text("0,1\n200\n")
    assert linear(A='"A.csv"', B='"B.csv"') == linear()
    with pytest.raises(ModelError, match="decimal commas"):
        linear(B='"B.csv"')


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("A", "0,5,-0,125\n0,1\n", "decimal commas"),
        ("A", "1.234;0,5\n0;1\n", "both points and commas"),
        ("A", '"1,234",0\n0,1\n', "decimals or thousands"),
        ("A", "z,x\n1,2\n3,4\n", "labelled z, x"),
        ("A", "z,1,2\nx,3,4\n", "labelled z, x"),
        ("A", "1,2\n,4\n", "line 2"),
        ("A", "", "no numbers"),
        ("C", "NaN,NaN\n1,0\n", "line 1"),
        ("C", "#REF!,#REF!\n1,0\n", "line 1"),
        ("C", "0,1\n1,0\n", "header of column numbers"),
    ],
)
def test_an_unclear_csv_is_refused(linear, tmp_path, key, text, message):
    (tmp_path / "M.csv").write_text(text)
    with pytest.raises(ModelError, match=message):
        linear(**{key: '"M.csv"'})


def test_zero_order_hold_agrees_with_scipy_and_owns_up_to_rounding(linear, values):
    model = linear({"continuous": "dt = 0.3"})
    expected = scipy.linalg.expm(0.3 * np.block([[A, B], [np.zeros((1, 3))]]))[:2] @ [2, 3, 5]
    assert values(model.dynamics, x=2, z=3, u=5) == pytest.approx(expected, rel=1e-13)
    assert "dt = 0.3" in model.sampling and "rounded" in model.sampling
    assert loads(dumps(model)) == model


def test_zero_order_hold_of_affine_formulas(read, values):
    model = read(dynamics='x = "-(x - 10)/4"\nz = "2*u"', continuous="dt = 2")
    assert values(model.dynamics, x=0, z=1, u=1) == [pytest.approx(10 * (1 - math.exp(-0.5)), rel=1e-15), 5]


def test_zero_order_hold_of_integrators_is_exact(read, values):
    model = read(dynamics='x = "z"\nz = "u"', continuous='dt = "1/3"\nmethod = "zoh"')
    assert values(model.dynamics, x=0, z=0, u=1) == [Fraction(1, 18), Fraction(1, 3)] and "exact" in model.sampling


@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_a_pendulum_steps_as_the_textbook_method_does(read, values, method):
    model = read(
        parameters="h = 0.2\nk1_x = 0.5",
        definitions='torque = "u - 9*sin(x)"',
        dynamics='x = "z"\nz = "torque - k1_x*z^2"',
        continuous=f'dt = "h"\nmethod = "{method}"',
    )

    def f(s):
        return np.array([s[1], 0.7 - 9 * np.sin(s[0]) - 0.5 * s[1] ** 2])

    s, h = np.array([0.4, 0.9]), 0.2
    k1 = f(s)
    k2 = f(s + h / 2 * k1)
    k3 = f(s + h / 2 * k2)
    slope = k1 if method == "euler" else (k1 + 2 * k2 + 2 * k3 + f(s + h * k3)) / 6
    assert values(model.dynamics, x=0.4, z=0.9, u=0.7) == pytest.approx(s + h * slope, rel=1e-13)
    assert loads(dumps(model)) == model


@pytest.mark.parametrize(
    ("rate", "table", "message"),
    [
        *((rate, "dt = 1", "needs linear") for rate in ("x*u", "x^2", "1/(x + 1)", "abs(x)")),
        *(("x", f"dt = 1\nsubsteps = {count}", "whole number") for count in (0, 2.5, 1e9)),
        ("x^2", 'dt = 1\nmethod = "rk4"\nsubsteps = 9999', "pass the limit"),
        ("1e9*x", "dt = 1", "too large"),
        ("x", "dt = 0", "above 0"),
        ("x", 'method = "euler"', "sampling time is missing"),
        ("x", 'dt = 1\nmethod = "RK4"', "Did you mean 'rk4'"),
    ],
)
def test_sampling_that_cannot_be_done_is_refused(read, rate, table, message):
    with pytest.raises(ModelError, match=message):
        read(dynamics=f'x = "{rate}"\nz = "z"', continuous=table)


def test_from_matrices(linear):
    assert from_matrices(A, B, C, **SAME) == from_matrices(sympy.Matrix(A), B.ravel(), [C[0]], **SAME) == linear()
    bare = from_matrices(A, None, np.eye(2), states=np.array([[0, 1], [-np.inf, 1]]), secret="x1 > 0", delta=0.1)
    assert (bare.state_names, list(bare.outputs), bare.delta) == (("x1", "x2"), ["y1", "y2"], Fraction(1, 10))
    with pytest.raises(ModelError, match="Did you mean 'initial'"):
        from_matrices(A, B, C, intial="z == 0", **SAME)


def test_from_statespace(linear):
    assert from_statespace(control.ss(A, B, C, 0, dt=True), **SAME).dynamics == linear().dynamics
    sampled = from_statespace(control.ss(A, B, C, 0), dt=0.3, **SAME)
    assert sampled.dynamics == linear({"continuous": "dt = 0.3"}).dynamics


def test_labels_become_names_and_ranges_follow_them():
    system = control.ss(A, B, C, 0, dt=0.1, states=["tank level", "x[1]"], inputs=["or"], outputs=["2nd"])
    ranges = {"x[1]": (2, 3), "tank_level": (0, 1)}
    model = from_statespace(system, states=ranges, inputs=[(0, 1)], secret="tank_level > 0")
    assert [(state.name, state.low) for state in model.states] == [("tank_level", 0), ("x_1", 2)]
    assert (model.input_names, list(model.outputs)) == (("_or",), ["_2nd"])


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        (control.ss(A, B, C, 0, dt=None), {}, "dt is None"),
        (control.ss(A, B, C, 0), {}, "continuous time"),
        (control.ss(A, B, C, 0), {"dt": None}, "continuous time"),
        (control.ss(A, B, C, 0, dt=1), {"dt": 1}, "discrete time already"),
        (control.ss(A, B, C, 0, dt=1, states=["z", "w"]), {}, "each of the system's labels"),
        (control.tf([1], [1, 1]), {}, "expected a StateSpace"),
    ],
)
def test_a_system_that_cannot_be_used_says_why(system, settings, message):
    with pytest.raises(ModelError, match=message):
        from_statespace(system, **SAME, **settings)


x, z, u, a = sympy.symbols("x z u a")


def symbolic(step=x, secret=x > 0):
    return from_sympy(
        states={x: (sympy.Rational(1, 10), 1), z: (-sympy.oo, sympy.oo)},
        inputs={u: (1, 2)},
        parameters={a: 0.25},
        dynamics=[x, step],
        outputs=z,
        secret=secret,
    )


@pytest.mark.parametrize(
    "step",
    [
        -(x**2) - 0.1 * z + sympy.Rational(-2, 3) * u,
        z / (x * u) - 1 / (x + 1) ** 2 - (x - z) * (u - a),
        (-x) ** 3 + (x * u) ** sympy.Rational(3, 2) + x**-0.5 + 2**-x + (x**u) ** z,
        sympy.pi * sympy.sin(z) - sympy.E * sympy.Abs(z) + sympy.Max(x, z, 0) - sympy.exp(-x) / sympy.sqrt(u),
        sympy.Add(x, sympy.Mul(-1, z - u, evaluate=False), sympy.Pow(-2, 2, evaluate=False), evaluate=False),
    ],
    ids=range(5),
)
def test_from_sympy_has_the_value_that_sympy_gives(step, values):
    model = symbolic(step)
    expected = float(step.subs({x: 0.3, z: -0.7, u: 1.9, a: 0.25}))
    assert values(model.dynamics, x=0.3, z=-0.7, u=1.9)[1] == pytest.approx(expected, rel=1e-12)
    assert loads(dumps(model)) == model


def test_sympy_floats_and_relations():
    assert symbolic(0.1 * x) == symbolic("0.1*x")
    assert symbolic(secret=~((x > 0.5) & sympy.Eq(z, 0))) in (
        symbolic(secret="not (x > 0.5 and z == 0)"),
        symbolic(secret="not (z == 0 and x > 0.5)"),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"secret": x == 0}, "sympy.Eq"),
        ({"step": sympy.Symbol("x + z")}, "not a name"),
        ({"step": sympy.Symbol("w")}, "unknown name 'w'"),
        ({"step": sympy.erf(x)}, "cannot be used"),
        ({"step": sympy.Function("sin")(x)}, "cannot be used"),
        ({"step": sympy.I * x}, "cannot be used"),
    ],
)
def test_sympy_that_cannot_be_used_is_refused(change, message):
    with pytest.raises(ModelError, match=message):
        symbolic(**change)
