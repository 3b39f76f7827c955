"""Time, delays, slower outputs, digital parts and discrete values, as they are read, shown and saved."""

import math
from fractions import Fraction

import pytest
import sympy

import opacert
from opacert.storage import read_witness, witness_text
from opacity_model import ModelError, describe, differences, dumps, from_sympy, loads, warnings
from opacity_model.runs import Run
from opacity_model.trusted import intervals
from opacity_model.written_runs import WrittenRun, rewritten_run, written_run

LOOP = """
    time = "t"
    parameters = { people = { range = [0, 6], whole = true } }
    states = { T = [-inf, inf] }
    inputs = { weather = { range = [-5, 15], change = 0.5 }, fan = { values = [2, 0] } }
    dynamics = { T = "T/2 + weather + delay(fan, 2, people) + if(t >= 8, people, 0)" }
    outputs = { room = "T" }
    every = { room = 4 }
    sets = { initial = "T == 0", secret = "people > 4" }
"""


def held_loop(read, continuous):
    return read(
        digital='push = "clip(-3*x, -1, 1) + z"\nz = "x"',
        dynamics='x = "push - x"',
        continuous=f"dt = 0.5\n{continuous}",
    )


@pytest.mark.parametrize(
    ("continuous", "decay"),
    [
        ("", math.exp(-0.5)),
        ('method = "euler"', 0.5),
        ('method = "euler"\nsubsteps = 2', 0.75**2),
        ('method = "rk4"', sum((-0.5) ** k / math.factorial(k) for k in range(5))),
    ],
)
def test_a_digital_formula_is_held_through_the_sample(read, values, continuous, decay):
    model = held_loop(read, continuous)
    x, z = values(model.dynamics, x="0.25", z="0.5", u=0)
    assert float(x) == pytest.approx(-0.25 + 0.5 * decay) and z == Fraction(1, 4)
    assert loads(dumps(model)) == model
    assert "held until the next\n  push = clip(-3*x, -1, 1) + z\n  next z = x\n" in describe(model)


@pytest.mark.parametrize("method", ["zoh", "rk4"])
def test_time_runs_on_between_samples_and_a_delay_does_not(read, values, method):
    model = read('time = "t"', dynamics='x = "2*t"\nz = "delay(x, 1, 0)"', continuous=f'dt = 0.5\nmethod = "{method}"')
    again = loads(dumps(model))
    assert again == model and again.state_names == ("x", "z", "t", "x_delay1")
    assert values(again.dynamics, x=1, z=0, t=1, x_delay1=4, u=0) == [Fraction(9, 4), 2, Fraction(3, 2), 1]


@pytest.mark.parametrize(
    ("output", "secret", "after_99"),
    [
        ("if(t >= 5, x, 0)", "x > 0.5", 6),
        ("if(2*t == 7, x, 0)", "x > 0.5 and t < 8", 9),
        ("if(t >= 5, t, 0)", "x > 0.5", 100),
        ("if(t >= 5*x, x, 0)", "x > 0.5", 100),
        ("if(sin(t) >= 0, x, 0)", "x > 0.5", 100),
        ("if(delay(t, 1, 0) >= 5, x, 0)", "x > 0.5", 100),
        ("x", "x > t/200", 100),
    ],
)
def test_time_stops_only_once_it_has_no_more_effect(read, values, output, secret, after_99):
    model = read('time = "t"', outputs=f'y = "{output}"', sets=f'secret = "{secret}"')
    assert values([model.dynamics[2]], t=99) == [after_99] and loads(dumps(model)) == model


def test_delays_of_one_formula_share_their_states_in_any_order_of_reading(read):
    first = read(outputs='y = "delay(x + u, 3, 0) + delay(z, 1, 2) - delay(x + u, 1, 0)"')
    second = read(outputs='y = "delay(z, 1, 2) - delay(x + u, 1, 0) + delay(x + u, 3, 0)"')
    assert len(first.states) == 6 and first.states == second.states and not first.held


def test_a_delay_keeps_to_the_range_of_its_formula(read):
    read(outputs='y = "sqrt(delay(x, 2, 0))"')
    with pytest.raises(ModelError, match=r"negative number at delay\(x, 2, -1\) = -"):
        read(outputs='y = "sqrt(delay(x, 2, -1))"')


def test_older_names_keep_their_meaning(read, values):
    model = read(parameters="delay = 2\ntime = 3", definitions='every = "time*x"', outputs='digital = "delay*every"')
    assert values(model.outputs.values(), x=1) == [6] and dumps(model).startswith("format = 1")
    assert len(read(parameters="delay = 2", outputs='y = "delay(x, delay, 0)"').delays) == 2


def test_an_added_name_is_never_one_of_the_user_s(read):
    names = 'x_delay1 = "z"\nclock_2 = "z"\nu_change = "z"'
    tables = {"inputs": "u = { range = [0, 1], change = 1 }", "every": "y = 2", "outputs": 'y = "delay(x, 1, 0)"'}
    model = read(definitions=names, **tables)
    assert {*model.state_names, *model.input_names}.isdisjoint(model.definitions) and loads(dumps(model)) == model


