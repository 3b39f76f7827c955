"""Systems of python-control, SciPy and sympy: their loops, parameters, labels and kinds of time."""

import re

import control
import numpy as np
import pytest
import scipy.signal
import sympy
from sympy.physics import control as symbolic

import opacert
from opacity_model import ModelError, dumps, from_matrices, from_statespace, warnings
from opacity_model.reading.builders import Settings
from opacity_model.rewriting import as_written

A, B, C = [[0.5, -0.125], [0, 0.25]], [[0.125], [1]], [[1, -2]]
SAME = {"states": {"p": (-9, 9), "q": (-9, 9)}, "inputs": {"w": (-1, 1)}, "secret": "p > 0.5"}


def tank(name="tank", keep=0.8, **more):
    given = {"states": ["level"], "inputs": ["u"], "outputs": ["y"], "params": {"keep": keep}, "dt": True} | more
    return control.nlsys(lambda t, x, u, p: p["keep"] * x + 0.1 * np.tanh(u), lambda t, x, u, p: x, name=name, **given)


def static(function, name, **more):
    given = {"inputs": ["u"], "outputs": ["y"], "dt": None} | more
    return control.nlsys(None, lambda t, x, u, p: function(u[0], p), name=name, **given)


def relay(name="relay"):
    return static(lambda u, p: p.get("high", 1) if u > 0.125 else -0.5 * u, name)


def lag(name="lag"):
    return control.ss(0.5, 1, 0.25, 0.5, True, name=name)


def gain(factor):
    return control.ss([], [], [], factor, True)


def regulated():
    error = control.summing_junction(["r", "-y"], "e", name="error")
    law = control.tf([2, -1], [1, -0.5], True, inputs="e", outputs="v", name="law")
    limit = static(lambda u, p: np.clip(u, -0.5, 0.5), "limit", inputs="v", outputs="u")
    return control.interconnect([tank(), limit, law, error], inputs="r", outputs=["y", "u"])


def state_feedback():
    plant = control.nlsys(lambda t, x, u, p: [x[1], np.sin(x[0]) + u[0]], states=2, inputs=1, outputs=2, dt=True)
    return control.create_statefbk_iosystem(plant, np.array([[0.5, 0.25]]))[1]


LOOPS = {
    "gain": lambda: control.feedback(tank(), gain(0.5)),
    "positive": lambda: control.feedback(tank(), lag(), sign=1),
    "series": lambda: control.series(relay(), lag(), relay("second"), tank()),
    "parallel": lambda: control.parallel(tank(), lag(), relay()),
    "operators": lambda: gain(2) * tank() - lag() * tank("other"),
    "nested": lambda: tank().feedback(relay(), params={"high": 3, "keep": 0.25}).feedback(lag()),
    "outer params": lambda: tank().feedback(relay(), params={"high": 3}).feedback(gain(1), params={"high": 5}),
    "own params": lambda: tank().feedback(tank("other", 0.25), params={}),
    "shared params": lambda: control.feedback(tank(), tank("other", 0.25)),
    "linear part": lambda: control.series(control.interconnect([lag()], inplist="lag.u", outlist="lag.y"), tank()),
    "by name": regulated,
    "input as output": lambda: control.interconnect(
        [tank(), relay()], [["relay.u", ("tank", "y", -2)], ["tank.u", "relay.y"]], "relay.u", ["tank.u", "-tank.y"]
    ),
    "state feedback": state_feedback,
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_runs_as_in_python_control(name, values):
    loop = LOOPS[name]()
    states = {f"s{i}": (-2, 2) for i in range(loop.nstates)}
    inputs = {f"w{i}": (-1, 1) for i in range(loop.ninputs)}
    model = from_statespace(loop, states=states, inputs=inputs, secret="s0 > 0")
    drive = np.random.default_rng(0).uniform(-1, 1, (loop.ninputs, 12))
    run = control.input_output_response(loop, np.arange(12), drive, np.full(loop.nstates, 0.75), squeeze=False)
    for step in range(11):
        point = dict(zip([*states, *inputs], [*run.states[:, step], *drive[:, step]], strict=True))
        assert values(as_written(model).dynamics.values(), **point) == pytest.approx(run.states[:, step + 1])
        assert values(as_written(model).outputs.values(), **point) == pytest.approx(run.outputs[:, step])


@pytest.mark.skipif(not LOOPS["shared params"]().params, reason="this python-control merges none")
def test_params_that_python_control_merges_draw_a_warning():
    def said(name):
        return " ".join(warnings(from_statespace(LOOPS[name](), **SAME)))

    assert "different values of params['keep'], but python-control gives them all 0.25" in said("shared params")
    assert "different values" not in said("own params")


def test_an_algebraic_loop_is_refused_by_name():
    with pytest.raises(ModelError, match=r"algebraic loop, (lag.u\[0\] -> relay.u|relay.u -> lag.u\[0\]) ->"):
        from_statespace(control.feedback(lag(), relay()), states=(0, 1), inputs=(0, 1), secret="1 > 0")


def edits(t, x, u, params):
    x *= 2
    return x


def counts(t, x, u, params):
    params["calls"] = params.get("calls", 0) + 1
    return x / params["calls"]


class Doubled(control.NonlinearIOSystem):
    def dynamics(self, t, x, u, params=None):
        return 2 * super().dynamics(t, x, u, params)


def plain(update=lambda t, x, u, p: x, output=None, kind=control.nlsys, **more):
    return kind(update, output, **({"states": 2, "inputs": 1, "dt": True} | more))


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (plain(lambda t, x, u, p: x * t), "the time t"),
        (plain(lambda t, x, u, p: x if t < 5 else -x), "the time t"),
        (plain(lambda t, x, u, p: x[0]), "should return 2 values, and returns 1"),
        (plain(output=lambda t, x, u, p: x, outputs=1), "output function .* should return 1 values"),
        (plain(output=edits), "changes x or u in place"),
        (plain(counts), "keeps a state"),
        (plain(lambda t, x, u, p: p["k"] * x), "KeyError: 'k'"),
        (plain(kind=Doubled), "its method dynamics"),
        (control.series(tank(), tank("other"), static(lambda u, p: np.fmod(u, 1), "meter")), "'meter'.*fmod"),
        (plain(lambda t, x, u, p: x if x.dtype == object else [*x, 0]), "3 values on numbers, and 2 on symbols"),
    ],
    ids=range(10),
)
def test_a_refusal_names_the_cause(system, cause):
    with pytest.raises(ModelError, match=cause):
        from_statespace(system, **SAME)


