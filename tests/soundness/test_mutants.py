"""Change a certificate or its model until the claim is false: the checker must reject every one."""

import json
import random
import re
from dataclasses import replace
from fractions import Fraction

import pytest
from checker.exact.examples import DROP, STORED, certificate, document, model, parts, put
from soundness.solver import answers

from certify import checker
from opacity_model import ModelError, loads

# A delta at which each claim is false, by tests/answers.toml or by hand.
FALSE_AT = {
    "relation": "99/100",
    "boxes": "2/25",
    "branches": "49/100",
    "squares": "49/100",
    "run": "1/5",
    "run_sin": "1/5",
    "cells": "1/2",
    "descent": "3/4",
}


def changes(part):
    yield DROP
    if isinstance(part, str) and re.fullmatch("-?[0-9/]+", part):
        number = Fraction(part)
        others = {-number, 0, number * 2, number + Fraction(1, 1000), number - Fraction(1, 1000)}
        yield from map(str, sorted(others - {number}))
    elif part in (">=", ">", "=="):
        yield from sorted({">=", ">", "=="} - {part})
    elif isinstance(part, int):
        yield from (part + 1, part - 1, None)
    elif isinstance(part, dict) and "test" in part:
        yield from (part["then"], part["otherwise"])


def mutants(name, section, count):
    """Readable certificates that differ from the stored one in one place."""
    edits = [(path, new) for path, part in parts(document(name)) if path[0] == section for new in changes(part)]
    for path, new in random.Random(name).sample(edits, min(count, len(edits))):
        put(data := document(name), path, new)
        try:
            yield checker.loads(json.dumps(data))
        except checker.Unreadable:
            continue


def accepted(subject, claimed):
    try:
        checker.verify(subject, claimed)
    except checker.Rejected:
        return False
    return True


@pytest.mark.parametrize("name", FALSE_AT)
def test_no_mutant_proves_a_false_claim(name):
    subject, tried = model(name), [*mutants(name, "argument", 40), *mutants(name, "proofs", 40)]
    assert len(tried) > 40
    assert not any(accepted(subject, replace(mutant, delta=Fraction(FALSE_AT[name]))) for mutant in tried)


@pytest.mark.parametrize("name", ["relation", "boxes", "branches", "kink", "run", "cells", "descent"])
def test_z3_breaks_no_mutant_that_the_checker_accepts(name):
    subject = model(name)
    tried = [(subject, mutant) for mutant in mutants(name, "argument", 60)]
    tried += [(changed, certificate(name)) for changed in changed_models(name)]
    survivors = [pair for pair in tried if accepted(*pair)]
    assert len(survivors) < len(tried) > 40
    for pair in survivors[:: 1 + len(survivors) // 5]:
        assert "sat" not in answers(*pair).values()


def changed_models(name):
    """The model with one number or one comparison changed."""
    text = (STORED / f"{name}.toml").read_text()
    flips = {"<": ["<="], "<=": ["<"], ">": [">="], ">=": [">"], "==": ["<=", ">="]}
    for match in re.finditer(r"[<>]=?|==|(?<![\w.^])[0-9.]+", text):
        for new in flips.get(match[0]) or [f"{float(match[0]) * 1.25 + 0.01:.6f}"]:
            try:
                yield loads(text[: match.start()] + new + text[match.end() :])
            except ModelError:
                continue
