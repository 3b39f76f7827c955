"""What a check, a threshold search and an audit are asked, and what they give back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from certify.checker import Certificate
from opacity_model.model import Model
from opacity_model.runs import Run

FORMS = ("relation", "boxes", "stationary", "staged", "bounds", "tubes", "matrices", "run")
"""The kinds of argument that can be asked for. All but `run` prove opacity."""
LEAK_FORMS = ("run", "stationary", "matrices")


@dataclass(frozen=True)
class Options:
    """How to look for a proof. The defaults leave every choice to opacert."""

    seed: int = 0
    claim: str | None = None
    """Try only this verdict: `opaque` or `not_opaque`."""
    form: str | None = None
    degree: int | None = None
    """Of the barrier."""
    solver: str | None = None
    """`clarabel` or `scs`."""
    witness: Run | None = None
    earlier: tuple[Certificate, ...] = ()
    """Certificates for an earlier version of the model. Their witnesses and maps are tried before any search."""
    search: bool = True
    """If False, the falsifier runs only when a leak is to be proved and no witness is given."""
    exposed: tuple[int, ...] = ()
    """The steps in question for `witness`, if they are known."""


@dataclass(frozen=True)
class Result:
    """A verdict: `opaque` or `not_opaque` with a certificate that the checker accepted, or `unknown`."""

    model: Model
    delta: Fraction
    verdict: str
    reason: str
    """How the verdict was proved, or why there is none."""
    certificate: Certificate | None = None
    suspected: str | None = None
    """The search's guess, `opaque` or `not_opaque`; None if no search ran."""
    witness: Run | None = None
    """The secret run that leaks, or that is suspected to."""
    best_decoy: Run | None = None
    gap: float | None = None
    """The largest gap that the search found between a secret run and its best decoy."""
    tried: tuple[str, ...] = ()
    """Each proof that was attempted and failed, with how far it got."""
    seed: int = 0
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    """Likely slips in the model."""
    exposed: tuple[int, ...] = ()
    """For a leak, proved or suspected, the steps in question: no decoy of `witness` is non-secret at all of them."""
    opaque_from: Fraction | None = None
    """For an `unknown`, a larger delta at which the model is proved opaque."""
    leaks_up_to: Fraction | None = None
    """For an `unknown`, a smaller delta at which the model is proved not opaque."""
    opaque_for: int | None = None
    """For an `unknown`, a number of steps within which the model is proved opaque at `delta`."""
    doubts: tuple[str, ...] = ()
    """Why `gap` may not be the widest: any of `growing`, `timeout` and `rounding`, as in `falsify.Found`."""
    advice: tuple[str, ...] = ()
    """For an `unknown`, a guess at what stood in the way of a proof, if there is evidence of anything."""
    unfinished: bool = False
    """For an `unknown`, whether some attempt was still at work when the time ran out."""


@dataclass(frozen=True)
class Bracket:
    """The threshold lies between `lower`, proved not opaque, and `upper`, proved opaque. None is an open end."""

    model: Model
    lower: Fraction | None = None
    upper: Fraction | None = None
    lower_certificate: Certificate | None = None
    upper_certificate: Certificate | None = None
    reason: str = ""
    """Why the bracket stopped tightening."""
    estimate: float | None = None
    """The search's guess at the threshold."""
    seed: int = 0
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    """Likely slips in the model."""


@dataclass(frozen=True)
class Audit:
    """Someone's barrier and policy are `proved`, `refuted` or `unknown`."""

    model: Model
    delta: Fraction
    verdict: str
    reason: str
    certificate: Certificate | None = None
    obligation: str | None = None
    """The obligation that fails, in words."""
    point: Mapping[str, Fraction] | None = None
    """An exact point that breaks it. The decoy's x is `hat(x)`."""
    seconds: float = 0.0
