"""The Python functions, and the files that they read and write."""

import json
import math
from fractions import Fraction

import pytest
from front.driving import CASES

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
    storage.save_witness(witness, MODEL, rooms / "witness.json")
    printed = opacert.as_json(opacert.Result(MODEL, Fraction(1), "unknown", "", witness=witness, gap=math.inf))
    (rooms / "printed.json").write_text(json.dumps(printed, allow_nan=False), encoding="utf-16")
    for name in ("leak", "witness", "printed"):
        assert storage.load_witness(rooms / f"{name}.json", MODEL) == witness


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"format": 2}', "has format 2"),
        ('{"witness": {"start": {"a": 1, "b": 2}, "inputs": []}}', "expected values for T1, T2"),
        ('{"witness": {"start": [22, "warm"], "inputs": []}}', "expected a finite number"),
        ('{"witness": null}', "holds no witness"),
        ("[" * 100_000, "holds no witness"),
    ],
    ids=range(5),
)
def test_a_bad_witness_file(tmp_path, text, said):
    (tmp_path / "w.json").write_text(text)
    with pytest.raises(opacert.ModelError, match=said):
        storage.load_witness(tmp_path / "w.json", MODEL)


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
