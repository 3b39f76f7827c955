"""The trusted bounds hold at every point of a piece, which is tried by exact evaluation at sampled points."""

import random
from fractions import Fraction

import numpy as np
import pytest
from checker.cells.plants import model, run

from certify.checker.cells.argument import UNCUT, Symbols
from certify.checker.cells.covers import cover
from certify.checker.cells.pieces import Pieces, extents
from certify.checker.cells.steps import Steps
from certify.methods.cells.programs import Programs
from opacity_model.trusted.intervals import evaluate, holds, point

CURVES = [
    "({})*({})",
    "({})*u - ({})",
    "({})^2 - ({})^3/4",
    "max({}, {})",
    "min({}, {}, 0.2)",
    "abs({}) + ({})",
    "if(a > b, {}, {})",
    "if({} >= 0, 1, {})",
    "exp(({})/4) + sin({})",
    "log(1 + ({})^2) - ({})",
    "sqrt(abs({})) + ({})",
    "sqrt(3 + tanh({})) + abs({})^1.5",
    "({})/(3 + atan({}))",
    "({})/(cos({}) - 3)",
]


def formula(rng, depth):
    if not depth:
        return rng.choice(["a", "b", "u", "a - b", "a + u", "0.3 - b", "0.7"])
    return rng.choice(CURVES).format(formula(rng, depth - 1), formula(rng, rng.randrange(depth)))


@pytest.mark.parametrize("seed", range(40))
def test_each_decoy_is_within_the_bounds_of_a_piece_that_holds_it(seed):
    """The best bounds that any multipliers give, with symbols for pairs and remainders, cuts and switches."""
    rng, draws = random.Random(seed), np.random.default_rng(seed)
    sets = 'secret = "a > 0.9 and b > -2"; state = "a*b <= 0.5 or a + b < -0.5 or a > 5"'
    plant = model(
        "a = [-1e6, 1e6]; b = [-1e6, 1e6]",
        f'a = "{formula(rng, 2)}"; b = "{formula(rng, 1)}"',
        'y = "b"',
        sets,
        "u = [-1, 1]",
    )
    steps = Steps(plant, run("1 0"), (0,), Fraction(2), (("a", "b"), ("u",)))
    # Any step will do for the bounds, so the witness is made to stand still for one.
    steps.last, steps.witness.seen = 1, steps.witness.seen * 2
    symbols = Symbols(((0, 1), (0, 2), (1, 2))[: seed % 4], tuple(rng.sample(range(14), seed % 3 * 7)))
    low = draws.uniform(-1, 0.5, (3, 1))
    side = draws.normal(size=(2, 1, 1))
    whole = Pieces(low, low + rng.choice([0.05, 0.5]), side, side[:, :, 0].T @ (low[:2] + 0.04))
    views, pieces = np.array([[1.0, -1.0]]), whole
    with np.errstate(all="ignore"):
        for _ in range(3):
            axes = 3 + len(steps.enclose(0, pieces, views, symbols).tests.centre)
            pieces = pieces.cut(draws.integers(UNCUT, axes, len(pieces)))
        enclosed = steps.enclose(0, pieces, views, symbols)
        programs, normals = Programs(enclosed.facts), draws.normal(size=(2, 8, 1))
        bounds, empty = programs.bounds(extents(enclosed.following, normals))[0], programs.emptiness()[0]
    for shares in np.clip(draws.uniform(-0.3, 1.3, (40, 3, 1)), 0, 1):
        place = np.clip(whole.low + shares * (whole.high - whole.low), whole.low, whole.high)
        values = {name: point(Fraction(x)) for name, x in zip("abu", place[:, 0], strict=True)}
        image = evaluate(plant.dynamics, values)
        following = np.array([float(x.low) for x in image])
        allowed = holds(plant.decoy_starts, values) and holds(plant.state_set, dict(zip("ab", image, strict=True)))
        if allowed and abs(following[1]) <= 2 and side[:, 0, 0] @ place[:2, 0] <= whole.offsets[0, 0]:
            reach = np.concatenate([following, -following, following @ normals[..., 0]])
            inside = ((pieces.low <= place) & (place <= pieces.high)).all(axis=0)
            assert (inside & ~empty & ~(bounds < reach[:, None]).any(axis=0)).any()


@pytest.mark.parametrize(
    ("condition", "boxes"),
    [
        ("x < 1", [(-9, 1)]),
        ("1 - 2*x >= 3", [(-9, -1)]),
        ("2 < x/(-2)", [(-9, -4)]),
        ("abs(x - 1) <= 2", [(-1, 3)]),
        ("1 <= abs(x) <= 2", [(-2, -1), (1, 2)]),
        ("abs(x) > 0", [(-9, 0), (0, 9)]),
        ("(x == 0 or x == 1) and not x == 1", [(0, 0)]),
        ("(x == 0 or x == 1) and x >= 1", [(1, 1)]),
        ("(x == 0 or x == 1) and -x > -1", [(0, 0)]),
        ("x <= pi", [(-9, np.pi)]),
        ("x^2 <= 1", [(-9, 9)]),
        ("0*x <= 1", [(-9, 9)]),
        ("4/(x + 10) <= 1", [(-9, 9)]),
        ("x + y <= 1", [(-9, 9)]),
        ("x <= 1 or y <= 1", [(-9, 1), (-9, 9)]),
        (" or ".join(f"x == {k}/10" for k in range(70)), [(0, 6.9)]),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_a_cover_holds_its_set(condition, boxes):
    plant = model("x = [-9, 9]; y = [0, 2]", 'x = "x"; y = "y"', 'z = "x"', f'secret = "{condition}"')
    low, high = cover(plant.secret_starts, ["x"])
    found, expected = np.array(sorted(zip(low[0], high[0], strict=True))), np.array(boxes)
    assert found.shape == expected.shape and np.allclose(found, expected)
    assert (found[:, 0] < expected[:, 0]).all() and (found[:, 1] > expected[:, 1]).all()


def table_plant(places, values, extra=""):
    table = f"interp(a + u/10, [{', '.join(map(str, places))}], [{', '.join(map(str, values))}]){extra}"
    return model(
        "a = [-99, 99]; b = [-1e6, 1e6]",
        f'a = "a"; b = "{table}"',
        'y = "b"',
        'initial = ["b == 0", "a >= 0"]; secret = "a > 0.9"',
        "u = [-1, 1]",
    )


@pytest.mark.parametrize("width", [1e-3, 0.7, 9, 90])
def test_a_long_table_is_within_its_form_between_and_beyond_its_points(width):
    draws = np.random.default_rng(0)
    places, values = np.cumsum(draws.integers(1, 4, 40)) - 30, draws.integers(-900, 900, 40)
    steps = Steps(table_plant(places, values), run("1 0", "0"), (0,), Fraction(2), (("a", "b"), ("u",)))
    low = np.vstack([draws.uniform(-45, 60, 200), np.zeros((2, 200))])
    pieces = Pieces(low, low + [[width], [0], [0]], np.zeros((2, 0, 200)), np.zeros((0, 200)))
    with np.errstate(all="ignore"):
        enclosed = steps.enclose(0, pieces, np.ones((1, 1)), Symbols())
    form, symbols = enclosed.following[1], np.linspace(-1, 1, 501)[:, None]
    exact = np.interp(low[0] + width * (symbols + 1) / 2, places, values)
    assert (np.abs(exact - form.centre - form.terms[0] * symbols) <= form.rest).all()
    assert len(enclosed.tests.centre) == 2 and (width > 1 or np.median(form.rest) < 1e-6)
