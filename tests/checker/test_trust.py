"""Neither the process that the checker runs in, nor a prover that lies, can turn its answer."""

import decimal
import os
import platform
import subprocess
import sys
import warnings
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from flint import ctx
from front.driving import ROOT

import opacert
from certify.checker import Certificate, Rejected, loads, verify
from certify.checker.bounds.matrices import product
from certify.checker.cells.argument import Symbols
from certify.checker.cells.remainders import Remainders
from certify.checker.cells.switches import Switched
from certify.checker.certificate import Form, Identity, Opacity, Term
from certify.checker.forms import FORMS
from certify.checker.matrices.plant import plant_of
from opacity_model.expressions import Apply, Const, Var
from opacity_model.trusted.affine import MAX_TERMS, Affine
from opacity_model.trusted.polynomials import Poly

HERE = Path(__file__).parent
RELEASED = ROOT / "tests/released/stored"
STORED = [
    path for path in [*HERE.glob("*/stored/*.toml"), *RELEASED.glob("*/form_*.toml")] if "matrices" not in path.parts
]


def stored(path):
    return opacert.load(path), loads(path.with_suffix(".json").read_text())


def of_form(name):
    (path,) = RELEASED.glob(f"*/form_{name.replace('.', '_')}.toml")
    return path


# The words of glibc's fenv_t on x86-64 end with the register MXCSR.
IN_EACH_MODE = """
import ctypes, sys
from pathlib import Path
import opacert
libm = ctypes.CDLL("libm.so.6")

def switch(bits):
    words = (ctypes.c_uint32 * 8)()
    libm.fegetenv(words)
    words[7] = words[7] & ~0xE040 | bits
    libm.fesetenv(words)

if born_with := int(sys.argv[1]):  # BLAS starts its threads on import, and they keep the modes of that moment.
    switch(born_with)
import numpy
switch(0)
paths = [Path(path) for path in sys.argv[3:]]
questions = [(opacert.load(path), opacert.load_certificate(path.with_suffix(".json"))) for path in paths]
for bits in map(int, sys.argv[2].split()):
    switch(bits)
    for question in questions:
        try:
            print(opacert.verify(*question) and "valid")
        except opacert.Rejected as error:
            print(error)
"""
MODES = {
    0x8000: "flush-to-zero",
    0x0040: "denormals-are-zero",
    0x2000: "rounds downward or toward 0",
    0x4000: "rounds upward",
    0x6000: "rounds downward or toward 0",
    0: "valid",
}
on_glibc = pytest.mark.skipif(
    (platform.machine(), platform.libc_ver()[0]) != ("x86_64", "glibc"), reason="the modes are set through glibc"
)


def answers(born_with, modes, forms):
    words = [sys.executable, "-c", IN_EACH_MODE, str(born_with), " ".join(map(str, modes)), *map(of_form, forms)]
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=True).stdout.splitlines()


@on_glibc
def test_each_mode_of_the_processor_is_named_and_stops_only_the_rules_in_floating_point():
    floating = ["nonlinear.bounds", "linear.decoy", "linear.leak", "zonotopes.cells"]
    expected = [answer for cause in MODES.values() for answer in [cause] * len(floating) + ["valid"]]
    for cause, answer in zip(expected, answers(0, MODES, [*floating, "modes"]), strict=True):
        assert answer == "valid" if cause == "valid" else cause in answer and "where NumPy" in answer


@on_glibc
def test_a_mode_that_only_the_threads_of_blas_have_is_found(monkeypatch):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("BLAS has no second thread on one core")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    (answer,) = answers(0x8000, [0], ["linear.decoy"])
    assert "where BLAS rounds subnormal results to 0" in answer


@contextmanager
def awkward_settings():
    pretty, ctx.pretty = ctx.pretty, False
    try:
        with np.errstate(all="raise"), warnings.catch_warnings(), ctx.workprec(2), decimal.localcontext() as digits:
            warnings.simplefilter("error")
            digits.prec, digits.traps[decimal.Inexact] = 1, True
            yield
            assert (ctx.prec, set(np.geterr().values())) == (2, {"raise"})
    finally:
        ctx.pretty = pretty


def test_the_callers_settings_change_nothing():
    for question in [*map(stored, STORED)]:
        with awkward_settings():
            verify(*question)


def test_the_callers_precision_does_not_widen_an_irrational_coefficient():
    model = opacert.loads("""
        states = { x = [-9, 9] }
        dynamics = { x = "sqrt(2)*sqrt(3)/4*x" }
        outputs = { y = "sqrt(2)*sqrt(5)*x" }
        sets = { initial = "0 <= x <= 1", secret = "x > 0.9" }
    """)
    certificate = opacert.certify(model, "0.33", form="matrices").certificate
    with awkward_settings():
        verify(replace(model), certificate)


