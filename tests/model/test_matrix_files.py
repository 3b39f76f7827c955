"""Matrix files as MATLAB, Octave, SciPy, pandas and R write them, and what else such a file may say."""

import struct
from fractions import Fraction

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from model.matrix_samples import FILES, A, hdf5, mat, saved
from model.test_linear_models import mat_file
from model.test_reader_fuzz import damaged, fuzz, survives

from opacity_model import ModelError
from opacity_model.reading.matrices import hdf5 as hdf5_reader
from opacity_model.reading.matrices.matlab import read_mat
from opacity_model.reading.matrices.tables import read_market

B, C = np.array([[0.0], [1]]), np.array([[1.0, 0]])
INLINE = {"A": A.tolist(), "B": [0, 1], "C": [1, 0]}


@pytest.fixture
def linear(read, tmp_path):
    """The model with these entries in [linear], after writing `files` beside it."""

    def make(files=None, tables=None, **entries):
        for name, content in (files or {}).items():
            (tmp_path / name.partition(":")[0]).write_bytes(content)
        body = "\n".join(f"{k} = {v!r}" for k, v in (({} if "file" in entries else INLINE) | entries).items())
        return read(folder=tmp_path, **{"dynamics": None, "outputs": None, "linear": body, **(tables or {})})

    return make


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_file_gives_the_same_matrix(linear, name):
    model = linear({name: FILES[name]}, A=name)
    assert model == linear() and model.notes == ()


@pytest.mark.parametrize("name", FILES)
@settings(fuzz, max_examples=fuzz.max_examples // 10)
@given(data=st.data())
def test_damaged_files(linear, name, data):
    content = data.draw(
        damaged(FILES[name], st.binary(max_size=4) | st.sampled_from([b"9999", b"-", b"\n", b"\xff" * 4]))
    )
    survives(lambda: linear({name: content}, A=name))


@settings(fuzz, max_examples=fuzz.max_examples // 50)
@given(st.randoms(use_true_random=False))
def test_a_damaged_version_7_3_file(linear, monkeypatch, random):
    """Bytes are changed in place, since a file of another length is refused at its first look."""
    monkeypatch.setattr(hdf5_reader, "_SECONDS", 5)
    content = bytearray(hdf5({"sys": {"A": scipy.sparse.csc_array(A), "B": B, "C": C}}))
    for place in random.sample([i for i in range(512, len(content)) if content[i]], 3):
        content[place] = random.randrange(256)
    survives(lambda: linear({"m.mat": content}, file="m.mat:sys"))


def test_one_file_may_hold_a_struct_or_small_letters(linear):
    files = {"one.mat": mat({"sys": {"A": A, "B": B, "C": C}, "k": 1}), "small.mat": mat({"a": A, "b": B, "c": C})}
    files["two.mat"] = mat({"old": {"A": 2 * A, "B": B, "C": C}, "new": {"A": A, "B": B, "C": C}})
    assert all(linear(files, file=name) == linear() for name in ("one.mat", "small.mat", "two.mat:new"))
    with pytest.raises(ModelError, match=r'old \(struct\), new \(struct\).*"two.mat:old.A"'):
        linear(file="two.mat")


@pytest.mark.parametrize(
    ("kind", "storage", "entries"), [(5, 9, b"\1\1"), (5, 2, b"\1\1"), (9, 9, np.ones(2).tobytes())]
)
def test_a_sparse_logical_matrix_as_matlab_scipy_and_octave_write_it(kind, storage, entries):
    head = (6, struct.pack("<II", 0x200 | kind, 2)), (5, struct.pack("<ii", 2, 2)), (1, b"A")
    data = mat_file(*head, (5, struct.pack("<2i", 1, 0)), (5, struct.pack("<3i", 0, 1, 2)), (storage, entries))
    assert read_mat(data, ["A"]).arrays["A"].tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("sign", [1, -1])
def test_matrix_market_s_symmetries(tmp_path, layout, sign):
    lower = np.tril(np.arange(1.0, 10).reshape(3, 3))
    scipy.io.mmwrite(tmp_path / "m.mtx", layout(lower + sign * lower.T), symmetry="skew-" * (sign < 0) + "symmetric")
    assert read_market(tmp_path / "m.mtx") == (lower + sign * lower.T).tolist()


MARKET = b"%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.mtx", MARKET + b"2 2 2\n1 1 1\n", "Is the file whole"),
        ("m.mtx", MARKET + b"2 2 1\n0 1 1\n", "counted from 1"),
        ("m.mtx", MARKET + b"99999 99999 0\n", "limit of 4,000,000"),
        ("m.mtx", MARKET.replace(b"real", b"complex") + b"2 2 0\n", "real numbers"),
        ("m.npz", saved(lambda s: scipy.sparse.save_npz(s, scipy.sparse.coo_array((9999, 9999)))), "limit of 4,000"),
        (
            "m.npz",
            saved(lambda s: np.savez(s, format="csr", shape=[2, 2], data=[1], indices=[7], indptr=[0, 1, 1])),
            "damaged",
        ),
        ("m.npz", saved(lambda s: np.savez(s, format="csr", shape=[2, 2], data=np.array([None]))), "never unpickled"),
        ("m.mat", mat({"A": scipy.sparse.coo_array((9999, 9999))}, format="4"), "limit of 4,000,000"),
        ("m.mat", b"# Created by Octave\n# name: s\n# type: scalar struct\n# name: A\n# type: scalar\n1\n", "struct"),
        ("m.csv", b",0,1\n1,0.0,1.0\n0,0.5,-0.125\n", "rows are labelled 1, 0"),
        ("m.csv", b",0\n0,0.5\n1,0.0\n", "found 2 x 1"),
        ("m.xlsx", b"", r"ends in \.csv"),
    ],
    ids=range(12),
)
def test_a_file_that_cannot_be_used_says_why(linear, name, content, message):
    with pytest.raises(ModelError, match=message):
        linear({name: content}, A=name)


