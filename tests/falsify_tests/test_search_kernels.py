"""The kernels against plain arithmetic, and their cache."""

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
from opacity_model.kernels import cache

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


def test_a_parameter_compiles_nothing_and_a_warm_search_loads_no_compiler():
    found = falsify.search(case("two_rooms"), 1)
    script = (
        "import pickle, sys, falsify, opacity_model\n"
        "assert pickle.load(sys.stdin.buffer).witness and 'numpy' not in sys.modules\n"
        "falsify.search(opacity_model.loads(sys.argv[1]), 1)\n"
        "print(len(opacity_model.kernels.cache._loaded),"
        "sorted({'numba', 'scipy', 'sympy', 'cvxpy'} & sys.modules.keys()))"
    )
    changed = dumps(case("two_rooms", alpha="0.04", Te=0))
    ended = subprocess.run([sys.executable, "-c", script, changed], input=pickle.dumps(found), capture_output=True)
    assert ended.stdout.decode().strip() == "3 []", ended.stderr.decode()


@pytest.fixture
def doubled(monkeypatch, tmp_path):
    """Runs a small kernel as a new process would."""
    monkeypatch.setenv("OPACERT_CACHE", str(tmp_path / "cache"))

    def run():
        monkeypatch.setattr(cache, "_loaded", {})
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
    (file,) = (tmp_path / "cache" / "kernels").iterdir()
    assert cache._linked(file) is not None
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    assert cache._linked(file) is None


def test_the_cache_folder_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.delenv("OPACERT_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder() == tmp_path / "opacert"
    monkeypatch.setenv("OPACERT_CACHE", str(tmp_path / "chosen"))
    assert cache.cache_folder() == tmp_path / "chosen"
