"""The registry of forms. docs/development.md says how to add one."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module

from certify.checker.bounds import argument as bounds
from certify.checker.cells import argument as cells
from certify.checker.certificate import Form, LeakAlongRun, LeakByDescent, Opacity
from certify.checker.crowds import argument as crowds
from certify.checker.exact.formulas import Rejected
from certify.checker.exact.obligations import Rules
from certify.checker.matrices import argument as matrices
from certify.checker.rounding import argument as rounding
from certify.checker.tubes import argument as tubes


@dataclass(frozen=True)
class Family:
    """Forms that share a folder of the checker, whose `check.py` has their `RULES`."""

    folder: str
    forms: tuple[type[Form], ...]
    floating: bool
    """Whether its rules work in floating point. They then need NumPy, so rules load only when they are asked for."""


FAMILIES = (
    Family("exact", (Opacity, LeakAlongRun, LeakByDescent), floating=False),
    Family("bounds", bounds.FORMS, floating=True),
    Family("tubes", tubes.FORMS, floating=True),
    Family("matrices", matrices.FORMS, floating=True),
    Family("cells", cells.FORMS, floating=True),
    Family("crowds", crowds.FORMS, floating=False),
    Family("rounding", rounding.FORMS, floating=False),
)
FORMS = {kind.form: kind for family in FAMILIES for kind in family.forms}
"""By the names that stored certificates give them."""


def family_of(argument: Form) -> Family:
    """By its exact type, since a subclass could change the verdict and keep the rules."""
    for family in FAMILIES:
        if any(type(argument) is kind for kind in family.forms):
            return family
    raise Rejected(f"its argument has the type {type(argument).__name__}, which is not a registered form")


def rules_of(argument: Form) -> Rules:
    return import_module(f"certify.checker.{family_of(argument).folder}.check").RULES[type(argument)]