def test_a_block_with_no_states_is_no_model():
    with pytest.raises(ModelError, match="there are no states"):
        from_statespace(static(lambda u, p: u, "gain", dt=True), states=(), inputs=(0, 1), secret="u > 0")


def test_sizes_that_a_system_leaves_open_come_from_the_ranges(values):
    model = from_statespace(control.nlsys(lambda t, x, u, p: x[::-1] + u, dt=True), **SAME)
    assert values([*model.dynamics, *model.outputs.values()], p=1, q=2, w=4) == [6, 5, 1, 2]


@pytest.mark.parametrize("system", [tank(), tank().feedback(gain(0), params={"keep": 0.1}).feedback(gain(0))])
def test_parameters_take_the_place_of_params(system, values):
    given = {"states": {"h": (0, 2)}, "inputs": {"w": (0, 1)}, "secret": "h > 1"}
    for parameters in ({"keep": 0.25}, {"half": 0.5, "keep": "half^2"}, {sympy.Symbol("keep"): (0, 1)}):
        model = from_statespace(system, parameters=parameters, **given)
        assert values(model.dynamics, h=2, w=0, keep=0.25)[0] == 0.5
        assert "no effect" not in " ".join(warnings(model))


@pytest.mark.parametrize("system", [tank(), control.ss(0.5, 1, 1, 0, True, params={"keep": 0.5})])
def test_a_parameter_that_misses_the_params_draws_a_warning(system):
    model = from_statespace(system, states=(0, 2), inputs=(0, 1), parameters={"Kep": (0, 1)}, secret="Kep > 0.5")
    assert "'Kep' has no effect on the system, whose params are keep" in " ".join(warnings(model))


def test_a_secret_parameter_leaks():
    given = {"states": (0, 2), "inputs": (0, 0), "initial": "level == 1", "secret": "keep > 0.8", "delta": 0.01}
    model = from_statespace(tank(keep=0.5), parameters={"keep": (0.4, 0.9)}, **given)
    assert opacert.check(model).verdict == "not_opaque"


@pytest.mark.parametrize(
    ("labels", "names", "order"),
    [
        (["level", "temp"], ["Temp", "Level"], ("Level", "Temp")),
        (["tank_level", "law_sum"], ["sum", "level"], ("level", "sum")),
        (["x[0]", "x[1]"], ["x1", "x0"], ("x0", "x1")),
        (["x[0]", "x[1]"], ["x1", "x2"], ("x1", "x2")),
        (["level", "temp"], ["Level", "heat"], ("Level", "heat")),
    ],
)
def test_names_like_the_labels_go_by_them(labels, names, order):
    ranges = {names[0]: (0, 1), names[1]: (0, 2)}
    model = from_statespace(control.ss(A, B, C, 0, True, states=labels), states=ranges, inputs=(0, 1), secret="1 > 0")
    assert [(state.name, state.high) for state in model.states] == [(name, ranges[name][1]) for name in order]


