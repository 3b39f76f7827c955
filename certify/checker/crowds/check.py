"""The rules of each form for a secret at any time."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from flint import fmpq

from certify.checker import Certificate, loads, verify
from certify.checker.certificate import Form
from certify.checker.crowds import listed
from certify.checker.crowds.argument import Crowds, ListedCrowds, ListedLeak, MarkedLeak, NeverSecret, SecretAtStart
from certify.checker.crowds.crowds import crowd_obligations
from certify.checker.crowds.derived import derived, fence_obligations, reach_obligations
from certify.checker.crowds.timing import check_exposed
from certify.checker.exact.formulas import TRUE, Formula, Rejected
from certify.checker.exact.obligations import Obligation, cell_obligations, domain_obligations
from certify.checker.exact.system import System, Values
from certify.checker.exact.witness import Witness
from opacity_model.conditions import And, complement
from opacity_model.model import Model
from opacity_model.trusted.intervals import rational


def obligations(model: Model, argument: Form, delta: Fraction) -> Iterator[Obligation]:
    system = System(model)
    if isinstance(argument, NeverSecret):
        yield from fence_obligations(model, argument.fences)
        return
    yield from domain_obligations(model)
    if isinstance(argument, SecretAtStart):
        yield from reach_obligations(system, argument)
    elif isinstance(argument, Crowds):
        yield from crowd_obligations(system, argument, rational(delta))
    elif isinstance(argument, MarkedLeak):
        yield from _marked_leak(system, argument, rational(delta))
    elif isinstance(argument, ListedCrowds | ListedLeak):
        yield from listed.listing_obligations(system, argument.listing)
    else:
        raise Rejected("the argument has no form that these rules know")


def check(model: Model, argument: Form, delta: Fraction) -> None:
    if isinstance(argument, ListedCrowds):
        listed.check_crowds(model, argument, rational(delta))
    elif isinstance(argument, ListedLeak):
        listed.check_leak(model, argument, rational(delta))
    elif isinstance(argument, NeverSecret | SecretAtStart) and argument.inner is not None:
        # The derived model asks for initial-state opacity, for which `derived` refuses: so nesting ends there.
        verify(derived(model, argument), inner_certificate(argument.inner), delta)


def inner_certificate(text: str) -> Certificate:
    if (inner := loads(text)).verdict != "opaque":
        raise Rejected("the certificate inside it does not claim opacity")
    return inner


def _marked_leak(system: System, argument: MarkedLeak, delta: fmpq) -> Iterator[Obligation]:
    """A leak along a run, in which decoys start anywhere in X0 and must not be secret at the exposed steps."""
    model, exposed = system.model, set(argument.exposed)
    check_exposed(model, argument.exposed, len(argument.witness.inputs))
    starts, outside = And((model.state_set, model.initial)), complement(model.secret)

    def also(step: int, state: Values) -> Formula:
        return system.holds(outside, state) if step in exposed else TRUE

    witness = Witness(system, argument.witness, delta, starts)
    return cell_obligations(witness, starts, argument.start, argument.stages, also)
