"""Figures of leaks for a secret at any time, and for sensors with precisions of their own."""

from fractions import Fraction

import numpy as np
import pytest
from front.driving import CASES

import opacert
from opacert.presenting.forms import held_certificate
from opacert.reports import decoys, drawing, leak_plots, page
from opacert.reports.plant import DrawnPlant
from opacity_model.runs import Run

TANK = """
    opacity = "infinite-step"
    states = { level = [0, 1] }
    inputs = { feed = [0, 1] }
    dynamics = { level = "0.5*level + 0.5*feed" }
    outputs = { y = "level" }
    precision = { y = 0.01 }
    sets = { initial = "level == 0", secret = "level > 0.8" }
"""
FILLED_AND_DRAINED = Run((Fraction(0),), tuple((Fraction(feed),) for feed in (1, 1, 1, 1, 0, 0)))


@pytest.mark.parametrize(("given", "step"), [(None, 4), ((3,), 3)])
def test_the_decoys_drawn_are_not_secret_at_the_step_in_question(given, step):
    plant = DrawnPlant(opacert.loads(TANK))
    with np.errstate(all="ignore"):
        runs = decoys.along_run(plant, FILLED_AND_DRAINED, Fraction(5), None, given)
        plots = leak_plots.plots(plant, runs)
    assert runs.exposed == (step,) and len(runs.decoys) > 1
    assert all(decoy.states[step, 0] <= 0.8 + 1e-7 for decoy in runs.decoys)
    assert f"at step {step}" in plots["secret"].caption
    lines = {line.get_label(): line for line in plots["outputs"].figure.axes[0].lines}
    assert lines["in question"].get_xdata()[0] == step
    assert lines["secret run"].get_ydata()[:3] == pytest.approx([0, 0.5, 0.75])


def test_opacity_is_drawn_in_the_sensors_own_units_and_norm_and_for_the_horizon():
    model = opacert.loads("""
        horizon = 5
        states = { x = [0, 10] }
        dynamics = { x = "x" }
        outputs = { a = "x", b = "-x" }
        precision = { a = 2, b = 2 }
        sets = { secret = "x > 9" }
    """)
    result = opacert.check(model, delta="0.6")
    plots = drawing.plots(model, result.delta, result.certificate, None)
    # The start at 10 has a decoy 1 away: half a precision in each output, which is 0.71 in the Euclidean norm.
    gaps = [line.get_ydata() for line in plots["gap"].figure.axes[0].lines if line.get_label() == "pairs of runs"]
    assert 0.49 < np.max(gaps) <= 0.6
    [starts] = [line for line in plots["pairs"].figure.axes[0].lines if line.get_label() == "starts"]
    assert np.abs(starts.get_xdata()).max() == pytest.approx(10)
    assert plots["gap"].caption.endswith("of up to 5 steps.")


def test_a_page_says_why_a_crowd_of_decoys_has_no_figure():
    result = opacert.check(CASES / "zone_now.toml", delta="1.05")
    assert "no single decoy" in page(result)


def test_a_proof_through_a_derived_model_is_drawn_by_its_inner_decoy():
    result = opacert.check(CASES / "rooms_ever.toml")
    assert held_certificate(result.certificate.argument, result.model)
    assert {"pairs", "gap"} <= set(drawing.plots(result.model, result.delta, result.certificate, None))
