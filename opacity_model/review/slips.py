"""Signs that a model is not what its author meant. A verdict is about the model as written, so these only warn.

Runs are simulated in floating point, so NumPy loads when one of these is called.
"""

from __future__ import annotations

from opacity_model.model import Model
from opacity_model.review.slips_of_sets import idle_parts


def likely_slips(model: Model) -> list[str]:
    """Those that go with every answer. They take a few milliseconds to find."""
    return _slips(model, thorough=False)


def run_warnings(model: Model) -> list[str]:
    """The same, and any way in which runs leave X, which may well be meant."""
    return _slips(model, thorough=True)


def _slips(model: Model, thorough: bool) -> list[str]:
    import numpy as np

    from opacity_model.review.slips_of_runs import exits, trial_runs
    from opacity_model.review.slips_of_time import wrong_kind_of_time

    with np.errstate(all="ignore"):
        runs = trial_runs(model, thorough)
        of_time = list(wrong_kind_of_time(model, runs))
        of_runs = list(exits(model, runs, thorough)) if runs else []
    return [*model.notes, *idle_parts(model), *of_time, *of_runs]
