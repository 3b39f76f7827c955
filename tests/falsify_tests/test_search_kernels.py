"""The kernels against plain arithmetic, and their cache."""

import itertools
import math
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from falsify_tests.fixtures import case, model

import falsify
from falsify.plants.plant import TapePlant
from falsify.problem import distances, lengths
from falsify.secrets.sweep import Pairs, sweep
from opacity_model import dumps
from opacity_model.kernels import cache, interpreter, simplex

EVERY_FUNCTION = model(
    "a=[-1.5,1.5];b=[-inf,inf]",
    "a=sin(a*b)+cos(u)/(3+a)-tan(a/4)^3;b=atan(b)*tanh(a)+exp(-abs(u-a))-log(2+a)*sqrt(1+b^2)",
    "min(a,b,0.3);max(a,-b)",
    "a > 0",
    "u=[-1,1]",
    state="a^2 + b^2 < 4 or b > 3",
)
DOUBLING = "def kernel(values):\n    for i in range(len(values)):\n        values[i] *= 2"
LAYOUT = (("float64", 1),)


@pytest.fixture(scope="module")
def plant():
    return TapePlant(EVERY_FUNCTION, np.array([3.0, 1.0]))


def test_the_interpreter_computes_every_function(plant):
    rng = np.random.default_rng(0)
    (a, b), u = rng.uniform(-1, 1, (2, 300)), rng.uniform(-1, 1, 300)
    states, channels = plant.trace(np.array([a, b]), u[None, None])
    assert states[1, 0] == pytest.approx(np.sin(a * b) + np.cos(u) / (3 + a) - np.tan(a / 4) ** 3)
    assert states[1, 1] == pytest.approx(
        np.arctan(b) * np.tanh(a) + np.exp(-abs(u - a)) - np.log(2 + a) * np.hypot(1, b)
    )
    assert channels[0, :2] == pytest.approx(np.array([np.minimum(np.minimum(a, b), 0.3), np.maximum(a, -b)]))
    assert plant.observe(np.array([a, b]), u[None, None])[1] == pytest.approx(channels[:, 2:].max(axis=1))


def test_the_adjoint_agrees_with_differences(plant):
    rng = np.random.default_rng(1)
    starts, inputs, weights = rng.uniform(-1, 1, (2, 40)), rng.uniform(-1, 1, (4, 1, 40)), rng.normal(size=(5, 5, 40))
    along_start, along_inputs = rng.normal(size=starts.shape), rng.normal(size=inputs.shape)

    def total(by):
        return (plant.trace(starts + by * along_start, inputs + by * along_inputs)[1] * weights).sum(axis=(0, 1))

    in_start, in_inputs = plant.pull_back(plant.trace(starts, inputs)[0], inputs, weights)
    slope = (in_start * along_start).sum(axis=0) + (in_inputs * along_inputs).sum(axis=(0, 1))
    assert slope == pytest.approx((total(1e-7) - total(-1e-7)) / 2e-7, rel=1e-4, abs=1e-5)


def test_nan_and_overflow_end_a_run(plant):
    starts = np.array([[0, np.nan, 0, 0], [0, 0, np.nan, np.inf]])
    assert lengths(*plant.observe(starts, np.zeros((1, 1, 1)))).tolist() == [1, -1, -1, -1]


def test_the_pair_kernel_agrees_with_the_interpreter(plant):
    rng, lanes = np.random.default_rng(2), 1000
    secrets, decoys = rng.uniform(-1.3, 1.3, (2, 2, lanes))
    seeds = rng.integers(2**32, size=lanes, dtype=np.uint32) | 1
    pairs = Pairs(secrets, decoys, rng.uniform(-0.5, 0.5, (1, lanes)), np.full((1, lanes), 0.5), seeds)
    first, second = (plant.observe(starts, pairs.inputs(np.arange(lanes), 6)) for starts in (secrets, decoys))
    reach = np.minimum(lengths(*first), lengths(*second))
    expected = np.where(np.arange(7)[:, None] <= reach, distances(first[0], second[0]), 0).max(axis=0)
    assert reach.min() < reach.max() == 6
    assert sweep(plant, pairs, 6, threads=1) == pytest.approx(expected)
    assert (sweep(plant, pairs, 6, threads=1) == sweep(plant, pairs, 6, threads=3)).all()


@pytest.mark.parametrize("op", range(interpreter.FIRST_CALL))
def test_each_operation_of_the_interpreter_is_as_in_python(op):
    pairs = np.array([*itertools.product([0.0, 0.5, -2.0, math.inf, math.nan], repeat=2)]).T.copy()
    code, out, lanes = np.array([[op, 2, 0, 1]], np.uint32), np.empty((1, 1, 25)), 25
    none, registers = np.empty((0, 0, 1)), np.zeros((3, 16))
    kernel = cache.compiled(interpreter, interpreter.LAYOUT)
    kernel(code, code[0, :0], code[0, 1:2], registers, np.empty((0, lanes)), pairs[None], none, out, 0, 0, lanes)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out[0, 0], [interpreter.operate(op, x, y) for x, y in pairs.T], rtol=1e-15)


