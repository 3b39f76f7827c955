"""Which provers a model's notion of opacity calls for."""

from __future__ import annotations

from collections.abc import Callable

from certify.budget import Budget
from opacert.deciding.provers import Provers
from opacert.results import Options
from opacity_model.model import Model
from opacity_model.notions import INITIAL_STATE


def provers_for(model: Model, options: Options, budget: Budget, announce: Callable[[str], None]) -> Provers:
    if model.opacity == INITIAL_STATE:
        return Provers(model, options, budget, announce)
    from opacert.deciding.anytime import AnytimeProvers

    return AnytimeProvers(model, options, budget, announce)
