"""Warnings of what the author probably did not mean, and silence on plants that are as meant."""

import re

import numpy as np
import pytest
from front.driving import CASES

from opacity_model import from_matrices, load
from opacity_model.review.slips import likely_slips, moved_pole, run_warnings

FREE = "x = [-inf, inf]\nz = [-inf, inf]"
STARTS = 'initial = ["abs(x) <= 1", "z == 0"]\nsecret = "x > 0.9"'


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"sets": 'secret = "0.1 <= x <= 0.2 or 0.7 <= x <= 0.6"'}, "`secret` is empty: no point has 0.7 <= x <= 0.6"),
        ({"sets": 'secret = "x > 0.9 or x < -9"'}, "no point within the ranges has x < -9"),
        ({"sets": 'secret = "x > 0.9 or abs(z) < -1"'}, "`secret` is empty"),
        ({"sets": 'secret = "x > 0.9 or x^2 + z^2 < -1"'}, "`secret` is empty"),
        ({"sets": 'secret = "x > 0"\ninput = ["u < 1", "u == 0 or u == 30"]'}, "`input` is empty"),
        ({"sets": 'secret = "x > 0"\ninitial = "z > 0.2 or z < 0.4"'}, "holds everywhere"),
        ({"sets": 'secret = "x > 0"\ninitial = "not 0.4 <= z <= 0.2"'}, "holds everywhere"),
        ({"outputs": 'y = "if(0.7 < x < 0.6, 1, z)"'}, "0.7 < x < 0.6 never holds"),
        ({"sets": 'secret = "x != 0"'}, None),
        ({"sets": 'secret = "not 0 <= x <= 0.5"'}, None),
        ({"outputs": 'y = "if(x < -1 or x > 2, 0, x)"'}, None),
    ],
)
def test_a_part_that_says_nothing(read, change, warning):
    found = likely_slips(read(dynamics='x = "x"\nz = "z"', **change))
    assert [warning in slip for slip in found] == [True] * bool(warning)


@pytest.mark.parametrize("method", ["euler", "rk4"])
@pytest.mark.parametrize("rates", ['x = "-1000*x"\nz = "x - z"', 'x = "z"\nz = "-400*sin(x) - 900*z"'])
def test_the_substeps_that_are_offered_mend_an_unstable_sampling(read, method, rates):
    def slips(substeps):
        table = f'dt = 0.01\nmethod = "{method}"\nsubsteps = {substeps}'
        return likely_slips(read(states=FREE, dynamics=rates, sets=STARTS, continuous=table))

    [warning] = slips(1)
    assert "a stable plant unstable" in warning and slips(re.search(r"substeps = (\d+)", warning)[1]) == []


@pytest.mark.parametrize(
    ("rates", "table", "warning"),
    [
        ('x = "z"\nz = "-x"', 'dt = 0.1\nmethod = "euler"', 'Use method = "zoh"'),
        ('x = "z"\nz = "-x"', 'dt = 0.1\nmethod = "rk4"', None),
        ('x = "z"\nz = "9*x"', 'dt = 0.1\nmethod = "euler"', None),
        ('x = "z"\nz = "9*x"', "dt = 0.1", None),
        ('x = "0.9*x + z"\nz = "z"', "dt = 0.1", "If they are a step already"),
        ('x = "0.9*x"\nz = "0.5*z"', 'dt = 0.1\nmethod = "euler"', "If they are a step already"),
        ('x = "z"\nz = "-4*x - z"', None, r"add [continuous]"),
        ('x = "2*x"\nz = "z"', None, None),
    ],
)
def test_the_wrong_kind_of_time(read, rates, table, warning):
    found = likely_slips(read(states=FREE, dynamics=rates, sets=STARTS, continuous=table))
    assert [warning in slip for slip in found] == [True] * bool(warning)


def test_a_discrete_matrix_with_python_control_s_dt():
    given = {"states": (-np.inf, np.inf), "inputs": (0, 1), "secret": "x1 > 0", "dt": 0.1}
    [warning] = likely_slips(from_matrices([[1, 0.1], [0, 0.9]], [0, 1], [1, 0], **given))
    assert "If they are a step already" in warning


def test_derivatives_with_no_continuous_table_leave_x_at_once(read):
    tables = {"states": "x = [15, 30]\nz = [0, 1]", "dynamics": 'x = "0.1*(10 - x) + u"\nz = "0"'}
    tables["sets"] = 'secret = "x > 25"'
    [warning] = likely_slips(read(**tables))
    assert "Nearly every" in warning and "the next x is below 15" in warning and "[continuous]" in warning
    assert likely_slips(read(**tables, continuous="dt = 0.1")) == []


def test_only_what_runs_really_do_is_told(read):
    tables = {"dynamics": 'x = "x*z*2"\nz = "z"', "inputs": None}
    assert run_warnings(read(**tables, sets='initial = "z <= 0.5"\nsecret = "x > 0.5"')) == []
    model = read(**tables, sets='initial = ["z <= 0.51", "x <= 0.6"]\nsecret = "x > 0.5"')
    [warning] = run_warnings(model)
    assert "from x = 0.6, z = 0.51, at step 25 the next x is above 1" in warning and likely_slips(model) == []
    assert (
        run_warnings(read("horizon = 25", **tables, sets='initial = ["z <= 0.51", "x <= 0.6"]\nsecret = "x > 0.5"'))
        == []
    )


def test_real_plants_draw_no_warning_from_check():
    plants = sorted((CASES / "plants").rglob("*.toml"))
    assert len(plants) > 30 and [(path.name, *found) for path in plants if (found := likely_slips(load(path)))] == []


@pytest.mark.parametrize(
    ("rates", "table", "cause"),
    [
        ('x = "z"\nz = "-x"', "dt = 0.1", "rounding"),
        ('x = "z - x"\nz = "(x - z)/3"', "dt = 0.1", "rounding"),
        ('x = "z"\nz = "-x"', 'dt = 0.1\nmethod = "rk4"', "the sampling method"),
        ('x = "z"\nz = "-z"', "dt = 0.1", None),
        ('x = "z"\nz = "-x - z"', "dt = 0.1", None),
    ],
)
def test_a_pole_that_sampling_moves_off_the_unit_circle(read, rates, table, cause):
    tables = {"states": FREE, "dynamics": rates, "sets": STARTS, "continuous": table}
    why = moved_pole(read(**tables))
    assert cause in why if cause else why is None
    assert moved_pole(read("horizon = 9", **tables)) is None
