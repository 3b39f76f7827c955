"""The keys that are rewritten: their meaning, and the way back to the author's terms."""

from dataclasses import replace
from fractions import Fraction
from itertools import product

import pytest

from opacity_model import ModelError, describe, differences, dumps, loads, warnings, with_question
from opacity_model.conditions import And
from opacity_model.runs import Run
from opacity_model.trusted.intervals import evaluate, holds, point
from opacity_model.trusted.simulation import NotARun, simulate
from opacity_model.written_runs import WrittenRun, rewritten_run, written_run

EVERYTHING = {
    "top": 'opacity = "strong 3-step"\nhorizon = 9\npublic = ["w"]',
    "parameters": 'gain = [0.5, 1]\ntwice = "2*gain"',
    "states": 'x = ["-pi", "pi"]',
    "inputs": 'u = [0, "pi/2"]\nw = [0, 1]\nfree = [0, 1]',
    "definitions": 'both = "u + w"',
    "dynamics": 'x = "x/2 + twice*both + free"',
    "outputs": 'y = "x + u"\nv = "x"',
    "precision": 'y = 0.5\nv = "1/3"',
    "sets": 'secret = "gain > 0.9"\ninput = "both <= 2"\nstate = "x != 1"',
}


def inside(condition, **values):
    return holds(condition, {name: point(Fraction(value)) for name, value in values.items()})


def test_a_model_is_saved_shown_and_compared_in_its_own_terms(read):
    model = read(**EVERYTHING)
    copy = loads(dumps(model))
    assert copy == model and differences(model, copy) == [] and model.delta == 1
    for text in (dumps(model), describe(model)):
        assert "_next" not in text and "atan" not in text and "3.14" not in text and "y = " in text
    for words in ("1 state, 3 inputs", "gain in [0.5, 1]", "x in [-pi, pi]", "w, exactly", "1/3 times", "at most 9"):
        assert words in describe(model)
    changed = read(**EVERYTHING | {"top": "public = ['u']", "precision": "y = 2\nv = '1/3'"})
    assert differences(model, changed) == [
        "the notion of opacity changed from strong 3-step to initial-state",
        "what is public changed from w to u",
        "the precision of y changed from 0.5 to 2",
        "the horizon was removed",
    ]


@pytest.mark.parametrize("length", [0, 1, 2])
def test_runs_with_held_inputs_are_the_written_runs_one_for_one(read, length):
    """Every step has inputs from U, the last too, and y = h(x, u). The state after the last step need not be in X."""
    model = read(
        'opacity = "current-state"',
        states="x = [0, 2]",
        inputs="u = [0, 1]\nw = [0, 1]\nfree = [0, 1]",
        dynamics='x = "x + u + free - w"',
        outputs='y = "x + 10*u"',
        sets='secret = "u > x"\ninput = "u + w <= 1"\ninitial = "x <= 1"',
    )
    assert model.held.keys() == {"u", "w"}
    for start, steps in product(range(3), product(product(range(2), repeat=3), repeat=length + 1)):
        xs = [start]
        for u, w, free in steps[:-1]:
            xs.append(xs[-1] + u + free - w)
        valid = start <= 1 and all(0 <= x <= 2 for x in xs) and all(u + w <= 1 for u, w, _ in steps)
        inputs = [dict(zip(("u", "w", "free"), map(Fraction, step), strict=True)) for step in steps]
        run = rewritten_run(model, WrittenRun({"x": Fraction(start)}, inputs))
        try:
            states = simulate(model, run, And((model.state_set, model.initial)))
        except NotARun:
            assert not valid
            continue
        assert valid and len(run.inputs) == length and rewritten_run(model, written_run(model, run)) == run
        seen = [(evaluate([model.outputs["y"]], state)[0].low, holds(model.secret, state)) for state in states]
        assert seen == [(x + 10 * u, u > x) for x, (u, _, _) in zip(xs, steps, strict=True)]


def test_a_public_input_that_is_held_is_public_from_step_0(read):
    assert read('public = ["u"]', outputs='y = "x + u"').public == ("u", "u_next")


def test_the_name_of_a_next_input_is_new(read):
    model = read(inputs="u = [0, 1]\nu_next = [0, 1]", outputs='y = "u"')
    assert model.input_names == ("u_next_", "u_next")
    run = written_run(model, Run((Fraction(0), Fraction(0), Fraction(1))))
    assert run.inputs == [{"u": 1, "u_next": Fraction(1, 2)}]
    assert [slip for slip in warnings(model) if "No equation" in slip] == [
        "No equation uses the input u_next. Remove it, or check [dynamics]."
    ]


