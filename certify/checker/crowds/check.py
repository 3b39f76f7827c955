"""The rules of each form for a secret at any time."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from certify.checker import Certificate, loads, verify_loaded
from certify.checker.crowds import listed
from certify.checker.crowds.argument import Crowds, ListedCrowds, ListedLeak, MarkedLeak, NeverSecret, SecretAtStart
from certify.checker.crowds.crowds import crowd_obligations
from certify.checker.crowds.derived import derived, fence_obligations, reach_obligations
from certify.checker.crowds.timing import check_exposed
from certify.checker.exact.formulas import TRUE, Formula, Rejected
from certify.checker.exact.obligations import Obligation, Rules, cell_obligations, domain_obligations
from certify.checker.exact.system import System, Values
from certify.checker.exact.witness import Witness
from opacity_model.conditions import And, complement
from opacity_model.model import Model
from opacity_model.trusted.intervals import rational


def _crowds(model: Model, argument: Crowds, delta: Fraction) -> Iterator[Obligation]:
    yield from domain_obligations(model)
    yield from crowd_obligations(System(model), argument, rational(delta))


def _listing(model: Model, argument: ListedCrowds | ListedLeak, delta: Fraction) -> Iterator[Obligation]:
    yield from domain_obligations(model)
    yield from listed.listing_obligations(System(model), argument.listing)


def _reach(model: Model, argument: SecretAtStart, delta: Fraction) -> Iterator[Obligation]:
    yield from domain_obligations(model)
    yield from reach_obligations(System(model), argument)


def _fences(model: Model, argument: NeverSecret, delta: Fraction) -> Iterator[Obligation]:
    return fence_obligations(model, argument.fences)


def _check_inner(model: Model, argument: NeverSecret | SecretAtStart, delta: Fraction) -> None:
    if argument.inner is not None:
        # The derived model asks for initial-state opacity, for which `derived` refuses: so nesting ends there.
        verify_loaded(derived(model, argument), inner_certificate(argument.inner), delta)


def inner_certificate(text: str) -> Certificate:
    if (inner := loads(text)).verdict != "opaque":
        raise Rejected("the certificate inside it does not claim opacity")
    return inner


def _marked_leak(model: Model, argument: MarkedLeak, delta: Fraction) -> Iterator[Obligation]:
    """A leak along a run, in which decoys start anywhere in X0 and must not be secret at the exposed steps."""
    yield from domain_obligations(model)
    system, exposed = System(model), set(argument.exposed)
    check_exposed(model, argument.exposed, len(argument.witness.inputs))
    starts, outside = And((model.state_set, model.initial)), complement(model.secret)

    def also(step: int, state: Values) -> Formula:
        return system.holds(outside, state) if step in exposed else TRUE

    witness = Witness(system, argument.witness, rational(delta), starts)
    yield from cell_obligations(witness, starts, argument.start, argument.stages, also)


RULES = {
    Crowds: Rules(_crowds, check=None),
    MarkedLeak: Rules(_marked_leak, check=None),
    ListedCrowds: Rules(_listing, listed.check_crowds),
    ListedLeak: Rules(_listing, listed.check_leak),
    NeverSecret: Rules(_fences, _check_inner),
    SecretAtStart: Rules(_reach, _check_inner),
}
