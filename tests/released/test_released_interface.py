"""A program written against a release works in every later one. Names, options and keys may only be added."""

import json
from pathlib import Path

import pytest
from released import surface

RELEASES = sorted(Path(__file__).with_name("stored").glob("interface_*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def takes_every_call(old, new):
    """Whether each call that the old arguments allowed still means the same."""
    placed = [argument for argument in old if "POSITIONAL" in argument[1]]
    now = {name: default for name, _, default in new}
    return (
        [argument[:2] for argument in new[: len(placed)]] == [argument[:2] for argument in placed]
        and all(name in now and default in ("required", now[name]) for name, _, default in old)
        and all(default != "required" or name in [a[0] for a in old] or "VAR_" in kind for name, kind, default in new)
    )


def test_every_python_name_takes_the_calls_that_it_took(released):
    now = surface.python_names()
    assert released["python"].keys() - now.keys() == set()
    for name, old in released["python"].items():
        assert takes_every_call(old.get("arguments", []), now[name].get("arguments", [])), name
        assert set(old.get("bases", [])) <= set(now[name].get("bases", [])), name


def test_every_command_keeps_its_options(released):
    now = surface.commands()
    assert released["commands"].keys() - now.keys() == set()
    for name, old in released["commands"].items():
        assert old | {"choices": []} == now[name] | {"choices": []}, name
        assert set(old.get("choices", [])) <= set(now[name].get("choices", [])), name


def test_every_json_key_is_still_printed(released):
    now = surface.json_keys()
    assert {name: lost for name, keys in released["json"].items() if (lost := set(keys) - set(now[name]))} == {}


@pytest.mark.parametrize(
    ("later", "fits"),
    [
        (lambda model, delta=None, *, seed=0, more=1: 0, True),
        (lambda model, delta=None, more=1, *, seed=0: 0, True),
        (lambda model, more=1, delta=None, *, seed=0: 0, False),
        (lambda plant, delta=None, *, seed=0: 0, False),
        (lambda model, delta=1, *, seed=0: 0, False),
        (lambda model, delta=None: 0, False),
        (lambda model, delta=None, *, more, seed=0: 0, False),
    ],
)
def test_the_guard_tells_an_addition_from_a_break(later, fits):
    first = surface.arguments(lambda model, delta=None, *, seed=0: 0)
    assert takes_every_call(first, surface.arguments(later)) == fits
