"""Ways to make a small model and to ask it for values."""

import pytest

import opacity_model
from opacity_model.trusted import intervals

TABLES = {
    "states": "x = [0, 1]\nz = [0, 1]",
    "inputs": "u = [-1, 1]",
    "dynamics": 'x = "x"\nz = "z + u"',
    "outputs": 'y = "x"',
    "sets": 'secret = "x > 0.5"',
}


@pytest.fixture(scope="session")
def model_text():
    """A model's TOML, with the given tables in place of the usual ones. `None` leaves a table out."""

    def make(top="", **tables):
        return top + "".join(f"\n[{key}]\n{body}\n" for key, body in (TABLES | tables).items() if body is not None)

    return make


@pytest.fixture(scope="session")
def read(model_text):
    return lambda top="", folder=None, **tables: opacity_model.loads(model_text(top, **tables), folder=folder)


@pytest.fixture(scope="session")
def values():
    """The value of each expression at a point: exact if it is rational, and otherwise to about 38 digits."""

    def at(expressions, **point):
        where = {name: intervals.point(opacity_model.exact(value)) for name, value in point.items()}
        found = intervals.evaluate(list(expressions), where)
        return [intervals.fraction((low + high) / 2) for low, high in found]

    return at
