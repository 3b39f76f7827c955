"""Models from the objects that users of sympy, SciPy and python-control really have."""

from fractions import Fraction

import control
import numpy as np
import pytest
import scipy.signal
import sympy
from sympy.physics.mechanics import dynamicsymbols

from opacity_model import ModelError, dumps, from_matrices, from_statespace, from_sympy, loads, warnings

A, B, C = np.array([[0.5, -0.125], [0, 0.25]]), np.array([[0.1], [1]]), np.array([[1, -2]])
SAME = {"states": {"x": (-9, 9), "z": (-9, 9)}, "inputs": {"u": (-1, 1)}, "secret": "x > 0.5"}
x, z, u, k = sympy.symbols("x z u k")


def symbolic(step=z, **changes):
    given = {"states": {x: (-1, 1), z: (-9, 9)}, "inputs": {u: (-1, 1)}, "outputs": z, "secret": x > 0.5}
    return from_sympy(**(given | {"dynamics": [x, step]} | changes))


def test_every_key_of_a_file_is_a_keyword(read):
    expected = read(
        'opacity = "2-step"\nhorizon = 7\npublic = ["u"]',
        parameters="k = [1, 2]",
        dynamics='x = "k*x"\nz = "u"',
        outputs='p = "x"\nq = "z + u"',
        precision="p = 0.5\nq = 2",
        continuous='dt = 0.1\nmethod = "euler"\nsubsteps = 3',
    )
    for public, precision in (([u], {"p": 0.5, sympy.Symbol("q"): 2}), ("u", np.array([0.5, 2]))):
        built = from_sympy(
            states={x: (0, 1), z: (0, 1)},
            inputs={u: (-1, 1)},
            parameters={k: sympy.Interval(1, 2)},
            dynamics=[k * x, u],
            outputs={"p": x, "q": "z + u"},
            secret=x > 0.5,
            opacity="2-step",
            horizon=np.int64(7),
            public=public,
            precision=precision,
            dt=0.1,
            method="euler",
            substeps=3,
        )
        assert built == expected == loads(dumps(built))


def test_matrices_take_a_feedthrough_and_a_precision(values):
    model = from_matrices(A, B, C, [[3]], precision=0.5, **SAME)
    assert values(model.outputs.values(), x=1, z=0, u=1) == [8] and model.delta == 1
    assert model == from_statespace(control.ss(A, B, C, 3, dt=1, outputs="y"), precision=[0.5], **SAME)
    assert from_matrices(A, B, C, np.zeros((1, 1)), **SAME) == from_matrices(A, B, C, 0, **SAME)
    assert from_matrices(2 * A, 2 * B, C, E=2 * np.eye(2), **SAME) == from_matrices(A, B, C, **SAME)


def test_a_dt_of_true_is_discrete():
    assert from_matrices(A, B, C, dt=True, **SAME) == from_matrices(A, B, C, **SAME)


def test_one_range_serves_every_state():
    model = from_matrices(A, B, C, states=(-np.inf, 3), inputs=(0, 1), initial="others == 0", secret="x1 >= 0")
    assert [(entry.name, entry.high) for entry in model.states + model.inputs] == [("x1", 3), ("x2", 3), ("u", 1)]
    ranges = {"x[1]": (0, 1), "others": (0, 2)}
    model = from_statespace(control.ss(A, B, C, 0, 1), states=ranges, inputs=(0, 1), secret="x_0 > 0")
    assert [state.high for state in model.states] == [2, 1]


def test_scipy_s_systems():
    assert from_statespace(scipy.signal.StateSpace(A, B, C, 0, dt=0.1), **SAME) == from_matrices(A, B, C, **SAME)
    assert from_statespace(scipy.signal.lti(A, B, C, 0), dt=2, **SAME) == from_matrices(A, B, C, dt=2, **SAME)
    with pytest.raises(ModelError, match="continuous time"):
        from_statespace(scipy.signal.StateSpace(A, B, C, 0), **SAME)


def nonlinear(update, output=None, dt=1, **more):
    return from_statespace(
        control.nlsys(update, output, states=["x", "z"], inputs=["u"], params={"g": 9.81}, dt=dt), **SAME, **more
    )


@pytest.mark.parametrize(
    "update",
    [
        lambda t, s, u, p: np.array([s[1], u[0] - p.get("g") * np.sin(s[0]) - np.float64(0.1) * s[1] * abs(s[1])]),
        lambda t, s, u, p: A @ np.tanh(s) + B @ np.clip(u, -0.5, 0.5) * 2,
        lambda t, s, u, p: [max(s[0], 0.2) if s[1] > u[0] else 1 / (1 + s[0] ** 2), np.clip(s[1], -1, None)],
        lambda t, s, u, p: np.where(s > 0, np.sign(s[::-1]), np.exp(np.array([s[0], u[0]]))) + np.sum(s) * np.ones(2),
        lambda t, s, u, p: (np.arctan2(s[0], 10 + s[1]), np.maximum(s, u)[0] - np.sqrt(s @ s + 1)),
    ],
    ids=range(5),
)
def test_a_nonlinear_system_is_traced(update, values):
    model = nonlinear(update, lambda t, s, u, p: s[0] * s[1])
    for a, b, c in np.random.default_rng(1).uniform(-1, 1, (12, 3)).tolist():
        expected = [*update(0, np.array([a, b]), np.array([c]), {"g": 9.81}), a * b]
        assert values([*model.dynamics, *model.outputs.values()], x=a, z=b, u=c) == pytest.approx(expected, rel=1e-12)


