"""Which figures each answer has, and what is in them."""

import io
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import matplotlib
import numpy as np
import pytest
from front.driving import HEAVY, forbid
from reports.answers import CASES, case, oddly_named, proved, rooms_bracket, suspected

import opacert
from opacert.reports import figures, page
from opacert.results import Bracket

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def drawn(answer):
    found = figures(answer)
    for figure in found.values():
        figure.savefig(io.BytesIO(), format="png", dpi=30)
    return found


def lines(figure, label):
    return [line for line in figure.axes[0].lines if line.get_label() == label]


def keys(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_leak_shows_the_band_the_decoys_that_fall_out_and_the_inputs():
    result = proved("two_rooms", "0.05")
    found, witness = drawn(result), result.certificate.argument.witness
    assert found.keys() == {"outputs", "gap", "inputs"}
    seen = lines(found["outputs"], "secret run")[0].get_ydata()
    assert seen[0] == float(witness.start[1]) and len(seen) == len(witness.inputs) + 1
    band = found["outputs"].axes[0].collections[0].get_paths()[0].vertices
    assert np.allclose(abs(band[:, 1] - seen[band[:, 0].astype(int)]), 0.05)
    marks = lines(found["gap"], "falls out")
    assert len(marks) == len(lines(found["gap"], "other decoys")) + 1 > 3
    assert all(abs(mark.get_ydata()[0]) > 0.05 for mark in marks)
    held = [axes.patches[0].get_data().values for axes in found["inputs"].axes]
    assert np.array_equal(np.transpose(held), np.array(witness.inputs, dtype=float))


@pytest.mark.parametrize(("name", "start", "gap"), [("vehicle", [0, 0], 1), ("corner", [1, 1], 0.5)])
def test_a_leak_at_step_0_shows_the_nearest_decoy_start(name, start, gap):
    (figure,) = drawn(suspected(case(name), 0.9 * gap, start, [])).values()
    secret, decoy = (lines(figure, label)[0].get_xydata() for label in ("secret start", "best decoy"))
    assert np.linalg.norm(secret - decoy) == pytest.approx(gap)


def test_decoys_that_leave_the_state_set_are_shown_crossing_its_edge():
    found = drawn(suspected(case("runway_slow"), 100, [0, "0.5"], [[]] * 17))
    assert found.keys() == {"outputs", "gap", "states"} and found["states"].axes[0].get_ylabel() == "p"
    exits = np.vstack([mark.get_xydata() for mark in lines(found["states"], "leaves X")])
    assert (exits[:, 1] > 10).all() and exits[:, 0].max() == 17


def test_a_thousand_steps():
    found = drawn(suspected(case("slow_drift"), 1, [1, 1], [[]] * 1001))
    assert max(mark.get_xdata()[0] for mark in lines(found["gap"], "falls out")) == 1001


def test_a_hundred_inputs_share_a_panel_if_alike_and_are_a_map_if_not():
    model = case("ring_100")
    alike = drawn(suspected(model, "0.05", [22] * 100, [[0] + [1] * 99] * 2))["inputs"]
    assert [axes.get_ylabel() for axes in alike.axes] == ["v1", "v2\n+ 98 alike"]
    ramp = [Fraction(k, 99) for k in range(100)]
    mapped = drawn(suspected(model, "0.05", [22] * 100, [ramp] * 2))["inputs"]
    assert np.allclose(mapped.axes[0].images[0].get_array()[:, 0], np.linspace(0, 1, 100))


def test_several_outputs_get_a_panel_each_and_one_distance():
    found = drawn(suspected(case("corner"), "0.49", [1, 1], [[0, 0]] * 4))
    assert [axes.get_ylabel() for axes in found["outputs"].axes] == ["y1", "y2"]
    assert lines(found["gap"], "best decoy")[0].get_ydata()[0] == pytest.approx(0.5)


def test_a_model_with_no_decoy_start_still_shows_its_secret_run():
    model = opacert.loads((CASES / "two_rooms.toml").read_text().replace("T1 >= 21.5", "T1 >= 21"))
    for inputs in ([], [[1, 1]]):
        result = suspected(model, 1, [22, 22], inputs)
        assert "best decoy" not in keys(drawn(result)["outputs"]) and "No decoy start was found" in page(result)


def test_a_witness_that_is_no_run_costs_only_the_figures():
    result = suspected(case("two_rooms"), 1, [22, 22], [[7, 7]])
    assert figures(result) == {} and "There is no figure" in page(result)


def test_opacity_shows_pairs_and_starts_outside_the_unsafe_region():
    plane = drawn(proved("vehicle", "1"))["pairs"]
    starts = lines(plane, "starts")[0].get_xydata()
    assert (starts[:, 0] < 1).all() and (starts[:, 1] >= 1).all()
    unsafe = [region.get_paths()[0] for region in plane.axes[0].collections]
    points = np.vstack([line.get_xydata() for line in lines(plane, "pairs of runs")])
    assert len(points) > 1000 and not any(path.contains_points(points + [1e-6, 0]).any() for path in unsafe)
    assert unsafe[0].contains_point((1, 2.1)) and unsafe[1].contains_point((2.1, 1))


def test_opacity_at_delta_0():
    gap = drawn(proved("mirror", "0"))["gap"]
    assert gap.axes[0].get_ylim()[1] > 1e-6 > max(line.get_ydata().max() for line in lines(gap, "pairs of runs"))


@pytest.mark.parametrize(
    ("lower", "upper", "zones"),
    [
        ("0.08", "0.1", ["not opaque", "not decided", "opaque"]),
        ("1", "1", ["not opaque", "opaque"]),
        ("0", "0.1", ["not opaque", "not decided", "opaque"]),
        ("0", None, ["not opaque", "not decided"]),
        ("1e9", None, ["not opaque", "not decided"]),
        (None, "1e-9", ["not decided", "opaque"]),
        (None, "0", ["opaque"]),
        (None, None, ["not decided"]),
    ],
)
def test_brackets_with_open_ends_and_zeros(lower, upper, zones):
    ends = [end and Fraction(end) for end in (lower, upper)]
    figure = drawn(Bracket(replace(case("two_rooms"), delta=None), *ends, estimate=float("inf")))["bracket"]
    assert keys(figure) == zones
    axes = figure.axes[0]
    assert [line.get_xdata()[0] for line in axes.lines] == [float(end) for end in ends if end is not None]
    assert all(line.get_xdata()[0] < axes.get_xlim()[1] for line in axes.lines)


def test_a_bracket_beyond_floating_point_costs_only_its_figure():
    assert "There is no figure" in page(Bracket(case("two_rooms"), Fraction(10) ** 400))


def test_a_bracket_shows_both_its_ends():
    assert figures(rooms_bracket()).keys() >= {"bracket", "lower_gap", "lower_inputs", "upper_pairs"}


@pytest.mark.parametrize("name", ["$x$", r"$\nonsense{$", "_θ"])
def test_names_are_not_read_as_mathematics(name):
    figure = figures(oddly_named(proved("two_rooms", "0.05"), name))["outputs"]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert f">{name}</text>" in svg.getvalue()


def test_a_page_is_the_same_each_time_whatever_the_settings_and_leaves_them_alone():
    result = proved("vehicle", "1")
    first = page(result)
    with matplotlib.rc_context({"axes.facecolor": "black", "text.usetex": True}):
        assert page(result) == first
        assert matplotlib.rcParams["axes.facecolor"] == "black"


def test_a_figure_shows_itself_in_a_notebook():
    assert figures(Bracket(case("vehicle")))["bracket"]._repr_png_().startswith(b"\x89PNG")


def test_something_else_is_refused():
    with pytest.raises(opacert.ModelError, match="expected a Result, a Bracket or an Audit, but found Model"):
        page(case("vehicle"))


def run(forbidden, code):
    preamble = f"import opacert, opacert.reports\nmodel = opacert.load({str(CASES / 'two_rooms.toml')!r})\n"
    done = subprocess.run([sys.executable, "-c", forbid(forbidden) + preamble + code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_page_without_figures_loads_nothing_heavy():
    assert "UNKNOWN" in run(HEAVY, "print(ascii(opacert.reports.page(opacert.Result(model, 1, 'unknown', 'late'))))")


def test_stored_certificates_are_drawn_without_the_solvers_or_pyplot(tmp_path):
    bracket, paths = rooms_bracket(), [str(tmp_path / name) for name in ("lower.json", "upper.json")]
    opacert.save_certificate(bracket.lower_certificate, paths[0])
    opacert.save_certificate(bracket.upper_certificate, paths[1])
    code = f"""
low, high = map(opacert.load_certificate, {paths!r})
print(opacert.reports.page(opacert.Bracket(model, low.delta, high.delta, low, high)).count("<img"))"""
    assert run(["cvxpy", "sympy", "highspy", "matplotlib.pyplot"], code) == "6\n"