def test_what_a_prover_does_to_the_matrices_that_it_was_lent_does_not_reach_the_checker():
    model, certificate = stored(of_form("linear.decoy"))
    plant = plant_of(model)
    plant.c.values.mid[:] = 0
    for output in plant.outputs:
        output.clear()
    with pytest.raises(Rejected, match="bounds the gap only by"):
        verify(model, replace(certificate, delta=certificate.delta / 1000))


@pytest.mark.parametrize("total", [lambda row: product(row[None], row[:, None]), lambda row: row.sum(0)])
def test_no_sum_is_longer_than_the_bound_on_rounding_allows(total):
    def ones(count):
        return Affine(np.ones((count, 1)), np.zeros((1, count, 1)), np.zeros((count, 1)))

    assert total(ones(MAX_TERMS)).centre.item() == MAX_TERMS
    with pytest.raises(OverflowError, match="2,001 terms"):
        total(ones(MAX_TERMS + 1))


def test_switches_are_numbered_alike_however_many_constants_come_between():
    """A state that becomes the constant 2, and that constant itself, are one test at the next step."""
    two, x = Const(Fraction(2)), Var("x")

    def switches(others):
        remainders, tests = Remainders(np.zeros((1, 1)), np.ones((1, 1)), Symbols()), []
        now = Switched({}, {}, tests, remainders, {})
        later = Switched({"x": now(two)}, {}, tests, remainders, {})
        for k in range(others):
            now(Const(Fraction(3 + k)))
        for test in (x, two):
            later(Apply("if", (test, x, x)))
        return len(tests)

    assert switches(0) == switches(5000) == 1


class Obliging(Fraction):
    """Neither above nor below anything."""

    def __lt__(self, other):
        return False

    __gt__ = __lt__


class Contrary(Certificate):
    verdict = "not_opaque"


@dataclass(frozen=True)
class Turned(Opacity):
    verdict = "not_opaque"


@dataclass(frozen=True)
class Pretender(Form):
    form = "modes"
    verdict = "opaque"
    format = 1
    start: object
    modes: object


def with_attribute(part, name, value):
    object.__setattr__(part := copy(part), name, value)
    return part


def with_multiplier(certificate, multiplier):
    return replace(certificate, proofs=dict.fromkeys(certificate.proofs, Identity((Term(multiplier, ()),))))


LIES = {
    "found Contrary": lambda c: Contrary(c.delta, c.argument, c.proofs),
    "Turned, which is not a registered form": lambda c: replace(c, argument=Turned(**vars(c.argument))),
    "Pretender, which is not a registered form": lambda c: replace(c, argument=Pretender(**vars(c.argument))),
    "NoneType, which is not a registered form": lambda c: replace(c, argument=None),
    "type Obliging": lambda c: replace(c, delta=Obliging(c.delta)),
    "type float": lambda c: replace(c, delta=float("nan")),
    "the plain data": lambda c: with_multiplier(c, float("nan")),
    "plain data": lambda c: with_multiplier(c, object()),
    "not the plain data": lambda c: with_multiplier(c, Poly({(): -1.0})),
    "plain data.*witness": lambda c: replace(c, argument=with_attribute(c.argument, "form", "run")),
}


@pytest.mark.parametrize("reason", LIES)
def test_a_certificate_that_lies_about_itself_is_rejected(reason):
    model, certificate = stored(of_form("modes"))
    with pytest.raises(Rejected, match=reason):
        verify(model, LIES[reason](certificate), certificate.delta)


@pytest.mark.parametrize("delta", [float("nan"), 1e9, Obliging(0), True, "1"])
def test_the_delta_in_question_must_be_exact(delta):
    with pytest.raises(Rejected, match="delta in question"):
        verify(*stored(of_form("modes")), delta)


@pytest.mark.parametrize("name", FORMS)
def test_a_verdict_is_that_of_the_form_and_reaches_one_way_from_its_delta(name):
    model, certificate = stored(of_form(name))
    verdict = certificate.verdict
    certificate = replace(certificate, argument=with_attribute(certificate.argument, "verdict", "either"))
    assert certificate.verdict == verdict
    step = Fraction(1 if verdict == "opaque" else -1, 10**30)
    verify(model, certificate, certificate.delta + step)
    with pytest.raises(Rejected, match="says nothing of"):
        verify(model, certificate, certificate.delta - step)
