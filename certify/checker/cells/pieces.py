"""Pieces of the decoys' states and inputs, and the bounds that multipliers prove on them.

Arrays have the pieces along their last axis. Work under `np.errstate(all="ignore")`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from certify.checker.cells.argument import UNCUT
from opacity_model.trusted.affine import Affine
from opacity_model.trusted.elementary import Array
from opacity_model.trusted.metering import spend

ENTRIES_PER_UNIT = 16  # Of work, as the meter counts it.
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer[Any]]
Weights = tuple[Indices, Array]
"""Facts by their numbers, and a weight of at least 0 for each, as [slot, bound, piece]."""


@dataclass(frozen=True)
class Pieces:
    """The points of a box whose states x have normals . x <= offsets, and at which the switches are as set."""

    low: Array
    high: Array
    normals: Array
    offsets: Array
    settings: Mapping[int, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.low.shape[1])

    def take(self, chosen: Indices) -> Pieces:
        spend(len(chosen) * (len(self.low) * (2 + len(self.offsets)) + len(self.settings)) // ENTRIES_PER_UNIT)
        arrays = (array[..., chosen] for array in (self.low, self.high, self.normals, self.offsets))
        low, high, normals, offsets = arrays
        return Pieces(low, high, normals, offsets, {k: setting[chosen] for k, setting in self.settings.items()})

    def narrowed(self, bounds: Array) -> Pieces:
        """By upper bounds on each variable and on minus each. One that is NaN changes nothing."""
        above, below = np.split(bounds, 2)
        return replace(self, low=np.fmax(self.low, -below), high=np.fmin(self.high, above))

    def cut(self, cuts: Indices) -> Pieces:
        """The lower halves and the uncut pieces, and then the upper halves. Together they hold every point."""
        halved = np.flatnonzero(cuts != UNCUT)
        both = self.take(np.concatenate([np.arange(len(self)), halved]))
        axes, upper = np.concatenate([cuts, cuts[halved]]), np.arange(len(both)) >= len(self)
        across, middle = axes == np.arange(len(both.low))[:, None], both.low / 2 + both.high / 2
        low, high = np.where(across & upper, middle, both.low), np.where(across & ~upper, middle, both.high)
        settings = dict(both.settings)
        for axis in np.unique(axes[axes >= len(low)]).tolist():
            before = settings.get(axis - len(low), np.zeros(len(both)))
            settings[axis - len(low)] = np.where(axes == axis, np.where(upper, 1.0, -1.0), before)
        return Pieces(low, high, both.normals, both.offsets, settings)


def exactly(values: Array, like: Affine) -> Affine:
    """A vector of forms for floats that are meant exactly, with the symbols and pieces of the vector `like`."""
    centre = np.broadcast_to(values, (len(values), like.centre.shape[-1]))
    return Affine(centre, np.zeros((len(like.terms), *centre.shape)), np.zeros(centre.shape))


def joined(vectors: Sequence[Affine]) -> Affine:
    return Affine(
        np.concatenate([vector.centre for vector in vectors]),
        np.concatenate([vector.terms for vector in vectors], axis=1),
        np.concatenate([vector.rest for vector in vectors]),
    )


def along(normals: Array, vector: Affine) -> Affine:
    """normals . vector, for normals given as [entry, normal, piece]."""
    spend(vector.terms.size * normals.shape[1] // ENTRIES_PER_UNIT)
    return vector[:, None].scaled(normals).sum(0)


def extents(vector: Affine, normals: Array | None = None) -> Affine:
    """What a box bounds from above: each entry, and minus each. Then what the sides with these normals do."""
    return joined([vector, -vector] if normals is None else [vector, -vector, along(normals, vector)])


def with_facts(forms: Affine, facts: Affine, multipliers: Weights) -> Affine:
    """Forms that are at least `forms` wherever all the facts are at least 0."""
    used, weights = multipliers
    spend(used.size * len(facts.terms) // ENTRIES_PER_UNIT)
    return forms + facts[used, np.arange(used.shape[-1])].scaled(weights).sum(0)
