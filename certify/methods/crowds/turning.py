"""A crowd in which a new decoy turns off from the run at each step, and is out of the secret set some steps later.

It suits a secret that the inputs reach sooner than the observer sees it. Until a decoy is marked, its input is pulled
towards a corner of U. Each mode holds the decoys that turned off 1, 2, ... steps ago. In the first steps none is old
enough, so those modes also hold one that started outside the secret set.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice, product

from flint import fmpq

from certify.checker.crowds.argument import MARKED, OPEN, OUTSIDE, Child, CrowdMode, Crowds, Mark, Start, Step
from certify.checker.crowds.timing import shorter
from certify.checker.exact.formulas import TRUE
from certify.failures import NoProof
from certify.methods.crowds.following import Follower
from certify.methods.crowds.reach import Reach
from certify.methods.crowds.sides import Sides
from certify.methods.crowds.subsets import marking_for
from certify.polynomials.model import PolynomialModel
from certify.proving.boxes import highest
from certify.sets.propagation import Bounds
from certify.sets.regions import StartRegion
from certify.strategies.starts import start_maps
from opacity_model.notions import notion
from opacity_model.trusted.polynomials import Poly

_MAX_LEAD = 8  # Steps. The obligations grow as the square of it.
_MAX_CORNERS = 8
_PULLS = (fmpq(1), fmpq(1, 2), fmpq(1, 4), fmpq(1, 8))  # The share of the way to the corner.


def pulled_inputs(system: PolynomialModel) -> Iterator[dict[str, Poly]]:
    """The run's input, with some of its entries pulled towards an end of their range."""
    ends = [
        [None, *(end for end in system.range(name) if end is not None and name not in system.public_inputs)]
        for name in system.inputs
    ]
    corners = list(islice(product(*ends), 1, _MAX_CORNERS + 1))
    for pull, corner in product(_PULLS, corners):
        yield {
            name: u if end is None else u * (1 - pull) + end * pull
            for (name, u), end in zip(system.u.items(), corner, strict=True)
        }


def turning_off(reach: Reach, sides: Sequence[Sides], inputs: dict[str, Poly], delta: fmpq) -> Crowds:
    system, model = reach.system, reach.system.model
    asked, x = notion(model.opacity), system.x
    turning = Follower(system, inputs, delta)
    when = TRUE if asked.strong else system.holds(model.secret, x)

    turned = [turning.box([(system.in_x(x), *reach.box())], x, x)]
    while len(turned) == 1 or not turning.outside(turned[-1], when):
        if len(turned) > _MAX_LEAD:
            raise NoProof(f"a decoy may still be secret {_MAX_LEAD} steps after it turned off")
        turned.append(turning.step(turned[-1]))
    lead = len(turned) - 1
    start, early = _early(reach, sides, turning, lead)
    if not all(turning.outside(box, when) for box in early):
        raise NoProof("in the first steps, every decoy may be secret")

    modes = []
    for time in range(lead + 1):
        boxes = [*turned[1 : time + 1], *early[time : time + 1]]
        parents = [None, *range(min(time, lead - 1)), *([time] if time + 1 < lead else [])]
        step = Step(min(time + 1, lead), tuple(Child(parent, inputs) for parent in parents))
        mark = Mark(lead + 1, (len(boxes) - 1,))
        modes.append(CrowdMode(OPEN, None, reach.box(), tuple(map(turning.flow.atoms, boxes)), step, mark))
    # For a strong notion the decoy must stay out of the secret set, and otherwise it need only stay close.
    later = turning if asked.strong else Follower(system, system.u, delta)
    window = shorter(asked.steps, model.horizon)
    modes += later.modes([*map(highest, turned[-1], *early)], window, lead + 1, OUTSIDE if asked.strong else MARKED)
    return Crowds(marking_for(model), Start(0, (start,)), tuple(modes))


def _early(reach: Reach, sides: Sequence[Sides], turning: Follower, lead: int) -> tuple[dict[str, Poly], list[Bounds]]:
    """The start of the decoy for the first steps, and its box at each of them."""
    system = reach.system
    starts = [system.x]
    if reach.secret_start():
        # One affine map must serve every start.
        whole = StartRegion(system, reach.starts[0])
        targets = [StartRegion(system, (*whole.piece, *atoms)) for atoms in sides if len(reach.starts) == 1]
        starts = [values for target in targets for values in start_maps(whole, target)]
    for start in starts:
        boxes = [turning.box(reach.starts, system.x, start)]
        if turning.close(boxes[0]):
            while len(boxes) < lead:
                boxes.append(turning.step(boxes[-1]))
            return start, boxes
    raise NoProof("no close decoy was found for the secret starts")
