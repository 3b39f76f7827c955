"""Whether a model's functions are defined all over X and U, which is asked before any work on a verdict."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from certify.checker.bounds.boxes import Claim
from certify.checker.bounds.slopes import ONE
from certify.checker.exact.obligations import domain_obligations
from certify.failures import FAILURES, NoProof
from certify.methods.bounds.cuts import find_cuts
from certify.polynomials.expansion import Expansion
from certify.proving.points import breaking
from certify.proving.search import prove
from opacity_model import ModelError, format_number
from opacity_model.expressions import Apply, Expr, children, mentioned, variables, walk
from opacity_model.functions import Domain, domain_of
from opacity_model.model import Model
from opacity_model.trees import Call, as_printed, sides_of
from opacity_model.trusted.intervals import fraction

_TOTAL = ("atan2", "hypot")  # Written out with roots and quotients, which keep to their domains by construction.
_BOXES = 2_000  # For each call. Most need one box, and what needs more than this is at the end of its domain.


def undefined(expansion: Expansion) -> str | None:
    """Why no verdict can be given, if there is a reason. Raises `ModelError` at a point that shows a fault.

    A model that is too large to tell of goes on, since each certificate proves the domains that it needs.
    """
    model = expansion.model
    if all(_on_boxes(model, call) for call in _partial_calls(model)):
        return None
    with suppress(*FAILURES):
        for obligation in domain_obligations(expansion.within(0).model):
            try:
                prove(obligation)
            except NoProof:
                if (point := breaking(obligation, obligation.goal, 100)) is None:
                    return "a root, logarithm, tangent or division could not be shown to be defined on X and U"
                place = ", ".join(f"{name} = {format_number(fraction(x))}" for name, x in point.items())
                mend = "Narrow the ranges, or change the expression."
                raise ModelError(f"{model.name}: a function is outside its domain at {place}. {mend}") from None
    return None


def _partial_calls(model: Model) -> list[Expr]:
    """Those on a state or an input. The reader has refused any on a constant that is outside its domain."""
    sets = sides_of([model.state_condition, model.input_condition, model.initial, model.secret])
    roots = [*model.dynamics, *model.outputs.values(), *sets]
    nodes = [node for node in walk(roots, _may_be_undefined) if isinstance(node, Apply)]
    calls: list[Expr] = [node for node in nodes if domain_of(node.op) is not Domain.LINE]
    calls += [Apply("div", (ONE, node.args[1])) for node in nodes if node.op == "div"]
    return [call for call, names in zip(calls, variables(calls), strict=True) if names]


def _may_be_undefined(node: Expr) -> Sequence[Expr]:
    """The parts of a node, less the formula of a function that is defined wherever its arguments are."""
    return as_printed(node)[1:] if isinstance(node, Call) and node.name in _TOTAL else children(node)


def _on_boxes(model: Model, call: Expr) -> bool:
    used = mentioned([call])
    entries = [entry for entry in (*model.states, *model.inputs) if entry.name in used]
    box = {v.name: (v.low, v.high) for v in entries if v.low is not None and v.high is not None}
    with suppress(*FAILURES):
        claim = Claim("defined", box, (), lambda on: np.where(np.isfinite(on(call).size), 1.0, np.nan))
        return len(box) == len(used) and bool(find_cuts(claim, _BOXES))
    return False
