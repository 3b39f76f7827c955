"""Whatever a user writes changes the model, or is refused: each key, each argument and each field of a file.

A new key or argument fails here until it has a row.
"""

import inspect
import typing
from dataclasses import replace

import control
import numpy as np
import pytest
from model.matrix_samples import A, hdf5, mat, saved

import opacity_model
from opacity_model import ModelError, describe, dumps, load, load_candidate, loads
from opacity_model.reading.documents import KEYS

B, C = np.array([[0.0], [1]]), np.array([[1.0, 0]])
MATRICES = {"A": A, "B": B, "C": C}
FORMULAS = {
    "parameters.a": "0.5",
    "states.x": "[0, 1]",
    "states.z": "[0, 1]",
    "inputs.u": "[-1, 1]",
    "definitions.d": "'a*x'",
    "dynamics.x": "'d'",
    "dynamics.z": "'z + u'",
    "outputs.y": "'x'",
    "sets.secret": "'x > 0.5'",
}
SAMPLED = FORMULAS | {"continuous.dt": "0.5", "continuous.method": "'euler'"}
LINEAR = {key: value for key, value in FORMULAS.items() if not key.startswith(("dynamics", "outputs"))}
LINEAR["linear.file"] = "'plant.mat'"
CANDIDATE = {"barrier": "'(x - hat(x))^2'", "level": "1", "policy.u": "'u'", "start.x": "'x'", "start.z": "'z'"}

