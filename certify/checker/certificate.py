"""What a certificate holds. docs/proofs/certificates.md gives the meaning of each part."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Generic, TypeVar

from flint import fmpq

from certify.checker.exact.formulas import Atom
from opacity_model.runs import Run
from opacity_model.trusted.polynomials import Monomial, Poly

T = TypeVar("T")
THE_START: tuple[int, ...] = (0,)
"""The steps that a leak of the initial state exposes."""


def hat(name: str) -> str:
    """The decoy's copy of a state or input."""
    return name + "'"


@dataclass(frozen=True)
class Branch(Generic[T]):
    """A node of a decision tree: `then` where test >= 0, and `otherwise` where test < 0."""

    test: Poly
    then: Branch[T] | T
    otherwise: Branch[T] | T


def leaves(tree: Branch[T] | T, path: tuple[Atom, ...] = ()) -> Iterator[tuple[tuple[Atom, ...], T]]:
    """Each leaf, with the tests that lead to it."""
    if isinstance(tree, Branch):
        branch: Branch[T] = tree
        yield from leaves(branch.then, (*path, Atom(branch.test)))
        yield from leaves(branch.otherwise, (*path, Atom(-branch.test, ">")))
    else:
        yield path, tree


class Form:
    """An argument for a verdict. Each form is a frozen dataclass of plain data, which `forms.py` registers."""

    form: ClassVar[str]
    """Its name in a stored certificate."""
    verdict: ClassVar[str]
    format: ClassVar[int] = 2
    """The first format that has it. It is written in that one, so that older releases can read it."""
    exposed: tuple[int, ...] = ()
    """For a leak, the steps in question: no close decoy is outside the secret set at all of them."""

    @property
    def secret_run(self) -> Run | None:
        """The run along which a leak is proved, if the proof follows one."""
        return None

    @property
    def secret_prefix(self) -> Run | None:
        """As much of a leak's secret run as the argument gives in numbers."""
        return self.secret_run

    @property
    def secret_policy(self) -> Mapping[str, Poly]:
        """For a leak with no `secret_run`, the inputs that go on from `secret_prefix`, as a feedback."""
        return {}


@dataclass(frozen=True)
class WitnessedLeak(Form):
    """A leak along a given run. It gives away the start, unless its form has `exposed` as a field."""

    verdict = "not_opaque"
    exposed = THE_START

    witness: Run

    @property
    def secret_run(self) -> Run:
        return self.witness


@dataclass(frozen=True)
class Move:
    """The decoy's start (by state name) or its input (by input name), and the mode that the pair enters."""

    values: Mapping[str, Poly]
    mode: int


@dataclass(frozen=True)
class Mode:
    invariant: tuple[Atom, ...]
    policy: Branch[Move] | Move


@dataclass(frozen=True)
class Opacity(Form):
    """A decoy for every secret run."""

    form = "modes"
    verdict = "opaque"
    format = 1

    start: Branch[Move] | Move
    modes: tuple[Mode, ...]


Routing = Branch[int | None] | int | None
"""Sends a decoy, by tests on the state that it arrives in, to a cell of that step. None: no close decoy arrives."""


@dataclass(frozen=True)
class StageCell:
    invariant: tuple[Atom, ...]
    following: Routing


@dataclass(frozen=True)
class LeakAlongRun(WitnessedLeak):
    """A secret run of T steps, and the cells that hold the close decoys at steps 0 to T - 1. Step T has none."""

    form = "run"
    format = 1

    start: Routing
    stages: tuple[tuple[StageCell, ...], ...]


@dataclass(frozen=True)
class LeakByDescent(Form):
    """A secret start and feedback under which `barrier` falls by `fall` at each step, but stays above `floor`."""

    form = "descent"
    verdict = "not_opaque"
    format = 1
    exposed = THE_START

    start: tuple[Fraction, ...]
    policy: Mapping[str, Poly]
    barrier: Poly
    invariant: tuple[Atom, ...]
    fall: fmpq
    floor: fmpq

    @property
    def secret_prefix(self) -> Run:
        return Run(self.start)

    @property
    def secret_policy(self) -> Mapping[str, Poly]:
        return self.policy


@dataclass(frozen=True)
class Squares:
    """The sum over k of weights[k] (rows[k] . basis)^2."""

    basis: tuple[Monomial, ...]
    rows: tuple[tuple[fmpq, ...], ...]
    weights: tuple[fmpq, ...]


@dataclass(frozen=True)
class Term:
    """A multiplier times the product of some facts, which are given by their place in the list of facts."""

    multiplier: fmpq | Squares | Poly
    facts: tuple[int, ...]


@dataclass(frozen=True)
class Identity:
    """Terms that are each at least 0, but whose sum is negative on the box that the facts give.

    Each (v, q) of `where` trades the variable v for `@v`, which stands for q: a polynomial, or that of a fact.
    """

    terms: tuple[Term, ...]
    where: tuple[tuple[str, int | Poly], ...] = ()


@dataclass(frozen=True)
class Split:
    test: Poly
    then: Proof
    otherwise: Proof


@dataclass(frozen=True)
class Cases:
    fact: int
    proofs: tuple[Proof, ...]


@dataclass(frozen=True)
class Lemma:
    atom: Atom
    proof: Proof


@dataclass(frozen=True)
class Enclose:
    """Ask for facts on a call: its `value`, its `definition`, or its `slope` from the argument `anchor`."""

    kind: str
    call: str
    anchor: Poly | None = None


@dataclass(frozen=True)
class Derive:
    steps: tuple[Lemma | Enclose, ...]
    proof: Proof


Proof = Identity | Split | Cases | Derive


@dataclass(frozen=True, repr=False)
class Certificate:
    """An argument for a verdict at `delta`, and a proof for each obligation that the argument gives rise to."""

    delta: Fraction
    argument: Form
    proofs: Mapping[str, Proof]

    @property
    def verdict(self) -> str:
        return type(self.argument).verdict

    def __repr__(self) -> str:
        return f"<Certificate: {self.verdict} at delta = {self.delta}, {len(self.proofs)} proofs>"