def test_a_version_7_3_file_is_read_in_a_process_of_its_own(linear):
    content = hdf5({"A": scipy.sparse.csc_array(A), "B": B, "C": C})
    assert linear({"m.mat": content}, file="m.mat") == linear()
    with pytest.raises(ModelError, match="damaged"):
        linear({"m.mat": content[:1500]}, file="m.mat")


def test_a_version_7_3_file_keeps_to_itself_and_to_the_limits(tmp_path):
    def dataset(**how):
        def make(group, name):
            group.create_dataset(name, **how).attrs["MATLAB_class"] = np.bytes_("double")

        return make

    np.ones(4).tofile(tmp_path / "elsewhere")
    variables = {
        "sys": {"A": A},
        "linked": lambda group, name: group.__setitem__(name, h5py.ExternalLink("other.h5", "A")),
        "outside": dataset(shape=(2, 2), dtype="f8", external=[(str(tmp_path / "elsewhere"), 0, 32)]),
        "huge": dataset(shape=(9999, 9999), dtype="f8", chunks=True),
        "complex": dataset(data=np.zeros((2, 2), [("real", "f8"), ("imag", "f8")])),
    }
    contents = hdf5_reader.read_here(hdf5(variables), ["sys.A", "linked", "outside", "huge", "complex"])
    assert {name: array.tolist() for name, array in contents.arrays.items()} == {"sys.A": A.tolist()}
    assert [word in contents.faults[name] for name, word in (("outside", "another file"), ("huge", "limit"))] == [1, 1]
    assert contents.faults["complex"] == "complex is complex."


def test_without_h5py_the_extra_is_named(linear, monkeypatch):
    monkeypatch.setattr(hdf5_reader.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ModelError, match=r"opacert\[hdf5\]"):
        linear({"m.mat": hdf5({"A": A})}, A="m.mat")


@pytest.mark.parametrize(
    ("text", "rows", "note"),
    [(b"1,2\n1.0,0.0\n", 2, "may be a header"), (b"0,1\n1.0,0.0\n", 1, "passed over"), (b",0,1\n0,1.0,0.0\n", 1, None)],
)
def test_a_first_row_that_may_be_a_header(linear, text, rows, note):
    model = linear({"C.csv": text}, C="C.csv")
    assert len(model.outputs) == rows and [note in found for found in model.notes] == [True] * bool(note)
    assert linear(C="C.csv", outputs=["p", "q"][:rows]).notes == ()


E = np.array([[2.0, 1], [0, 4]])


@pytest.mark.parametrize(
    "entries", [{"file": "d.mat"}, {"file": "d.npz"}, {"A": "d.mat", "B": "d.mat"}, {"A": "d.mat:Ad", "B": "d.mat"}]
)
def test_the_e_beside_a_is_never_dropped(linear, entries):
    variables = {"E": E, "A": E @ A, "B": E @ B, "C": C, "Ad": E @ A, "Ed": E}
    model = linear({"d.mat": mat(variables), "d.npz": saved(lambda s: np.savez(s, **variables))}, **entries)
    assert model == linear() and "descriptor" in model.notes[0]
    confirmed, declined = linear(E="d.mat", **entries), linear(E=1, **entries)
    assert confirmed == model != declined and confirmed.notes == declined.notes == ()


