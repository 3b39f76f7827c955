"""Chooses the figures for an answer. Importing this loads numpy and matplotlib."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from certify.checker import Certificate, Rejected
from certify.checker.certificate import Form
from opacert.presenting.forms import decoy_of, held_certificate, view_of
from opacert.reports import decoys, leak_plots, opacity_plots, pairs
from opacert.reports.canvas import Plot
from opacert.reports.plant import DrawnPlant
from opacity_model import Model
from opacity_model.notions import INITIAL_STATE
from opacity_model.runs import Run
from opacity_model.trusted.simulation import NotARun


def plots(model: Model, delta: Fraction, evidence: Certificate | Run, hint: Run | None) -> dict[str, Plot]:
    """Of a certificate or a suspected leak. There are none if its runs cannot be had in floating point."""
    try:
        # Runs that overflow or leave a function's domain are dropped as runs that leave X.
        with np.errstate(all="ignore"):
            if isinstance(evidence, Certificate):
                return _of_argument(model, delta, evidence.argument, hint)
            plant = DrawnPlant(model)
            return leak_plots.plots(plant, decoys.along_run(plant, evidence, delta, hint))
    except (ArithmeticError, NotARun, Rejected):
        return {}


def _of_argument(
    model: Model, delta: Fraction, argument: Form, hint: Run | None, has_roles: bool = False
) -> dict[str, Plot]:
    """With `has_roles`, a derived state marks all the user's runs as secret ones, and their decoys as not."""
    # The decoy of a derived model is the decoy of this one, and has the same outputs.
    if inner := held_certificate(argument, model):
        return _of_argument(inner[0], delta, inner[1].argument, None, len(inner[0].states) > len(model.states))
    plant = DrawnPlant(model)
    if run := argument.secret_run:
        return leak_plots.plots(plant, decoys.along_run(plant, run, delta, hint, argument.exposed))
    if prefix := argument.secret_prefix:
        return leak_plots.plots(plant, decoys.under_feedback(plant, prefix.start, argument.secret_policy, delta, hint))
    decoy = decoy_of(model, argument, plant.units)
    followed = decoy and pairs.follow(plant, decoy, float(delta))
    if not followed:
        return {}
    bands_of = view_of(argument).bands
    bands = bands_of(model, argument, len(followed.gaps) - 1) if bands_of else None
    # For a secret at any time, every run needs a decoy, wherever it starts.
    runs = "secret run" if model.opacity == INITIAL_STATE and not has_roles else "run"
    return opacity_plots.plots(plant, followed, bands, float(delta), runs)