def test_a_range_ends_exactly_at_pi(read):
    model = read(states='x = ["-pi", "pi"]\nz = [0, 1]', inputs='u = [0, "sqrt(2)"]')
    below, above = "3.14159265358979323846264338", "3.14159265358979323846264339"
    assert inside(model.state_set, x=below, z=0) and inside(model.state_set, x=f"-{below}", z=0)
    assert not inside(model.state_set, x=above, z=0) and not inside(model.state_set, x=f"-{above}", z=0)
    assert inside(model.input_set, u="1.41421356237309504") and not inside(model.input_set, u="1.41421356237309505")


def test_outputs_are_measured_in_their_precision(read, values):
    model = read(outputs='a = "x"\nb = "z"', precision="a = 0.2\nb = 4")
    assert (model.norm, values(model.outputs.values(), x=1, z=1)) == ("each", [5, Fraction(1, 4)])
    assert loads(dumps(replace(read(outputs='a = "x"\nb = "z"'), norm="each"))).norm == "each"


@pytest.mark.parametrize(
    "tables",
    [
        {"dynamics": 'x = "x"\nz = "z + gain*u"'},
        {"dynamics": None, "linear": 'A = [[1, 0], [0, 1]]\nB = [0, "gain"]'},
        {"dynamics": 'x = "0"\nz = "gain*u"', "continuous": 'dt = 1\nmethod = "rk4"'},
    ],
)
def test_a_ranged_constant_never_changes_and_can_be_fixed(model_text, values, tables):
    text = model_text('public = ["gain"]', parameters="gain = [1, 2]", **tables)
    assert values(loads(text).dynamics, x=0, z=0, gain="1.5", u=1) == [0, Fraction(3, 2), Fraction(3, 2)]
    fixed = loads(text, overrides={"gain": "3"})
    assert (values(fixed.dynamics, x=0, z=0, u=1), fixed.public) == ([0, 3], ())
    assert loads(text, overrides={"gain": "[0, 1/3]"}).states[-1].high == Fraction(1, 3)


def test_only_initial_state_opacity_needs_a_secret_start(model_text):
    text = model_text(sets='secret = "z > 0.5"\ninitial = "z == 0"')
    with pytest.raises(ModelError, match='set opacity = "current-state"'):
        loads(text)
    model = loads(text, opacity="0-step", horizon=0)
    assert (model.opacity, model.horizon) == ("current-state", 0)
    with pytest.raises(ModelError, match="no initial state is secret"):
        with_question(model, "initial-state")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"top": 'opacity = "current"'}, "opacity: expected initial-state"),
        ({"top": 'opacity = "2-step"', "sets": 'secret = "x > 1"'}, "no run is ever secret"),
        ({"top": "horizon = -1"}, "horizon: expected a whole number"),
        ({"top": "horizon = 2.5"}, "horizon: expected a whole number"),
        ({"top": "horizon = true"}, "horizon: expected a whole number"),
        ({"top": 'public = ["y"]'}, "'y' is not an input"),
        ({"parameters": 'public = ["u"]'}, "above the first"),
        ({"sets": 'secret = "x > 0"\nopacity = "2-step"'}, "above the first"),
        ({"outputs": 'y = "x"\nv = "z"', "precision": "y = 1"}, "no entry for the output 'v'"),
        ({"precision": "y = 0"}, "above 0"),
        ({"precision": "y = 1\nx = 1"}, "unknown key 'x'"),
        ({"parameters": "g = [1, 2]", "inputs": 'u = [0, "g"]'}, "parameters that have one value"),
        ({"parameters": "g = [2, 1]"}, r"\[parameters\] g: the bounds are reversed"),
        ({"inputs": 'u = ["pi", 3]'}, r"Did you mean \[3, pi\]"),
        ({"outputs": 'y = "u"', "sets": 'secret = "x > 0"\ninput = "u > 2"'}, r"\[sets\] input"),
    ],
)
def test_a_slip_in_a_new_key_is_named(read, change, cause):
    with pytest.raises(ModelError, match=cause):
        read(**change)


@pytest.mark.parametrize("tables", [{"outputs": 'y = "x"\nhorizon = 3'}, {"parameters": "horizon = 3"}])
def test_a_setting_that_has_landed_in_a_table_is_noted(read, tables):
    model = read(**tables)
    assert model.horizon is None and "Move it above" in model.notes[0]


def test_substeps_are_shown_as_derivatives_and_not_as_their_stages(read):
    tables = {"definitions": 'pull = "x^2"', "dynamics": 'x = "-pull"\nz = "u"'}
    shown = describe(read(**tables, continuous='dt = 1\nmethod = "rk4"\nsubsteps = 5'))
    assert "dx/dt = -pull" in shown and "pull = x^2" in shown and shown.count("pull") == 2 and "next" not in shown