@pytest.mark.parametrize(("other", "noted"), [(np.ones((2, 1)), 1), ("text", 1), (np.eye(2), 0), (np.zeros((0, 0)), 0)])
def test_an_e_that_is_no_descriptor_s_changes_nothing(linear, other, noted):
    model = linear({"d.mat": mat({"E": other, "A": A, "B": B, "C": C})}, file="d.mat")
    assert model == linear() and len(model.notes) == noted


@pytest.mark.parametrize("singular", [[[1, 0], [0, 0]], [[0.1, 0.3], [1 / 3, 1]]])
def test_a_singular_e_is_refused(linear, singular):
    with pytest.raises(ModelError, match="E is singular"):
        linear({"d.mat": mat({"E": singular, "A": A, "B": B, "C": C})}, file="d.mat")


def test_e_is_divided_out_exactly_whatever_its_units_and_before_sampling(linear, values):
    assert values(linear(E=[[3e20, 0], [1e-9, 1e-9]]).dynamics, x=1, z=0, u=0)[0] == Fraction(1, 6 * 10**20)
    hold = {"continuous": "dt = 0.5"}
    assert linear(None, hold, E=E.tolist(), A=(E @ A).tolist(), B=(E @ B).tolist()) == linear(None, hold)


def test_a_large_e_is_divided_out_in_decimals_and_says_so(linear, values):
    mass, step = np.random.default_rng(0).normal(size=(2, 24, 24))
    names = [f"x{i}" for i in range(24)]
    tables = {"states": "\n".join(f"{x} = [0, 1]" for x in names), "inputs": None, "sets": 'secret = "x0 > 0"'}
    model = linear({"d.mat": mat({"E": mass, "A": step, "C": step[:1]})}, tables, file="d.mat", E="d.mat")
    assert values(model.dynamics, **dict.fromkeys(names, 1)) == pytest.approx(np.linalg.solve(mass, step).sum(axis=1))
    assert "in decimals" in model.notes[0]


@pytest.mark.parametrize(
    ("time", "table", "note"),
    [
        (0, None, "in continuous time"),
        (0.1, "dt = 0.2", "a discrete step"),
        (-1, "dt = 0.2", "a discrete step"),
        (0.1, None, None),
        (0, "dt = 0.2", None),
        (0.2, "dt = 0.2", None),
        ("soon", None, None),
    ],
)
def test_a_sampling_time_in_the_file_only_warns(linear, time, table, note):
    model = linear({"t.mat": mat({"A": A, "B": B, "C": C, "Ts": time})}, {"continuous": table}, file="t.mat")
    assert model == linear(None, {"continuous": table})
    assert [note in found for found in model.notes] == [True] * bool(note)


def test_a_feedthrough_is_read_with_the_file_and_never_left_out_in_silence(linear):
    files = {"d.mat": mat({"A": A, "B": B, "C": C, "D": 2})}
    assert linear(files, file="d.mat") == linear(D=[[2]]) != linear()
    assert linear(C="d.mat") == linear() and "d.mat:D is not zero" in linear(C="d.mat").notes[0]


def test_others_stands_for_the_states_that_are_not_named(linear, read):
    matrices = {"A": np.eye(4).tolist(), "B": np.ones((4, 2)).tolist(), "C": [1, 0, 0, 0]}
    sets = 'initial = ["abs(x3) <= 1", "others == 0"]\nsecret = "x3 > 0"'
    short = {"states": "p = [0, 1]\nx3 = [-2, 2]\nothers = [-inf, inf]", "inputs": "others = [0, 1]", "sets": sets}
    long = {
        "states": "p = [0, 1]\nx2 = [-inf, inf]\nx3 = [-2, 2]\nx4 = [-inf, inf]",
        "inputs": "u1 = [0, 1]\nu2 = [0, 1]",
        "sets": sets.replace('"others == 0"', '"p == 0", "x2 == 0", "x4 == 0"'),
    }
    assert linear(None, short, **matrices) == linear(None, long, **matrices)
    assert read(states="others = [0, 1]") == read()
    tables = {"states": "others = [0, 1]", "sets": 'secret = "x2 > 0"'}
    assert linear(None, tables | {"inputs": "others = [0, 1]"}).input_names == ("u1",)
    for name in ("pandas.csv", "r.csv", "savetxt.txt", "csr.npz", "array.mtx"):
        assert linear({name: FILES[name]}, tables, A=name).state_names == ("x1", "x2")