# The key, the rest of the file, and two values that must give different models. A value of `None` leaves the key out.
FILE_ROWS = [
    ("name", FORMULAS, "'p'", "'q'"),
    ("delta", FORMULAS, "1", "2"),
    ("expect", FORMULAS, "'opaque'", "'not_opaque'"),
    ("sampled", FORMULAS, None, "'sampled with dt = 0.5 by one Euler step'"),
    ("opacity", FORMULAS, "'2-step'", "'strong 2-step'"),
    ("horizon", FORMULAS, None, "0"),
    ("public", FORMULAS, "['u']", "['z']"),
    ("public", FORMULAS | {"parameters.a": "[0, 1]"}, None, "['a']"),
    ("parameters.a", FORMULAS, "0.5", "0.25"),
    ("parameters.a", FORMULAS, "[0, 1]", "[0, 2]"),
    ("states.x", FORMULAS, "[0, 1]", "[0, 2]"),
    ("inputs.u", FORMULAS, "[0, 1]", "[0, 2]"),
    ("definitions.d", FORMULAS, "'x'", "'z'"),
    ("dynamics.x", FORMULAS, "'x'", "'z'"),
    ("outputs.y", FORMULAS, "'x'", "'z'"),
    ("precision.y", FORMULAS, "1", "2"),
    *((f"sets.{key}", FORMULAS, "'z > 0.1'", "'z > 0.2'") for key in ("secret", "initial", "state")),
    ("sets.input", FORMULAS, "'u > 0.1'", "'u > 0.2'"),
    ("every.y", FORMULAS, "2", "3"),
    ("every.y", FORMULAS | {"precision.y": "2"}, None, "1"),
    ("time", FORMULAS, "'t'", "'k'"),
    ("time", SAMPLED, None, "'t'"),
    ("digital.d", SAMPLED | {"definitions.d": None}, "'a*x'", "'a*z'"),
    ("digital.z", SAMPLED | {"dynamics.z": None}, "'x'", "'u'"),
    ("dynamics.x", FORMULAS, "'delay(u, 2, 0)'", "'delay(u, 3, 0)'"),
    ("dynamics.x", FORMULAS, "'delay(u, 2, 0)'", "'delay(u, 2, 1)'"),
    *(
        row
        for place in ("states.z", "inputs.u", "parameters.a")
        for row in (
            (f"{place}.range", FORMULAS | {place: None}, "[0, 1]", "[0, 2]"),
            (f"{place}.whole", FORMULAS | {place: None, f"{place}.range": "[0, 1]"}, "false", "true"),
            (f"{place}.values", FORMULAS | {place: None}, "[0, 1]", "[0, '1/3', 1]"),
        )
    ),
    ("inputs.u.change", FORMULAS | {"inputs.u": None, "inputs.u.range": "[0, 1]"}, "0.5", "0.25"),
    ("continuous.dt", SAMPLED, "0.5", "0.25"),
    ("continuous.method", SAMPLED, "'zoh'", "'rk4'"),
    ("continuous.substeps", SAMPLED, "2", "3"),
    *((f"linear.{key}", LINEAR, None, "[[2, 0], [0, 2]]") for key in "AE"),
    *((f"linear.{key}", LINEAR, None, "[3, 4]") for key in "BC"),
    ("linear.D", LINEAR, None, "2"),
    ("linear.outputs", LINEAR, "['p']", "['q']"),
    ("linear.file", LINEAR, "'plant.mat'", "'other.mat'"),
    ("linear.file", LINEAR | {f"linear.{key}": "'plant.mat'" for key in "ABC"}, None, "'other.mat'"),
]
CANDIDATE_ROWS = [("barrier", "'x'"), ("level", "2"), ("policy.u", "'-u'"), ("start.x", "'z'")]
# What could have no effect, and the words of its refusal.
REFUSED_ROWS = [
    ("format", FORMULAS, "4", "newer than format"),
    ("sampled", FORMULAS, "'every 4 steps'", "has no effect"),
    ("sampled", SAMPLED, "'sampled with dt = 0.5 by one Euler step'", "sampled already"),
    (
        "public",
        FORMULAS | {"parameters.a": "'1/tau'", "parameters.tau": "[2, 9]"},
        "['a']",
        "'a' is a formula in 'tau'",
    ),
    ("public", FORMULAS, "['d']", "'d' is not an input"),
    ("public", FORMULAS, "['y']", "'y' is not an input"),
    ("continuous.method", FORMULAS, "'rk4'", "sampling time is missing"),
    ("dynamics.w", FORMULAS, "'x'", "unknown key 'w'"),
    ("every.w", FORMULAS, "2", "unknown key 'w'"),
    ("digital.w", FORMULAS, "'x'", "stands beside"),
    ("digital.z", SAMPLED, "'x'", "no derivative but 0"),
    ("digital.u", SAMPLED, "'x'", "also in"),
    ("time", FORMULAS, "'x'", "also in"),
    ("states.z", FORMULAS, "{ range = [0, 1], change = 1 }", "only an input"),
    ("parameters.a", FORMULAS, "{ range = [0, 1], change = 1 }", "only an input"),
    ("inputs.u", FORMULAS, "{ range = [0, 1], values = [0, 1] }", "either a range or values"),
    ("inputs.u", FORMULAS, "{ values = [0, 0.5], whole = true }", "is not whole"),
    ("inputs.u", FORMULAS, "{ range = [0, 1], stray = 1 }", "unknown key"),
    ("precision.w", FORMULAS, "1", "unknown key 'w'"),
    ("dynamics.x", LINEAR, "'x'", "takes the place of"),
    ("outputs.w", LINEAR, "'x'", "gives the outputs already"),
    ("linear.file", LINEAR | {f"linear.{key}": "'plant.mat'" for key in "ABC"}, "'plant.mat'", "nothing is taken"),
    ("linear.file", LINEAR | {f"linear.{key}": "'other.mat'" for key in "ABCD"}, "'absent.mat'", "no file"),
    ("linear.A", LINEAR, "'A.csv:Ad'", "Remove ':Ad'"),
    ("sets.initial", FORMULAS, "['z == 0', 'x > 0.2 and others == 0']", "stands for nothing"),
    *((f"{place}.stray", SAMPLED, "1", "unknown key") for place in ("sets", "continuous")),
    ("linear.stray", LINEAR, "1", "unknown key"),
    ("stray", FORMULAS, "1", "unknown key"),
]


def toml(entries):
    return "".join(f"{key} = {value}\n" for key, value in entries.items() if value is not None)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "plant.mat").write_bytes(mat(MATRICES))
    (tmp_path / "other.mat").write_bytes(mat(MATRICES | {"A": 2 * A, "D": 1}))
    (tmp_path / "A.csv").write_text("1,0\n0,1\n")
    (tmp_path / "m.toml").write_text(toml(FORMULAS))
    (tmp_path / "n.toml").write_text(toml(FORMULAS))
    return tmp_path


