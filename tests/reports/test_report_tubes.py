"""The figure of a tube: the simulated pairs lie in the proved bands, and the errors' band lies within delta."""

from functools import cache

import numpy as np
import pytest
from methods.tubes.loops import proved, tubes_in

from opacert.reports import evidence_in, figures, page

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@cache
def plots(name):
    (shown,) = evidence_in(proved(name))
    return shown.plots()


def band(axes):
    """Its two ends at each step, read from the polygon that is drawn."""
    steps, heights = np.vstack([path.vertices for path in axes.collections[0].get_paths()]).T
    return np.array([(heights[steps == k].min(), heights[steps == k].max()) for k in range(int(steps.max()) + 1)]).T


def lines(axes, *labels):
    return np.array([line.get_ydata() for line in axes.lines if line.get_label() in labels])


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("cart", {"seen": 0.1}),
        ("two pieces", {"seen": 0.1, "pace": 0.2}),
        ("swing", {"seen": 0.06}),
        ("effort", {"seen": 0.5}),
        ("root_unvisited", {"y": 0.3}),
        ("steered_shift", {"gps_east": 0.5, "gps_north": 0.5}),
    ],
)
def test_the_pairs_lie_in_the_bands_in_the_users_units(name, allowed):
    result = proved(name)
    drawn = {plot.figure.axes[0].get_ylabel(): plot.figure for key, plot in plots(name).items() if "tube" in key}
    assert drawn.keys() == allowed.keys()
    for output, figure in drawn.items():
        for axes in figure.axes:
            (low, high), runs = band(axes), lines(axes, "secret runs", "runs", "their decoys")
            assert len(runs) > 20 and runs.shape[1] == len(low) > (result.model.horizon or 60)
            assert (low - 1e-12 <= runs).all() and (runs <= high + 1e-12).all()
        errors = figure.axes[1]
        assert np.abs(band(errors)).max() <= allowed[output]
        assert {-allowed[output], allowed[output]} <= {line.get_ydata()[0] for line in errors.lines}


def test_the_bands_are_near_the_pairs():
    for axes in figures(proved("cart"))["tube"].axes:
        (low, high), runs = band(axes), lines(axes, "secret runs", "their decoys")
        assert (high - low).max() < 3 * np.ptp(runs, axis=0).max()


def test_a_tube_with_no_horizon_says_where_it_closes():
    result = proved("steered_shift")
    step, plot = tubes_in(result)[0].steps, plots("steered_shift")["tube"]
    above, below = plot.figure.axes
    assert [line.get_xdata()[0] for line in above.lines if line.get_label() == "tube closes"] == [step]
    assert below.get_xlabel() == "step, of dt = 0.1"
    assert f"The tube closes at step {step}" in plot.caption and "goes on beyond the part shown" in plot.caption


def test_a_tube_inside_another_certificate_is_of_every_run():
    text = page(proved("effort"))
    assert 'alt="The proved tube"' in text and "holds seen on every run." in text and "tube closes" not in text
