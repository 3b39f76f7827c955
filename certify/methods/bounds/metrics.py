"""A contraction metric fitted to samples: a matrix W(x) of polynomials that bounds the error e by e e' <= W.

    e0 e0' < W at the start,   J W J' < W(next),   H W H' < delta^2 I

All three are linear in W's coefficients. Errors are measured in their largest sizes in simulation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from certify.checker.bounds.argument import CLOCK, Polynomials
from certify.failures import NoProof
from certify.methods.bounds.bases import Basis
from certify.methods.bounds.exploring import Mask
from certify.methods.bounds.inequalities import (
    Blocks,
    Family,
    congruence,
    fit,
    least_eigenvalues,
    packed,
    unpacked,
    unpacking,
)
from certify.methods.bounds.invariants import Invariant
from certify.polynomials.numeric import Array
from opacity_model.floating.evaluation import Evaluator

_LARGEST = 10.0  # About the most that an entry of W may be. A wider metric would dwarf its own margin.
_LEAST_MARGIN = 2e-3
_MIN_RATE = 0.002
_EASY = 3.0  # The start and the outputs take few boxes, so they get this many times less margin than the step.
_SAMPLES, _DESCENTS = 4_000, 800


@dataclass(frozen=True)
class Shape:
    degree: int
    in_states: bool = True
    """If not, the metric varies only with the clock."""


@dataclass(frozen=True)
class Errors:
    """The errors that can reach an output."""

    names: Sequence[str]
    sizes: Array
    first: Evaluator
    """At step 0, from the secret start."""


def fit_metric(invariant: Invariant, errors: Errors, shape: Shape, delta: float, stage: str = "final") -> Polynomials:
    """The stages `cloud` and `trial` only tell quickly if there is hope, on simulated states or on the invariant."""
    if not errors.names:
        return Polynomials()
    rng = np.random.default_rng(0)
    points, inputs = (
        invariant.with_inputs(rng, invariant.cloud.points) if stage == "cloud" else invariant.samples(rng, _SAMPLES)
    )
    varying = [name for name, (a, b) in invariant.box.items() if a < b and (shape.in_states or name == CLOCK)]
    basis = Basis(invariant.scaled(points), shape.degree, [*map(list(invariant.box).index, varying)])
    conditions = _Conditions(invariant, errors, basis, delta)
    families = conditions.with_samples(points, inputs)

    def challenge(y: Array) -> list[Family]:
        """Descents of the margin, from the worst samples and from fresh ones."""
        worst = [at[:, np.argsort(family.margins(y))[:100]] for at, family in conditions.placed]
        fresh = invariant.samples(rng, _SAMPLES)[0]
        seeds = invariant.with_inputs(rng, np.hstack([*worst, fresh[:, rng.integers(fresh.shape[1], size=_DESCENTS)]]))
        return conditions.with_samples(*invariant.weakest(rng, *seeds, partial(conditions.margins_at, y)))

    if (solved := fit(families, _LEAST_MARGIN, challenge if stage == "final" else None)) is None:
        raise NoProof(f"no metric of degree {shape.degree} fits the samples")
    size = len(errors.names)
    metric = (
        np.einsum("ije,be->ijb", unpacking(size), _LARGEST * solved[0])
        * np.outer(errors.sizes, errors.sizes)[..., None]
    )
    return basis.polynomials(metric[np.triu_indices(size)])


class _Conditions:
    """The three inequalities at a growing list of samples."""

    def __init__(self, invariant: Invariant, errors: Errors, basis: Basis, delta: float) -> None:
        self._invariant, self._sizes, self._basis, self._delta = invariant, errors.sizes, basis, delta
        simulator = invariant.simulator
        self._rows = [simulator.names.index(name) for name in errors.names]
        self._outputs = Evaluator(list(simulator.plant.model.outputs.values()), simulator.names)
        self._points, self._inputs = np.empty((len(simulator.names), 0)), np.empty((len(simulator.plant.inputs), 0))
        first = (errors.first(invariant.cloud.starts.points[:-1]) / errors.sizes[:, None]).T
        start, weights = _EASY * first[:, :, None] * first[:, None], _EASY * self._weights(invariant.entries)
        self._started = Family(
            len(start),
            lambda k: Blocks(-packed(start[k]), [(weights[k], self._same(len(k)))]),
            lambda y: least_eigenvalues(unpacked(weights @ y) - start),
        )
        self.placed: list[tuple[Array, Family]] = []
        """The other families, each with its points."""

    def _weights(self, points: Array) -> Array:
        return _LARGEST * self._basis(self._invariant.scaled(points))

    def _same(self, count: int) -> Array:
        entries = len(self._rows) * (len(self._rows) + 1) // 2
        return np.broadcast_to(np.eye(entries), (count, entries, entries))

    def with_samples(self, points: Array, inputs: Array) -> list[Family]:
        self._points, self._inputs = np.hstack([self._points, points]), np.hstack([self._inputs, inputs])
        self.placed = [(self._points[:, where], family) for where, family in self._at(self._points, self._inputs)]
        return [self._started, *(family for _, family in self.placed)]

    def margins_at(self, y: Array, points: Array, inputs: Array) -> Array:
        margins = np.full(points.shape[1], np.inf)
        for where, family in self._at(points, inputs):
            margins[where] = np.minimum(margins[where], family.margins(y))
        return margins

    def _at(self, points: Array, inputs: Array) -> list[tuple[Mask, Family]]:
        """The conditions on the step and on the outputs, each with the points that it is about."""
        simulator, rows, sizes = self._invariant.simulator, self._rows, self._sizes
        later, taken = simulator.step(points, inputs)
        steps = simulator.slopes(points[:, taken], inputs[:, taken])[:, rows][:, :, rows] * sizes / sizes[:, None]
        outputs = self._outputs.slopes(points)[:, :, rows] * sizes / self._delta
        if not (np.isfinite(steps).all() and np.isfinite(outputs).all() and np.isfinite(later).all()):
            raise NoProof("a slope has no bound near the runs")
        now, rate = self._weights(points), max(self._invariant.cloud.rate, _MIN_RATE)
        before, then = now[taken] / rate, self._weights(later[:, taken]) / rate
        kept = Family(
            len(steps),
            lambda k: Blocks(
                0 * packed(steps[k]), [(then[k], self._same(len(k))), (-before[k], congruence(steps[k], steps[k]))]
            ),
            lambda y: least_eigenvalues(unpacked(then @ y) - steps @ unpacked(before @ y) @ steps.mT),
        )
        apart = simulator.plant.model.norm == "each"
        seen = np.split(outputs, outputs.shape[1] if apart else 1, axis=1)
        return [(taken, kept), *((np.ones_like(taken), _covering(part, now)) for part in seen)]


def _covering(seen: Array, weights: Array) -> Family:
    one, weights = _EASY * np.eye(seen.shape[1]), _EASY * weights
    return Family(
        len(seen),
        lambda k: Blocks(np.tile(packed(one), (len(k), 1)), [(-weights[k], congruence(seen[k], seen[k]))]),
        lambda y: least_eigenvalues(one - seen @ unpacked(weights @ y) @ seen.mT),
    )
