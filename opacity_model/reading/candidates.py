"""A barrier and a policy written by someone else, to be audited."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from opacity_model.errors import ModelError
from opacity_model.expressions import Expr
from opacity_model.files import StrPath, read_text
from opacity_model.formulas.parser import Context
from opacity_model.formulas.scope import Scope
from opacity_model.messages import at
from opacity_model.model import Model
from opacity_model.reading.documents import (
    KEYS,
    Table,
    check_format,
    check_keys,
    expression,
    expressions,
    parse_document,
)


@dataclass(frozen=True)
class Candidate:
    """The claim that {barrier <= level} holds the starts and is never left. The decoy's x is `Var("x'")`.

    `policy` gives the decoy's inputs from x, x' and u. `start` gives its start from x, if the author gave one.
    """

    barrier: Expr
    level: Fraction
    policy: Mapping[str, Expr]
    start: Mapping[str, Expr] | None = None


def load_candidate(path: StrPath, model: Model) -> Candidate:
    """Read a candidate, which may use the model's parameters and definitions. Raises `ModelError`."""
    text = read_text(path)
    with at(os.fspath(path), ", "):
        return _build(parse_document(text), model)


def _build(document: Table, model: Model) -> Candidate:
    check_format(document, latest=1)
    if "states" in document:
        raise ModelError("top level: this is a model, not a candidate. Give the model first and the candidate second.")
    check_keys(document, KEYS["candidate"], "top level")
    for key in ("barrier", "level"):
        if key not in document:
            raise ModelError(f"top level: there is no {key}. Add a line {key} = ... above the first [table].")
    scope = Scope()
    pair = (*model.state_names, *(f"{name}'" for name in model.state_names))
    for name in (*pair, *model.input_names):
        scope.declare_variable(name)
    with scope.branch():  # The model has been checked, and a branch that it never takes may have no value.
        for name, body in (*model.parameters.items(), *model.definitions.items()):
            (scope.declare_stage if model.sampling and name in model.definitions else scope.declare)(name, body)
    with at("barrier"):
        of_pair = Context(scope, scope.mask(pair), "a barrier depends on the two states alone", hats=True)
        barrier = expression(document["barrier"], of_pair)
    with at("level"):
        level = scope.rational(expression(document["level"], Context(scope, 0, "the level is a constant", hats=True)))
    policy = expressions(document, "policy", model.input_names, Context(scope, hats=True))
    of_secret = Context(scope, scope.mask(model.state_names), "the start depends on the secret start alone", hats=True)
    start = expressions(document, "start", model.state_names, of_secret) if "start" in document else None
    return Candidate(barrier, level, policy, start)