def test_an_array_of_another_kind_is_refused():
    with pytest.raises(TypeError, match="contiguous array of float64 with 2 axes"):
        cache.compiled(simplex, simplex.LAYOUT, "solve")(*[np.zeros(3)] * 6)


def test_a_kernel_that_can_raise_is_refused():
    with pytest.raises(RuntimeError, match="neither allocate nor raise"):
        cache.compiled("def kernel(values):\n    assert values[0]", LAYOUT)


SEARCH = """
import sys, falsify, opacity_model
print(falsify.search(opacity_model.loads(sys.argv[1]), 1, rounds=int(sys.argv[2])))
assert not {"numba", "scipy", "sympy", "cvxpy"} & sys.modules.keys()
"""


def searched(system, folder, rounds, **settings):
    """What a new process finds, and the kernels that are then stored."""
    environment = os.environ | {"OPACERT_CACHE": str(folder), **settings}
    found = subprocess.check_output([sys.executable, "-c", SEARCH, dumps(system), str(rounds)], env=environment)
    return found, {file.name: (file.read_bytes(), file.stat().st_ino) for file in (folder / "kernels").iterdir()}


@pytest.fixture(scope="module")
def first_search(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    return folder, *searched(case("two_rooms"), folder, 3)


def test_a_parameter_compiles_nothing(first_search):
    folder, _, stored = first_search
    assert len(stored) == 3
    assert searched(case("two_rooms", alpha="0.04", Te=0), folder, 3)[1] == stored


def test_neither_numbas_settings_nor_a_warm_cache_change_a_kernel_or_a_result(first_search, tmp_path, monkeypatch):
    folder, found, stored = first_search
    settings = {"NUMBA_LOOP_VECTORIZE": "0", "NUMBA_BOUNDSCHECK": "1", "NUMBA_CPU_NAME": "generic"}
    (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1")
    monkeypatch.chdir(tmp_path)
    found_so, stored_so = searched(case("two_rooms"), tmp_path, 3, NUMBA_DISABLE_JIT="1", **settings)
    assert stored.keys() == stored_so.keys() and all(stored[name][0] == stored_so[name][0] for name in stored)
    assert found == found_so == searched(case("two_rooms"), folder, 3)[0]


def test_a_result_is_unpickled_without_numpy():
    script = "import pickle, sys; assert pickle.load(sys.stdin.buffer).witness and 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(falsify.search(case("cascade"))), check=True)


@pytest.fixture
def doubled(monkeypatch, tmp_path):
    """Runs a small kernel as a new process would."""
    monkeypatch.setenv("OPACERT_CACHE", str(tmp_path / "cache"))

    def run():
        cache.compiled.cache_clear()
        values = np.arange(3.0)
        cache.compiled(DOUBLING, LAYOUT)(values)
        return values.tolist()

    return run


@pytest.mark.parametrize(
    "damage", [lambda old: b"", lambda old: old[:200], lambda old: old[:-99] + bytes(b ^ 1 for b in old[-99:])]
)
def test_a_damaged_kernel_is_replaced(doubled, tmp_path, damage):
    doubled()
    (file,) = (tmp_path / "cache" / "kernels").iterdir()
    file.write_bytes(damaged := damage(file.read_bytes()))
    assert doubled() == [0, 2, 4]
    mended = file.stat().st_ino
    assert file.read_bytes() != damaged
    assert doubled() == [0, 2, 4]
    assert file.stat().st_ino == mended


def test_a_cache_that_cannot_be_written_is_done_without(doubled, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert doubled() == [0, 2, 4]


def test_another_users_kernel_is_not_run(doubled, tmp_path, monkeypatch):
    doubled()
    monkeypatch.setattr(sys, "executable", "false")
    assert doubled() == [0, 2, 4]
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(RuntimeError, match="did not compile"):
        doubled()


def test_another_llvm_has_another_kernel(doubled, tmp_path, monkeypatch):
    doubled()
    monkeypatch.setattr("llvmlite.__version__", "0.1")
    doubled()
    assert len(list((tmp_path / "cache" / "kernels").iterdir())) == 2


def test_the_cache_folder_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.delenv("OPACERT_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder() == tmp_path / "opacert"
    monkeypatch.setenv("OPACERT_CACHE", str(tmp_path / "chosen"))
    assert cache.cache_folder() == tmp_path / "chosen"