def test_a_continuous_nonlinear_system_is_sampled_and_shows_its_states():
    model = from_statespace(control.nlsys(lambda t, s, u, p: -(s**3), None, states=2, inputs=1), dt=0.01, **SAME)
    assert "Runge-Kutta" in model.sampling and len(model.outputs) == 2


@pytest.mark.parametrize(
    "step",
    [
        sympy.Piecewise((z, x < 0), (u + 1, (x <= 0.5) & (u > 0)), (2, True)),
        2 * sympy.Piecewise((z - 1, x < 0), (sympy.sqrt(x), x >= 0)),
        sympy.Piecewise((1, x < 0), (2, x > -0.5)),
        sympy.Piecewise((1, x <= 0), (2, (x > 0) & (x <= 1))),
        sympy.sign(x) + sympy.Heaviside(x) + 4 * sympy.Heaviside(x, 1) + 16 * sympy.Heaviside(x, 0),
        sympy.asin(x) + sympy.acos(x / 2) * sympy.atan2(z, x) + sympy.sinh(x) / sympy.cosh(z) + sympy.log(z + 10, 10),
        sympy.sec(x) ** 2 + sympy.asinh(x - z) + sympy.atanh(x / 2),
    ],
    ids=range(7),
)
def test_jumps_and_functions_have_the_value_that_sympy_gives(step, values):
    model = symbolic(step)
    for place in (Fraction(-1, 2), Fraction(0), Fraction(1, 2), Fraction(1)):
        expected = float(step.subs({x: place, z: 3, u: 1}))
        assert values(model.dynamics, x=place, z=3, u=1)[1] == pytest.approx(expected, rel=1e-12)
    assert loads(dumps(model)) == model


def test_a_piecewise_with_a_hole_is_refused():
    with pytest.raises(ModelError, match="x = "):
        symbolic(sympy.Piecewise((1, x < 0), (2, x > 0.5)))


def test_symbols_named_for_print():
    theta, first, (q, force) = sympy.Symbol(r"\theta"), sympy.Symbol("x_{1}"), dynamicsymbols("q F")
    rate, element = q.diff(), sympy.IndexedBase("w")[0]
    states = [theta, first, q, rate, element]
    model = from_sympy(
        states=dict.fromkeys(states, (0, 1)),
        inputs={force: (0, 1)},
        dynamics=sympy.Matrix([first, theta, rate, force * q, element]),
        outputs=sympy.Matrix([[1, 2]]) * sympy.Matrix([q, theta]),
        secret=q > 0.5,
    )
    assert model.state_names + model.input_names == ("theta", "x_1", "q", "q_dot", "w_0", "F")
    assert 'q_dot = "F*q"' in dumps(model)


def test_equations_may_be_listed_under_their_derivatives():
    q = dynamicsymbols("q")
    given = {"states": {q: (0, 1), q.diff(): (0, 1)}, "outputs": q, "secret": q > 0}
    rates = {q.diff(): q.diff(), q.diff().diff(): -q}
    assert from_sympy(dynamics=rates, dt=1, **given) == from_sympy(dynamics=[q.diff(), -q], dt=1, **given)
    with pytest.raises(ModelError, match="are derivatives"):
        from_sympy(dynamics=rates, **given)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (sympy.Symbol(r"\z"), "both be read as 'z'"),
        (dynamicsymbols("z"), "both be read as 'z'"),
        (sympy.Function("u")(sympy.Symbol("t") - 1), "cannot be used"),
        (sympy.Function("f")(x), "cannot be used"),
    ],
)
def test_a_symbol_is_never_taken_for_another(step, message):
    with pytest.raises(ModelError, match=message):
        symbolic(step)


def test_one_by_one_matrices_and_infinite_bounds(values):
    vector = sympy.Matrix([x, z])
    assert symbolic(vector.T * vector) == symbolic(sympy.ImmutableMatrix([x**2 + z**2])) == symbolic(x**2 + z**2)
    assert symbolic(secret=sympy.Interval(0.5, sympy.oo).as_relational(x)) == symbolic(secret="0.5 <= x and 0 == 0")
    with pytest.raises(ModelError, match="no initial state is secret"):
        symbolic(secret=x > sympy.oo)


def test_sympy_s_sets_as_ranges():
    closed = symbolic(states={x: sympy.Interval(-1, 1), z: sympy.Reals})
    assert closed == symbolic(states={x: (-1, 1), z: (-sympy.oo, sympy.oo)})
    assert "0 < u" in dumps(symbolic(inputs={u: sympy.Interval.Lopen(0, 1)}))
    assert "u == 0 or u == 30" in dumps(symbolic(inputs={u: sympy.FiniteSet(0, 30)}))


@pytest.mark.parametrize(
    ("assumption", "ends", "is_false"),
    [
        ("positive", (-1, 1), True),
        ("positive", (0, 1), True),
        ("positive", (0.1, 1), False),
        ("nonnegative", (0, 1), False),
        ("nonpositive", (-1, 1), True),
        ("integer", (0, 1), True),
        ("real", (-1, 1), False),
    ],
)
def test_an_assumption_that_the_range_contradicts_draws_a_warning(assumption, ends, is_false):
    w = sympy.Symbol("w", **{assumption: True})
    model = from_sympy(states={w: ends}, dynamics=[w / 2 + ends[0] / 2], outputs=sympy.Abs(w), secret="w > 0.5")
    assert [f"{assumption}=True" in warning for warning in warnings(model)] == [True] * is_false


def test_an_assumption_on_a_parameter():
    gain = sympy.Symbol("gain", positive=True)
    [note] = symbolic(sympy.Abs(gain) * z, parameters={gain: -0.5}).notes
    assert "gain was made with positive=True" in note
