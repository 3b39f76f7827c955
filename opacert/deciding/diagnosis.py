"""The likeliest reason that a question stayed unknown. It is a guess, but one from what the search found."""

from __future__ import annotations

from fractions import Fraction

from certify.checker.matrices.plant import is_linear
from opacert.deciding.provers import Provers
from opacity_model.review.obstacles import along_pair
from opacity_model.review.slips import moved_pole

_NEAR = 0.05  # Of delta. A gap this close to it leaves a proof little room.
_AMPLE = 2  # Times the gap. Below this, many a nonlinear model is opaque but too hard to prove so.
_MANY_STATES = 10  # Beyond, a nonlinear model is seldom proved opaque unless it is monotone.
_LONG_RUN = 100  # Steps. The bounds on a nonlinear model's decoys have often grown too loose by then.


def advice(provers: Provers, delta: Fraction) -> tuple[str, ...]:
    """The one likeliest obstacle, or nothing if there is no evidence of any."""
    obstacle = _obstacle(provers, delta)
    return (f"The likeliest obstacle is that {obstacle}.",) if obstacle else ()


def _obstacle(provers: Provers, delta: Fraction) -> str | None:
    model, found = provers.model, provers.searching.found
    if found is None or found.witness is None:
        return moved_pole(model)
    if abs(found.gap - delta) < _NEAR * delta:
        return f"delta is within {_NEAR:.0%} of the search's gap, which leaves a proof little room"
    if provers.searching.suspected(delta) == "not_opaque":
        steps = len(found.witness.inputs)
        return f"every decoy must be ruled out over as many as {steps} steps" if steps > _LONG_RUN else None
    if pole := moved_pole(model):
        return pole
    if len(model.states) > _MANY_STATES:
        return None if is_linear(model) else f"the model is nonlinear and has as many as {len(model.states)} states"
    if found.best_decoy is not None and (finding := along_pair(model, found.witness, found.best_decoy)):
        return finding
    if "growing" in found.doubts:
        return "a longer run leaks after all, since the gap was still growing"
    if delta < _AMPLE * found.gap:
        return f"delta is only {delta / found.gap:.3g} times the search's gap, which leaves a proof little room"
    return None