def test_every_key_has_a_row():
    paths = {row[0] for row in FILE_ROWS} | {"format"}  # It has no meaning but to be refused if it is too new.
    tested = {"top level": {path.partition(".")[0] for path in paths}}
    tested["candidate"] = {path.partition(".")[0] for path, _ in CANDIDATE_ROWS} | {"format"}
    tested["variable"] = {path.split(".")[2] for path in paths if path.count(".") == 2}
    for place in KEYS.keys() - tested.keys():
        tested[place] = {path.partition(".")[2] for path in paths if path.startswith(f"{place}.")}
    assert tested == {place: set(keys) for place, keys in KEYS.items()}


@pytest.mark.parametrize(("key", "rest", "one", "other"), FILE_ROWS, ids=[row[0] for row in FILE_ROWS])
def test_a_key_changes_the_model_and_is_saved(folder, key, rest, one, other):
    first, second = (loads(toml(rest | {key: value}), folder=folder) for value in (one, other))
    assert first != second and loads(dumps(second)) == second
    if key.startswith(
        ("parameters", "definitions", "continuous", "digital")
    ):  # A record of the value would not be enough.
        assert (first.dynamics, first.states) != (second.dynamics, second.states)


@pytest.mark.parametrize(("key", "rest", "value", "words"), REFUSED_ROWS, ids=[row[0] for row in REFUSED_ROWS])
def test_a_key_that_would_have_no_effect_is_refused(folder, key, rest, value, words):
    with pytest.raises(ModelError, match=words):
        loads(toml(rest | {key: value}), folder=folder)


@pytest.mark.parametrize(("key", "value"), CANDIDATE_ROWS)
def test_a_key_changes_a_candidate(tmp_path, key, value):
    (tmp_path / "one.toml").write_text(toml(CANDIDATE))
    (tmp_path / "other.toml").write_text(toml(CANDIDATE | {key: value}))
    model = loads(toml(FORMULAS))
    assert load_candidate(tmp_path / "one.toml", model) != load_candidate(tmp_path / "other.toml", model)


def test_a_public_formula_of_public_constants_is_known_in_any_case():
    entries = FORMULAS | {"parameters.a": "'1/tau'", "parameters.tau": "[2, 9]"}
    assert loads(toml(entries | {"public": "['a', 'tau']"})).public == ("tau",)


def test_a_saved_file_opens_whatever_it_says_of_sampling():
    model = loads(dumps(loads(toml(FORMULAS))).replace("expect =", 'sampled = "every 4 steps"\nexpect ='))
    assert model.sampling == "every 4 steps" and "has no effect" in model.notes[0]
    assert "continuous" not in describe(model)


@pytest.mark.parametrize("method", ["zoh", "euler", "rk4"])
@pytest.mark.parametrize("substeps", ["1", "400"])
def test_the_record_of_each_sampling_method_is_recognised(method, substeps):
    model = loads(toml(SAMPLED | {"continuous.method": repr(method), "continuous.substeps": substeps}))
    again = loads(dumps(model))
    assert again.notes == () and f"A continuous-time model, {model.sampling}" in describe(again)


@pytest.mark.parametrize(
    ("text", "overrides", "words"),
    [
        (toml(FORMULAS | {"parameters.b": "1"}), {"b": 2}, "never uses 'b'"),
        (toml(FORMULAS | {"parameters.b": "1", "definitions.e": "'b*x'"}), {"b": "[0, 1]"}, "never uses 'b'"),
        (toml(FORMULAS | {"parameters.a": "'2*b'", "parameters.b": "1"}), {"a": 1, "b": 2}, "never uses 'b'"),
        (dumps(loads(toml(SAMPLED | {"continuous.method": "'zoh'"}))), {"a": 2}, "never uses 'a'"),
        (toml(FORMULAS | {"parameters.b1": "1", "delta": "'b1'"}), {"b1": 2, "b₁": 3}, "given twice"),
    ],
    ids=["unused", "in an unused definition", "in a formula that is replaced", "sampled and saved", "twice"],
)
def test_an_override_that_would_have_no_effect_is_refused(text, overrides, words):
    with pytest.raises(ModelError, match=words):
        loads(text, overrides=overrides)


