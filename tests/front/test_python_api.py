"""The Python functions, and the files that they read and write."""

import json
import math
import re
from fractions import Fraction

import pytest
from front.driving import CASES, ROOT

import opacert
from opacert import storage

MODEL = opacert.load(CASES / "two_rooms.toml")


def test_a_float_means_its_shortest_decimal_and_progress_is_told():
    seen = []
    result = opacert.check(MODEL, delta=0.05, seed=7, progress=seen.append)
    assert (result.verdict, result.delta, result.seed) == ("not_opaque", Fraction(1, 20), 7) and result.model is MODEL
    assert seen and all(interim.verdict == "unknown" for interim in seen)
    assert opacert.verify(MODEL, result.certificate, delta="1/25") is result.certificate
    with pytest.raises(opacert.Rejected, match="says nothing of"):
        opacert.verify(MODEL, result.certificate, delta=1)


def test_the_missing_certificate_of_an_unknown_is_neither_valid_nor_saved(tmp_path):
    with pytest.raises(opacert.Rejected):
        opacert.verify(MODEL, None)
    with pytest.raises(opacert.ModelError, match="none to save"):
        opacert.save_certificate(None, tmp_path / "c.json")


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"delta": math.nan}, "delta: expected a finite number"),
        ({"timeout": 0}, "timeout: expected a number above 0"),
        ({"seed": 1.5}, "seed: expected a whole number"),
        ({"claim": "leaky"}, "claim: expected one of opaque, not_opaque"),
        ({"claim": "opaque", "form": "run"}, "for proving a leak"),
        ({"degree": 0}, "degree: expected a whole number from 1"),
        ({"solver": "mosek"}, "solver: expected one of"),
        ({"witness": opacert.Run((Fraction(21), Fraction(21)))}, "not a secret run"),
        ({"witness": opacert.Run(["22", "warm"])}, "witness: expected a finite number"),
        ({"witness": opacert.Run([22, 22], [1, 1])}, "one for each step"),
        ({"witness": [22, 22]}, "expected a Run"),
        ({"model": {"delta": 1}}, "expected a Model"),
    ],
)
def test_bad_arguments(given, said):
    with pytest.raises(opacert.ModelError, match=said):
        opacert.certify(**{"model": MODEL} | given)


def test_a_witness_is_read_from_each_file_that_holds_one(rooms):
    witness = opacert.load_certificate(rooms / "leak.json").argument.witness
    (rooms / "witness.json").write_text(storage.witness_text(witness, MODEL))
    printed = opacert.as_json(opacert.Result(MODEL, Fraction(1), "unknown", "", witness=witness, gap=math.inf))
    (rooms / "printed.json").write_text(json.dumps(printed, allow_nan=False), encoding="utf-16")
    for name in ("leak", "witness", "printed"):
        assert storage.read_witness(rooms / f"{name}.json", MODEL)[0] == witness


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"format": 2}', "has format 2"),
        ('{"witness": {"start": {"a": 1, "b": 2}, "inputs": []}}', "expected values for T1, T2"),
        ('{"witness": {"start": [22, "warm"], "inputs": []}}', "expected a finite number"),
        ('{"witness": null}', "holds no witness, since 'witness' should hold a 'start' .* and is null"),
        (
            '{"witness": {"start": [22, 22], "inputs": [[1, 1], [1]]}}',
            "the inputs of step 1: expected values for v1, v2",
        ),
        ('{"witness": {"start": {"T1": "2', "cut short, and stops after 31 characters"),
        ('{"witness":\n {"start": [22; 22]}}', "not JSON at line 2, column 15"),
        ("", "the file is empty"),
        ("[" * 100_000, "holds no witness"),
    ],
    ids=range(9),
)
def test_a_bad_witness_file(tmp_path, text, said):
    (tmp_path / "w.json").write_text(text)
    with pytest.raises(opacert.ModelError, match=said):
        storage.read_witness(tmp_path / "w.json", MODEL)


def test_a_witness_may_be_built_from_lists_and_any_kind_of_number():
    result = opacert.certify(MODEL, delta=0.05, witness=opacert.Run(["22", 22.0], [[1, "1/1"]] * 3))
    assert result.verdict == "not_opaque" and result.witness.start == (22, 22) and result.warnings == ()


@pytest.mark.parametrize(
    ("output", "sets", "verdict", "said"),
    [
        ("x", 'secret = "x < 25"', "not_opaque", "covers every start"),
        ("x", 'secret = "x > 0.9"\ninput = "u > 2"', "opaque", "No input lies in U"),
        ("1", 'secret = "x > 0.9"', "opaque", "No output depends on a state"),
    ],
)
def test_a_verdict_that_a_slip_makes_trivial_comes_with_a_warning(output, sets, verdict, said):
    plant = '[states]\nx = [0, 1]\n[inputs]\nu = [0, 1]\n[dynamics]\nx = "(x + u)/2"\n'
    result = opacert.check(opacert.loads(f'{plant}[outputs]\ny = "{output}"\n[sets]\n{sets}'), delta=0.5)
    [warning] = opacert.as_json(result)["warnings"]
    assert result.verdict == verdict and said in warning and f"Warning: {warning}" in opacert.explain(result)


def test_the_attempts_are_told_only_on_request():
    result = opacert.Result(MODEL, Fraction(1), "unknown", "nothing worked", tried=("a barrier: it fell short",))
    assert "it fell short" in opacert.explain(result, verbose=True) and "it fell short" not in opacert.explain(result)


@pytest.mark.parametrize(
    ("name", "damage", "said"),
    [
        ("zonotopes_cells", (r'"(\w{40})\w', r'"\1'), r"at argument\.\S+, the packed numbers are not base64"),
        ("run", (r'"start":\["22"', '"start":[22'), r"at argument\.witness\.start\[0\], expected str, found int"),
        ("run", ('"terms"', '"trems"'), r"at proofs\..+, the key 'steps' is missing"),
        ("run", (r"(?s)(.{500}).*", r"\1"), "the file is cut short, and stops after 500 characters"),
    ],
)
def test_a_damaged_certificate_gives_the_place_and_the_cause(tmp_path, name, damage, said):
    text = (ROOT / f"tests/released/stored/b9bc978/form_{name}.json").read_text()
    (tmp_path / "c.json").write_text(re.sub(*damage, text, count=1))
    with pytest.raises(opacert.ModelError, match=f"c.json: not a certificate: {said}"):
        opacert.load_certificate(tmp_path / "c.json")


def test_an_option_that_the_form_ignores_is_a_warning():
    path = CASES / "plants" / "linear" / "bus_suspension.toml"
    result = opacert.certify(path, delta=0.003, form="matrices", degree=4, solver="scs")
    assert result.verdict == "opaque"
    assert [warning.partition(",")[0] for warning in result.warnings[:2]] == [
        "The degree had no effect",
        "The solver had no effect",
    ]
