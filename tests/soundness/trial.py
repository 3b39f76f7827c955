"""One random model through opacert, with its verdicts held against an oracle, a replay and each other."""

import random
import time
import traceback
from dataclasses import dataclass
from fractions import Fraction

from soundness import loop_families, notion_families, oracles, plant_families
from soundness.language_families import LANGUAGE_FAMILIES
from soundness.replay import PLAYERS, WITH_MARGIN, replay

from certify import checker
from opacert.deciding import rounds
from opacert.deciding.decide import decide
from opacert.deciding.methods import METHODS, exact_opacity
from opacert.results import Options
from opacity_model import loads

GROUPS = {
    "initial": oracles.FAMILIES | plant_families.FAMILIES | loop_families.FAMILIES,
    "language": LANGUAGE_FAMILIES,
    "notions": notion_families.FAMILIES,
}
FAMILIES = {name: family for group in GROUPS.values() for name, family in group.items()}
FORMS = {"loop": "tubes"}  # The only way to opacity for a family, which other methods would often decide first.


def floating_point_first():
    """On small models the exact provers are so quick that the rules which round would seldom be tried."""
    opacity = next(row for row in METHODS if row.attempts is exact_opacity)
    rounds.METHODS = tuple(
        row for row in METHODS if row is not opacity and not ("run" in row.forms and row.work <= 0.5)
    )


@dataclass(frozen=True)
class Trial:
    family: str
    seed: int
    outcome: str
    """`opaque`, `not_opaque`, `unknown`, `crash` or `wrong`."""
    detail: str
    text: str
    form: str = ""


def objection(case, model, certificate, rng):
    """What shows the certificate's verdict to be wrong, if anything does."""
    if certificate.verdict == "not_opaque":
        witness = certificate.argument.secret_prefix
        return (
            "the oracle follows the witness"
            if case.followed(certificate.delta, witness.start, witness.inputs)
            else None
        )
    if case.leaks(certificate.delta):
        return "the oracle finds a leak"
    if type(certificate.argument) not in PLAYERS:
        return None
    return replay(model, certificate, rng, runs=6, steps=40 if isinstance(certificate.argument, WITH_MARGIN) else 6)[0]


def proved(model, delta, options, seconds):
    """A certificate that has been through its file format and the checker, or None."""
    found = decide(model, delta, options, time.monotonic() + seconds, lambda _: None).certificate
    if found is None:
        return None
    stored = checker.loads(checker.dumps(found))
    checker.verify(model, stored, delta)
    return stored


def trial(family, seed, seconds):
    rng = random.Random(f"{family} {seed}")
    case, form = FAMILIES[family](rng), FORMS.get(family)

    def ended(outcome, detail="", form=""):
        return Trial(family, seed, outcome, detail, f'delta = "{case.delta}"\n{case.text}', form)

    try:
        model = loads(case.text)
        first = proved(model, case.delta, Options(seed, form=form), seconds)
        if first is None and form is not None:
            first = proved(model, case.delta, Options(seed, "not_opaque"), seconds / 3)
        if first is None:
            return ended("unknown", "the oracle finds a leak" if case.leaks(case.delta) else "the oracle finds no leak")
        if fault := objection(case, model, first, rng):
            return ended("wrong", f"{first.verdict}, but {fault}")
        if rng.random() < 0.25:
            # Now ask the provers for what monotonicity rules out.
            further = rng.choice([Fraction(1), Fraction(11, 10)])
            claim = "not_opaque" if first.verdict == "opaque" else "opaque"
            delta = case.delta / further if claim == "opaque" else case.delta * further
            if proved(model, delta, Options(seed, claim, form=form if claim == "opaque" else None), seconds / 5):
                return ended("wrong", f"{first.verdict}, but {claim} at {delta}")
    except Exception:
        return ended("crash", traceback.format_exc())
    return ended(first.verdict, form=type(first.argument).__name__)