@pytest.mark.parametrize(
    "use",
    [
        {"delta": "'b'"},
        {"parameters.a": "'b/2'"},
        {"states.x": "[0, 'b']"},
        {"parameters.a": "[0, 'b']"},
        {"precision.y": "'b'"},
        {"every.y": "'b'"},
        {"inputs.u": "{ values = [0, 'b'] }"},
        {"inputs.u": "{ range = [0, 9], change = 'b' }"},
        {"dynamics.x": "'delay(x, b, 0)'"},
        {"dynamics.x": "'delay(x, 1, b)'"},
        {"dynamics.x": "'x^b'"},
        {"sets.initial": "'z < b'"},
        {"continuous.dt": "'b'"},
        SAMPLED | {"continuous.substeps": "'b'"},
    ],
)
def test_an_override_counts_wherever_its_parameter_is_used(use):
    text = toml(FORMULAS | {"parameters.b": "1"} | use)
    first, second = (replace(loads(text, overrides={"b": b}), parameters={}, sampling=None) for b in (2, 3))
    assert first != second


ASKED = {"states": {"x": (0, 1), "z": (0, 1)}, "inputs": {"u": (-1, 1)}, "secret": "x > a", "parameters": {"a": 0.5}}
ASKED |= {"dt": 0.5, "method": "euler"}
CALLS = {
    "from_sympy": ASKED | {"dynamics": ["x", "z + u"], "outputs": ["x"]},
    "from_matrices": ASKED | MATRICES,
    "from_statespace": ASKED | {"system": control.ss(A, B, C, 0)},
    "load": {"path": "m.toml"},
    "loads": {"text": toml(FORMULAS)},
    "with_question": {"model": loads(toml(FORMULAS))},
}
# For each argument, a value that must give another model than the call above does.
ARGUMENT_ROWS = {
    "states": {"x": (0, 2), "z": (0, 1)},
    "inputs": {"u": (0, 1)},
    "secret": "z > a",
    "initial": "z > 0",
    "state": "z > 0",
    "input": "u > 0",
    "parameters": {"a": 0.25},
    "delta": 0,
    "expect": "not_opaque",
    "name": "other",
    "dt": 0.25,
    "method": "rk4",
    "substeps": 2,
    "opacity": "current-state",
    "horizon": 0,
    "public": ["u"],
    "precision": 2,
    "every": 2,
    "time": "t",
    "digital": {"push": "-x"},
    "dynamics": ["z", "x + u"],
    "outputs": ["z"],
    "A": 2 * A,
    "B": 2 * B,
    "C": 2 * C,
    "D": 1,
    "E": A,
    "system": control.ss(A, B, C, 1),
    "path": "n.toml",
    "text": toml(FORMULAS | {"delta": "1"}),
    "overrides": {"a": 0},
    "model": loads(toml(SAMPLED)),
}


def arguments(function):
    """Its own, and those that it takes through `**settings`."""
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from typing.get_args(typing.get_type_hints(function)[name])[0].__annotations__
        elif name != "folder":  # Every test of a matrix file needs it.
            yield name


def test_every_builder_has_a_call():
    assert {name for name in opacity_model.__all__ if name.startswith("from_")} <= CALLS.keys()


@pytest.mark.parametrize("function", CALLS)
def test_each_argument_changes_the_model(function, folder, monkeypatch):
    monkeypatch.chdir(folder)
    build, call = getattr(opacity_model, function), CALLS[function]
    usual = build(**call)
    assert [name for name in arguments(build) if build(**call | {name: ARGUMENT_ROWS[name]}) == usual] == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"B": None, "inputs": (-1, 1)}, "there is no B"),
        ({"parameters": [0.5]}, "names with their values"),
        ({"dt": True}, "sampling time is missing"),
        ({"sampled": "often"}, "unknown key"),
    ],
)
def test_an_argument_that_would_have_no_effect_is_refused(change, words):
    with pytest.raises(ModelError, match=words):
        opacity_model.from_matrices(**CALLS["from_matrices"] | change)


def cell(*texts):
    return np.array(texts, dtype=object)


