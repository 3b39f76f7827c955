"""Chooses the figures for an answer. Importing this loads numpy and matplotlib."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from certify.checker import Certificate, Rejected
from certify.checker.certificate import Form, LeakAlongRun, LeakByDescent, Opacity
from opacert.presenting.forms import decoy_of, held_certificate
from opacert.reports import decoys, leak_plots, opacity_plots, pairs
from opacert.reports.canvas import Plot
from opacert.reports.plant import Plant
from opacity_model import Model
from opacity_model.runs import Run
from opacity_model.trusted.simulation import NotARun

_SETTLING = 60  # More steps to draw where the argument does not tell how long the errors take to settle.


def plots(model: Model, delta: Fraction, evidence: Certificate | Run, hint: Run | None) -> dict[str, Plot]:
    """Of a certificate or a suspected leak. There are none if its runs cannot be had in floating point."""
    argument = evidence.argument if isinstance(evidence, Certificate) else evidence
    try:
        # The decoy of a derived model is the decoy of this one, and has the same outputs.
        if isinstance(argument, Form) and (inner := held_certificate(argument, model)):
            return plots(inner[0], delta, inner[1], None)
        # Runs that overflow or leave a function's domain are dropped as runs that leave X.
        with np.errstate(all="ignore"):
            plant = Plant(model)
            if isinstance(argument, Opacity):
                return _of_opacity(plant, pairs.replay(plant, argument), delta)
            if isinstance(argument, Form) and argument.verdict == "opaque":
                decoy = decoy_of(model, argument)
                return _of_opacity(plant, pairs.follow(plant, decoy, _SETTLING, float(delta)), delta) if decoy else {}
            if isinstance(argument, LeakByDescent):
                return leak_plots.plots(plant, decoys.by_descent(plant, argument, delta, hint))
            if isinstance(argument, Form):
                witness = argument.secret_run
            else:
                witness = argument.witness if isinstance(argument, LeakAlongRun) else argument
            exposed = getattr(argument, "exposed", None)
            if witness is None:
                return {}
            return leak_plots.plots(plant, decoys.along_run(plant, witness, delta, hint, exposed))
    except (ArithmeticError, NotARun, Rejected):
        return {}


def _of_opacity(plant: Plant, replayed: pairs.Pairs | None, delta: Fraction) -> dict[str, Plot]:
    return {} if replayed is None else opacity_plots.plots(plant, replayed, float(delta))