@pytest.mark.parametrize(
    "tables",
    [
        {"top": 'time = "t"'},
        {"every": "y = 2"},
        {"outputs": 'y = "delay(x, 1, 0)"'},
        {"inputs": "u = { values = [0, 1] }"},
        {"inputs": "u = { range = [0, 1], change = 0 }"},
        {"parameters": "a = { range = [0, 1], whole = true }"},
    ],
)
def test_each_is_saved_in_format_3(read, tables):
    assert dumps(read(**tables)).startswith("format = 3\n")


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"outputs": 'y = "delay(x, 1.5, 0)"'}, "whole number of steps"),
        ({"outputs": 'y = "delay(x, -1, 0)"'}, "whole number of steps"),
        ({"outputs": 'y = "delay(x, z, 0)"'}, "never changes"),
        ({"outputs": 'y = "delay(x, 2)"'}, r"Write delay\(formula, steps, first\)"),
        ({"outputs": 'y = "delay(x, 2, x)"'}, "cannot use 'x'"),
        ({"outputs": 'y = "delay(x, 2, pi)"'}, "rational"),
        ({"outputs": 'y = "delay(x, 1e9, 0)"'}, "limit of 10,000"),
        ({"outputs": 'y = "if(x > 0, delay(1/x, 1, 0), 0)"'}, r"delay\(1/x, 1, 0\): 1/x divides by zero"),
        ({"parameters": 'a = "delay(1, 1, 0)"'}, "a delay cannot be used here"),
        ({"sets": 'secret = "x > 0"\ninput = "u < delay(u, 1, 0)"'}, "a delay cannot be used here"),
        ({"top": 'time = "t"', "sets": 'secret = "x > 0"\ninput = "u < t"'}, "inputs alone"),
        ({"top": "time = 1"}, "a name in quotes"),
        ({"every": "y = 0"}, "whole number of steps from 1"),
        ({"every": "y = 1.5"}, "whole number of steps from 1"),
        ({"inputs": "u = { range = [0.2, 0.8], whole = true }"}, "no whole number"),
        ({"inputs": 'u = { range = [0, "pi"], whole = true }'}, "rational ends"),
        ({"inputs": "u = { range = [0, 1], whole = 1 }"}, "true or false"),
        ({"inputs": "u = { values = [] }"}, "a list of 1 to"),
        ({"inputs": "u = { range = [0, 1], change = -1 }"}, "at least 0"),
        (
            {
                "top": 'public = ["v"]',
                "inputs": "u = { range = [0, 1], change = 0.1 }\nv = [0, 1]",
                "sets": 'secret = "x > 0"\ninput = "u + v <= 1"',
            },
            "both the public input 'v' and 'u'",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_with_its_cause(read, tables, words):
    with pytest.raises(ModelError, match=words):
        read(**tables)


@pytest.mark.parametrize(("following", "stays"), [("max(n - 2*u, 0)", True), ("n + u/2", False), ("n + x", False)])
@pytest.mark.parametrize("ends", ["-inf, inf", "-30, 1000"])
def test_a_long_range_has_just_its_whole_numbers(read, following, stays, ends):
    model = read(
        states=f"x = [0, 1]\nn = {{ range = [{ends}], whole = true }}",
        inputs="u = { values = [0, 1] }",
        dynamics=f'x = "x"\nn = "{following}"',
        sets='secret = "n > 7.5"\ninitial = "n >= -20"',
    )
    assert loads(dumps(model)) == model
    for n in (Fraction(k, 2) for k in range(-40, 60)):
        point = {"x": intervals.point(0), "n": intervals.point(n)}
        assert intervals.holds(model.initial, point) == (n.denominator == 1)
        assert intervals.holds(model.state_set, point) == (stays or n.denominator == 1)


def test_another_range_keeps_a_parameter_whole():
    assert "people in [0, 9], whole numbers only" in describe(loads(LOOP, overrides={"people": "[0, 9.5]"}))


def test_a_loop_is_shown_and_saved_in_its_own_terms():
    model = loads(LOOP)
    shown = describe(model)
    assert "1 state, 2 inputs" in shown and "only at steps 0, 4, 8" in shown and "fan in {0, 2}" in shown
    assert "changing by at most 0.5 in a step" in shown and "t is the time" in shown
    added = {*model.memory, *model.held.values()} - {"t"}
    assert len(added) == 4 and not any(name in shown + dumps(model) for name in added)
    assert warnings(model) == []
    assert differences(model, loads(LOOP.replace("room = 4", "room = 5"))) == ["the period of room changed from 4 to 5"]


def test_a_loop_goes_to_sympy_and_back():
    model = loads(LOOP)
    plant = opacert.to_sympy(model)
    fan, people = sympy.symbols("fan people")
    assert plant.dynamics[sympy.Symbol("T")].has(sympy.Function("delay")(fan, 2, people))
    again = from_sympy(**{key: value for key, value in vars(plant).items() if value != {}})
    assert (again.states, again.inputs, again.every, again.time) == (
        model.states,
        model.inputs,
        model.every,
        model.time,
    )
    assert opacert.to_sympy(again) == plant


def test_a_witness_has_only_the_user_s_names_and_values(tmp_path):
    model = loads(LOOP)
    steps = [{"weather": Fraction(weather), "fan": Fraction(2)} for weather in ("3", "3.5", "3.25")]
    written = WrittenRun({"T": Fraction(0), "people": Fraction(5)}, steps)
    run = rewritten_run(model, written)
    assert run == Run((0, 0, 0, 5, 5, 5, 3), ((0.5, 2), (-0.25, 2), (0, 2)))
    assert written_run(model, run) == written
    (tmp_path / "witness.json").write_text(witness_text(run, model))
    assert read_witness(tmp_path / "witness.json", model) == (run, ())