def test_others_stays_a_name_where_it_makes_sense_as_one(linear, read):
    tables = {"states": "x = [0, 1]\nothers = [0, 2]", "sets": 'secret = "others > 1"'}
    assert linear(None, tables).state_names == read(dynamics='x = "x"\nothers = "u"', **tables).state_names
    assert linear(None, tables).state_names == ("x", "others")


@pytest.mark.parametrize("suffix", ["mat", "npy", "txt", "csv"])
@pytest.mark.parametrize("shape", [(-1,), (1, -1), (-1, 1)])
@pytest.mark.parametrize("b", [[0.5, 0.25], [0.5]], ids=["two states", "two inputs"])
def test_a_vector_is_read_alike_however_it_lies(linear, suffix, shape, b):
    def content(key, vector):
        array = np.reshape(vector, shape)
        if suffix in ("txt", "csv"):
            return saved(lambda stream: np.savetxt(stream, array, delimiter=" " if suffix == "txt" else ","))
        return mat({key: array}) if suffix == "mat" else saved(lambda stream: np.save(stream, array))

    size, vector = len(b), [0.5, 0.25]
    tables = {"states": "others = [0, 1]", "inputs": "others = [0, 1]", "sets": 'secret = "x1 > 0"'}
    rows, columns = [vector], [[entry] for entry in vector]
    expected = linear(
        None, tables, A=np.eye(size).tolist(), B=columns if size == 2 else rows, C=rows if size == 2 else columns
    )
    files = {f"{key}.{suffix}": content(key, vector) for key in "BC"}
    assert linear(files, tables, A=np.eye(size).tolist(), B=f"B.{suffix}", C=f"C.{suffix}") == expected
    assert (len(expected.inputs), len(expected.outputs)) == (3 - size, 3 - size)


@pytest.mark.parametrize(("key", "content"), [("B", b"z,x\n1.0,0.0\n"), ("C", b"z,0.0\nx,1.0\n")])
def test_a_turned_vector_s_labels_must_be_in_order(linear, key, content):
    with pytest.raises(ModelError, match="labelled z, x, but the model has x, z"):
        linear({"m.csv": content}, **{key: "m.csv"})


def test_a_mat_file_s_version_is_the_one_in_its_version_field(linear):
    new, old = hdf5({"A": A}).replace(b"MATLAB 7.3", b"MATLAB 7.0"), mat({"A": A}).replace(b"MATLAB 5.0", b"MATLAB 7.3")
    assert linear({"new.mat": new}, A="new.mat") == linear({"old.mat": old}, A="old.mat") == linear()


def test_matrix_market_s_unsigned_and_repeated_entries(tmp_path):
    path, head = tmp_path / "m.mtx", "%%MatrixMarket matrix coordinate unsigned-integer symmetric\n2 2 4\n"
    path.write_text(head + "2 1 3\n2 1 4\n1 1 1\n1 1 1\n")
    assert read_market(path) == [[2, 7], [7, 0]]
    path.write_text(head + "2 1 0\n1 2 4\n1 1 1\n2 2 1\n")
    with pytest.raises(ModelError, match="line 4: its mirror image"):
        read_market(path)


@pytest.mark.parametrize("states", ["others = [0, 1]", "x1 = [0, 1]\nx2 = [0, 1]"])
@pytest.mark.parametrize("footer", [b"Exported by hand", b"Exported on 3 May", b"2 rows", b"Total,0.5,0.875", b"7"])
def test_a_footer_is_refused_with_its_file_and_line(linear, states, footer):
    tables = {"states": states, "sets": 'secret = "x1 > 0"'}
    with pytest.raises(ModelError, match=r"A\.csv: line 3"):
        linear({"A.csv": b"0.5,-0.125\n0,1\n" + footer}, tables, A="A.csv")


def test_a_row_of_totals_is_no_output_in_silence(linear):
    files = {"C.csv": b"p,1.0,0.0\nq,0.0,1.0\nTotal,1.0,1.0\n"}
    assert "C.csv: line 3 may be a total" in linear(files, C="C.csv").notes[0]
    assert linear(C="C.csv", outputs=["p", "q", "Total"]).notes == ()
