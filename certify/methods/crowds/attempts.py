"""The attempts at opacity for a secret at any time that build crowds themselves, cheapest first."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

from flint import fmpq

from certify.checker import Certificate
from certify.checker.crowds.argument import Crowds
from certify.failures import NoProof
from certify.methods.crowds import following, images
from certify.methods.crowds.flanking import one_image, two_images, zones
from certify.methods.crowds.reach import Reach
from certify.methods.crowds.resting import at_rest, equilibrium
from certify.methods.crowds.sides import Sides
from certify.methods.crowds.turning import pulled_inputs, turning_off
from certify.polynomials.model import PolynomialModel
from certify.proving.search import certify
from certify.strategies.plans import Target, Values
from opacity_model.trusted.intervals import fraction

Recipe = tuple[str, Callable[[Target], Certificate]]
"""How it works, in words, and the attempt itself, which raises `NoProof`."""


def _proved(system: PolynomialModel, crowds: Crowds, squared_gap: fmpq, target: Target) -> Certificate:
    return certify(system.model, crowds, fraction(target.delta(squared_gap)))


def by_resting(system: PolynomialModel) -> Iterator[Recipe]:
    def run(state: Values, inputs: Values, target: Target) -> Certificate:
        return _proved(system, *at_rest(system, state, inputs), target)

    if not system.model.public and (point := equilibrium(system.model)):
        yield "a decoy at rest outside the secret set", partial(run, *point)


def by_images(reach: Reach, sides: Sequence[Sides]) -> Iterator[Recipe]:
    system = reach.system

    def run(build: Callable[..., tuple[Crowds, fmpq]], where: tuple[object, ...], target: Target) -> Certificate:
        return _proved(system, *build(system, reach.box(), *where), target)

    shapes = [shape for shape, most in images.MAX_STATES.items() if system.linear and len(system.states) <= most]
    for shape, atoms in product(shapes, sides):
        kind = "an affine image" if shape == images.FULL else "a scaled copy"
        yield f"{kind} of the run that is never secret", partial(run, one_image, (atoms, shape))
    for zone in zones(sides) if images.FULL in shapes else ():
        words = "a crowd of two decoys, one on each side of the secret set"
        yield words, partial(run, two_images, (zone,))


def by_turning_off(reach: Reach, sides: Sequence[Sides]) -> Iterator[Recipe]:
    system = reach.system

    def run(target: Target) -> Certificate:
        """Boxes do not minimise the gap, so only the target's goal is tried."""
        failure = NoProof("the model has no bounded input to turn off with")
        for inputs in pulled_inputs(system):
            try:
                crowds = turning_off(reach, sides, inputs, target.goal)
                return certify(system.model, crowds, fraction(target.goal))
            except NoProof as error:
                failure = error
        raise failure

    if len(system.states) <= following.MAX_STATES:
        yield "a crowd in which a new decoy turns off from the run at each step", run
