"""A model as tuning and fitting see it: the states that matter, their ranges, and inputs to draw."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from certify.checker.bounds.motion import tracked
from certify.failures import NoProof
from certify.polynomials.expansion import at_rest
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array
from certify.strategies.inputs import InputSampler
from certify.strategies.pairs import depth
from opacity_model.conditions import Condition
from opacity_model.expressions import mentioned
from opacity_model.floating.evaluation import Evaluator
from opacity_model.model import Model
from opacity_model.trees import sides_of, substitute_in


class SampledPlant:
    def __init__(self, model: Model) -> None:
        self.model, self.states, self.inputs = model, tracked(model), list(model.input_names)
        used = mentioned([*model.dynamics, *sides_of([model.input_condition])])
        if any(None in (u.low, u.high) for u in model.inputs if u.name in used):
            raise NoProof("an input has no bound")
        self.rows = [model.state_names.index(name) for name in self.states]
        self.state_low, self.state_high = _ends(model, self.states)
        self.input_low, self.input_high = (np.nan_to_num(end, posinf=0, neginf=0) for end in _ends(model, self.inputs))
        self.sets = PolynomialModel(at_rest(model))
        self.sampler = InputSampler(self.sets)

    def keeps(self, part: Condition) -> bool:
        """Whether, at samples, no step from X breaks this part of it, as none takes a stock below 0."""
        rng, units = np.random.default_rng(0), self.sets.unit_array(self.states)
        low = np.where(np.isfinite(self.state_low), self.state_low, np.minimum(self.state_high, 0) - 10 * units)
        high = np.where(np.isfinite(self.state_high), self.state_high, np.maximum(self.state_low, 0) + 10 * units)
        points = low[:, None] + (high - low)[:, None] * np.clip(rng.uniform(-0.4, 1.4, (len(low), 2000)), 0, 1)
        later = substitute_in(part, dict(zip(self.model.state_names, self.model.dynamics, strict=True)))
        depths = Evaluator([depth(self.model.state_set), depth(later)], self.states + self.inputs)
        now, then = depths(np.vstack([points, self.sampler.points(rng, points.shape[1])]))
        return bool((then[now >= 0] >= -1e-12 * np.abs(then).max()).all())


def _ends(model: Model, names: Sequence[str]) -> tuple[Array, Array]:
    entries = {entry.name: entry for entry in (*model.states, *model.inputs)}
    low = [-np.inf if (end := entries[name].low) is None else float(end) for name in names]
    high = [np.inf if (end := entries[name].high) is None else float(end) for name in names]
    return np.array(low), np.array(high)