def test_a_name_like_another_label_is_refused():
    system = control.ss(A, B, C, 0, True, states=["level", "temp"])
    with pytest.raises(ModelError, match="Temp: this is like the label 'temp', but stands in the place of 'level'"):
        from_statespace(system, states={"Temp": (0, 1), "h": (0, 1)}, inputs=(0, 1), secret="h > 0")


def test_sympy_s_systems():
    k = sympy.Symbol("k")
    system = symbolic.StateSpace(sympy.Matrix([[-k, 1], [0, -2]]), sympy.Matrix(B), sympy.Matrix(C))
    given = SAME | {"dt": 0.1, "parameters": {"k": 3}}
    assert from_statespace(system, **given) == from_matrices([[-3, 1], [0, -2]], B, C, **given)
    with pytest.raises(ModelError, match="continuous time"):
        from_statespace(system, **SAME)


@pytest.mark.skipif(sympy.__version__.startswith("1.13"), reason="this sympy connects only transfer functions")
def test_sympy_s_connections():
    part = symbolic.StateSpace(*(sympy.Matrix([entry]) for entry in (-1, 1, 1, 0)))
    expected = from_matrices([[-1, 0], [1, -1]], [1, 0], [0, 1], dt=1, **SAME)
    assert from_statespace(symbolic.Series(part, part), dt=1, **SAME) == expected


@pytest.mark.parametrize(
    "system",
    [
        control.tf([1], [1, 1, 1]),
        control.tf([[[1]], [[2, 1]], [[3]]], [[[1, 1]], [[1, 2]], [[1]]]),
        scipy.signal.TransferFunction([1], [1, 1, 1]),
        scipy.signal.ZerosPolesGain([], [-1, -2], 1),
        symbolic.TransferFunction(1, sympy.Symbol("s") ** 2 + 1, sympy.Symbol("s")),
    ],
    ids=range(5),
)
def test_the_advice_for_a_transfer_function_works(system):
    with pytest.raises(ModelError, match="Use ") as caught:
        from_statespace(system, dt=1, **SAME)
    advice = re.search(r"Use (.+)\. The ranges", str(caught.value))[1]
    converted = eval(advice, {"control": control, "numpy": np, "sympy": sympy, "system": system})
    assert len(from_statespace(converted, dt=1, **SAME).states) >= 2
    if isinstance(system, control.TransferFunction):
        assert converted(2j) == pytest.approx(system(2j))


CHANGES = {
    "states": {"p": (-8, 9), "q": (-9, 9)},
    "inputs": {"w": (0, 1)},
    "secret": "q > 0",
    "initial": "q == 0",
    "state": "p + q < 9",
    "input": "w^2 < 0.5",
    "parameters": {"k": (1, 2)},
    "delta": 0.25,
    "expect": "not_opaque",
    "name": "other",
    "dt": 0.25,
    "method": "euler",
    "substeps": 2,
    "opacity": "2-step",
    "horizon": 3,
    "public": ["w"],
    "precision": 0.5,
    "every": 2,
    "time": "t",
    "digital": {"held": "2 * p"},
}


@pytest.mark.parametrize("dt", [0, True])
@pytest.mark.parametrize("make", [lambda dt: control.ss(A, B, C, 0, dt), lambda dt: plain(dt=dt)], ids=["ss", "nlsys"])
def test_every_argument_changes_the_model_or_is_refused(make, dt):
    assert CHANGES.keys() == {*SAME, *Settings.__annotations__}
    given = SAME | ({} if dt else {"dt": 0.5, "method": "rk4"})
    before = from_statespace(make(dt), **given)
    for key, value in CHANGES.items():
        if dt and key in ("dt", "method", "substeps", "digital"):
            with pytest.raises(ModelError, match="dt|" + key):
                from_statespace(make(dt), **given | {key: value})
        else:
            assert dumps(from_statespace(make(dt), **given | {key: value})) != dumps(before), key


@pytest.mark.parametrize("change", [{"keep": 0.5}, {"states": ["h"]}, {"inputs": ["v"]}, {"outputs": ["z"]}])
def test_every_attribute_of_a_system_changes_the_model(change):
    given = {"states": (0, 1), "inputs": (0, 1), "secret": "1 > 0"}
    assert from_statespace(tank(**change), **given) != from_statespace(tank(), **given)


@pytest.mark.parametrize(("dt", "cause"), [(0, "continuous time"), (None, "dt is None")])
def test_a_loop_keeps_the_time_of_its_blocks(dt, cause):
    with pytest.raises(ModelError, match=cause):
        from_statespace(control.series(tank(dt=dt), tank("other", dt=dt)), **SAME)
