"""A contraction metric fitted to samples: a matrix W(x) of polynomials that bounds the error e by e e' <= W.

    e0 e0' < W at the start,   J W J' < W(next),   H W H' < delta^2 I

All three are linear in W's coefficients. Errors are measured in their largest sizes in simulation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from certify.budget import Budget, NoProof
from certify.checker.nonlinear.argument import Polynomials
from certify.nonlinear.bases import Basis
from certify.nonlinear.inequalities import (
    ROUNDS,
    Blocks,
    Family,
    congruence,
    fit,
    least_eigenvalues,
    packed,
    unpacked,
    unpacking,
)
from certify.nonlinear.invariants import Invariant
from certify.numeric import Array
from opacity_model.floating.evaluation import Evaluator

_LARGEST = 10.0  # About the most that an entry of W may be. A wider metric would dwarf its own margin.
_LEAST_MARGIN = 2e-3
_MIN_RATE = 0.002


@dataclass(frozen=True)
class Errors:
    """The errors that can reach an output."""

    names: Sequence[str]
    sizes: Array
    first: Array
    """At step 0, as [state, entry of the cloud]."""


def fit_metric(
    invariant: Invariant,
    samples: tuple[Array, Array],
    errors: Errors,
    degree: int,
    delta: float,
    budget: Budget,
    rounds: int = ROUNDS,
) -> Polynomials:
    simulator, (points, inputs), sizes = invariant.simulator, samples, errors.sizes
    model, rows = simulator.plant.model, [simulator.names.index(name) for name in errors.names]
    if not rows:
        return Polynomials()
    later, taken = simulator.step(points, inputs)
    steps = simulator.slopes(points[:, taken], inputs[:, taken])[:, rows][:, :, rows] * sizes / sizes[:, None]
    outputs = Evaluator(list(model.outputs.values()), simulator.names).slopes(points)[:, :, rows] * sizes / delta
    if not (np.isfinite(steps).all() and np.isfinite(outputs).all() and np.isfinite(later).all()):
        raise NoProof("a slope has no bound near the runs")
    basis = Basis(invariant.scaled(points), degree, [k for k, (a, b) in enumerate(invariant.box.values()) if a < b])
    now, then, first = (
        _LARGEST * basis(invariant.scaled(z)) for z in (points, later[:, taken], invariant.cloud.entries)
    )
    before, rate = now[taken], max(invariant.cloud.rate, _MIN_RATE)
    start = (errors.first / sizes[:, None]).T[:, :, None] * (errors.first / sizes[:, None]).T[:, None]
    entries = len(rows) * (len(rows) + 1) // 2

    def same(count: int) -> Array:
        return np.broadcast_to(np.eye(entries), (count, entries, entries))

    def covering(seen: Array) -> Family:
        one = np.eye(seen.shape[1])
        return Family(
            len(seen),
            lambda k: Blocks(np.tile(packed(one), (len(k), 1)), [(-now[k], congruence(seen[k], seen[k]))]),
            lambda y: least_eigenvalues(one - seen @ unpacked(now @ y) @ seen.mT),
        )

    families = [
        Family(
            len(start),
            lambda k: Blocks(-packed(start[k]), [(first[k], same(len(k)))]),
            lambda y: least_eigenvalues(unpacked(first @ y) - start),
        ),
        Family(
            len(steps),
            lambda k: Blocks(
                np.zeros((len(k), entries)),
                [(then[k] / rate, same(len(k))), (-before[k] / rate, congruence(steps[k], steps[k]))],
            ),
            lambda y: least_eigenvalues(unpacked(then @ y) - steps @ unpacked(before @ y) @ steps.mT) / rate,
        ),
        *map(covering, [outputs] if model.norm == "euclidean" else np.split(outputs, outputs.shape[1], axis=1)),
    ]
    if (solved := fit(families, _LEAST_MARGIN, budget, rounds)) is None:
        raise NoProof(f"no metric of degree {degree} fits the samples")
    metric = np.einsum("ije,be->ijb", unpacking(len(rows)), _LARGEST * solved[0]) * np.outer(sizes, sizes)[:, :, None]
    return basis.polynomials(metric[np.triu_indices(len(rows))])
