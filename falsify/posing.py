"""From a model to a problem: its regions, and a natural unit for each variable and for the outputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from falsify.plants.guards import Guards
from falsify.plants.matrices import MatrixPlant, matrices
from falsify.plants.plant import FloatPlant, TapePlant
from falsify.problem import Problem, lengths
from opacity_model.conditions import complement
from opacity_model.floating.cells import SetCell, cells, intersection
from opacity_model.floating.evaluation import jacobian
from opacity_model.floating.sets import box, region
from opacity_model.floating.tape import Array
from opacity_model.model import Model
from opacity_model.notions import notion

_FAR = 1e6
"""A range this many times as wide as the starts are spread was written for "no bound", and tells nothing of size."""


def pose(model: Model, make_plant: Callable[[Array], FloatPlant] | None = None) -> Problem:
    """`make_plant` takes the typical sizes of the states. It is needed where the model's formulas are not the plant."""
    make_plant, asked = make_plant or _plant_maker(model), notion(model.opacity)
    domain, allowed = cells(model.state_set), cells(model.input_set)
    starts = intersection([domain, cells(model.initial)])
    secret, decoy = (intersection([starts, cells(part)]) for part in (model.secret, complement(model.secret)))
    scale, spread = _sizes(domain, model.state_names, spans_only=True), _sizes(secret + decoy, model.state_names)
    scale = np.where((scale > 0) & (scale < 1e15) & ~((spread > 0) & (scale > _FAR * spread)), scale, spread)
    sizes = np.concatenate([scale, _sizes(allowed, model.input_names)])
    if not sizes.all():
        sizes = _inferred(make_plant(np.where(scale > 0, scale, 1.0)), sizes, len(scale))
    scale, input_scale = sizes[: len(scale)], sizes[len(scale) :]
    if asked.initial:
        secrets, decoys = (region(found, model.state_names, scale) for found in (secret, decoy))
    else:
        # The pieces part at the edge of the secret set, so that starts on both sides of it are tried.
        secrets = decoys = region(secret + decoy, model.state_names, scale)
    inputs, rest = region(allowed, model.input_names, input_scale), np.zeros(len(model.inputs))
    if inputs.pieces:
        point, which = inputs.project(rest[:, None])
        rest = point[:, 0] if which[0] >= 0 else inputs.draw(np.random.default_rng(0), 96)[0][:, 0]
    problem = Problem(model, asked, make_plant(scale), secrets, decoys, inputs, scale, rest, Guards(model, scale))
    if problem.secrets.pieces and problem.inputs.pieces:
        problem.unit = _output_unit(problem)
    return problem


def _plant_maker(model: Model) -> Callable[[Array], FloatPlant]:
    found = matrices(model)
    return partial(TapePlant, model) if found is None else partial(MatrixPlant, model, matrix=found)


def _sizes(found: Sequence[SetCell], names: Sequence[str], spans_only: bool = False) -> Array:
    """The spread of the bounds on each variable, or else the size of its one bound; 0 if that tells nothing."""
    bounds = np.array([side for cell in found for side in box(cell, names)]).reshape(2 * len(found), len(names))
    finite = np.isfinite(bounds)
    top, bottom = bounds.max(axis=0, where=finite, initial=-np.inf), bounds.min(axis=0, where=finite, initial=np.inf)
    span = np.where(top > bottom, top - bottom, 0.0)
    if spans_only:
        return span * finite.all(axis=0)
    return np.where(span > 0, span, np.abs(bounds).max(axis=0, where=finite, initial=0.0))


def _inferred(plant: FloatPlant, sizes: Array, states: int) -> Array:
    """Give a variable with no bounds the size at which it matters as much as those that it is coupled to."""
    sizes, guess = sizes.copy(), np.where(sizes > 0, sizes, 1.0) * 0.37
    slopes = jacobian(lambda points: plant.trace(points[:states], points[None, states:])[0][1], guess, guess)
    slopes = np.nan_to_num(np.abs(slopes), posinf=0)
    while not sizes.all():
        driven = np.zeros(len(sizes))
        driven[:states] = slopes @ sizes
        effect = (slopes / np.where(sizes[:states] > 0, sizes[:states], np.inf)[:, None]).max(axis=0)
        found = np.where(effect > 0, 1 / effect, driven) * (sizes == 0)
        if not found.any():
            found[np.argmin(sizes)] = 1.0
        sizes += found
    return sizes


def _output_unit(problem: Problem) -> float:
    rng = np.random.default_rng(0)
    starts = np.hstack([part.draw(rng, 16)[0] for part in (problem.secrets, problem.decoys) if part.pieces])
    low, high = problem.inputs.window
    inputs = problem.admissible(low[:, None] + (high - low)[:, None] * rng.random((1, len(low), starts.shape[1])))
    for steps in (4, 64, 1024):
        outputs, excess = problem.plant.observe(starts, np.repeat(inputs, steps, axis=0))
        alive = (np.arange(steps + 1)[:, None] <= lengths(outputs, excess))[:, None]
        spread = outputs.max(axis=2, where=alive, initial=-np.inf) - outputs.min(axis=2, where=alive, initial=np.inf)
        spread = spread.max(axis=1)
        if (spread > 0).any():
            return float(np.median(spread[spread > 0]))
    return 1.0
