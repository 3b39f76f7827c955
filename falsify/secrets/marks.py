"""For a secret at any time: a first choice of the step in question, and of where the run then ends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from falsify.problem import FloatRun, Problem
from opacity_model.floating.tape import Array


def choose(problem: Problem, depth: Array, lengths: Array, chance: Array) -> tuple[Array, Array]:
    """The step in question and the length of each run, from its depth in the secret set as [step, lane].

    That step is the deepest where `chance` is 0. Elsewhere it is the first that is at least `1 - chance` as deep.
    """
    depth = np.where((np.arange(len(depth))[:, None] <= lengths) & ~np.isnan(depth), depth, -np.inf)
    deepest = depth.max(axis=0)
    marks = (depth >= deepest - (1e-3 + chance) * np.abs(deepest)).argmax(axis=0)
    steps = problem.notion.steps
    if steps is None:
        return marks, lengths
    # A strong notion asks about a whole window, which is best laid around the deepest step.
    return marks, np.minimum(lengths, marks + (steps // 2 if problem.notion.strong else steps))


def marked(problem: Problem, path: FloatRun) -> FloatRun:
    """The whole run, with the deepest step that may be in question as its mark."""
    if not problem.chooses_mark:
        return path
    depth = problem.guards.depth(problem.plant.trace(path.start[:, None], path.inputs[:, :, None])[0])[:, 0]
    first = problem.exposed(replace(path, mark=0))[0]
    return replace(path, mark=first + int(depth[first:].argmax()))