# What struct(sys) holds in MATLAB, for a system with nothing but its matrices.
PLAIN = MATRICES | {"D": 0, "E": np.zeros((0, 0)), "Ts": 0, "TimeUnit": "seconds", "Scaled": 0, "Name": "plant"}
PLAIN |= {"InputDelay": 0, "OutputDelay": 0, "InternalDelay": np.zeros((0, 1)), "Offsets": np.zeros((0, 0))}
PLAIN |= {"StateName": cell("x", "z"), "InputName": cell(""), "OutputName": cell(""), "StateUnit": cell("m", "m")}
WAYS = [
    {"linear.file": "'f.mat'"},
    {"linear.file": "'f.mat:sys'"},
    {"linear.file": None, "linear.A": "[[1, 0], [0, 1]]", "linear.B": "'f.mat:sys.B'", "linear.C": "[1, 0]"},
]


@pytest.fixture
def imported(tmp_path):
    def make(content, way=WAYS[0], name="f.mat"):
        (tmp_path / name).write_bytes(content)
        (tmp_path / "m.toml").write_text(toml(LINEAR | {"continuous.dt": "0.5"} | way))
        return load(tmp_path / "m.toml")

    return make


@pytest.mark.parametrize("way", WAYS)
def test_a_plain_system_s_fields_draw_no_word(imported, way):
    assert imported(mat({"sys": PLAIN, "InputDelay": 1}), way).notes == ()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("field", "value"),
    [
        *((name, [0, 2]) for name in ("InputDelay", "OutputDelay", "InternalDelay", "IODelay", "ioDelayMatrix")),
        *((name, -0.5) for name in ("StateOffset", "InputOffset", "OutputOffset", "input_delay")),
        ("InputDelay", "long"),
        ("Offsets", {"dx": [0, 0], "y": 1}),
        ("StateName", cell("z", "x")),
        ("StateName", ["Z", "X"]),
    ],
)
def test_a_field_that_changes_the_system_is_refused(imported, way, field, value):
    with pytest.raises(ModelError, match=f"f.mat:sys.{field}"):
        imported(mat({"sys": PLAIN | {field: value}}), way)


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("TimeUnit", "minutes", "dt is in that unit"),
        ("Ts", 0.5, "a discrete step"),
        ("Delay", {"Input": 1, "Output": 0}, "sys.Delay.Input is not zero"),
        ("dead_time", 2, "not zero"),
        ("NoiseVariance", 0.1, "not zero"),
    ],
)
def test_a_field_that_may_change_the_system_draws_a_warning(imported, field, value, words):
    [note] = imported(mat({"sys": PLAIN | {field: value}})).notes
    assert words in note


def test_fields_count_in_every_format(imported):
    octave = "".join(f"# name: {name}\n# type: scalar\n1\n" for name in ("D", "InputDelay")).encode()
    delayed = MATRICES | {"InputDelay": np.ones((1, 1))}
    for content in (mat(delayed), mat(delayed, format="4"), hdf5({"sys": delayed})):
        with pytest.raises(ModelError, match="InputDelay is not zero"):
            imported(content)
    with pytest.raises(ModelError, match="InputDelay is not zero"):
        imported(octave, {"linear.A": "[[1, 0], [0, 1]]", "linear.B": "[0, 1]", "linear.C": "[1, 0]"} | WAYS[0])
    with pytest.raises(ModelError, match="InputDelay is not zero"):
        imported(saved(lambda stream: np.savez(stream, **delayed)), {"linear.file": "'f.npz'"}, "f.npz")
    with pytest.raises(ModelError, match="states are labelled z, x"):
        imported(hdf5(MATRICES | {"TimeUnit": "seconds", "StateName": ["z", "x"]}))
    assert imported(hdf5(MATRICES | {"TimeUnit": "seconds", "StateName": ["x", "z"]})).notes == ()


def test_a_matrix_that_is_left_in_its_file_draws_a_warning(imported):
    content = mat(MATRICES | {"E": 2 * A, "Cd": C, "Dd": 3})
    way = WAYS[0] | {"linear.A": "[[1, 0], [0, 1]]", "linear.C": "'f.mat:Cd'"}
    assert {note.split()[0] for note in imported(content, way).notes} == {"f.mat:Dd", "f.mat:E"}
    assert imported(content, way | {"linear.D": "0", "linear.E": "1"}).notes == ()
