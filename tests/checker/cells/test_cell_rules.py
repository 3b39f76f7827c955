"""A stored leak by cells verifies for ever, and each way of spoiling it is rejected."""

import zlib
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from checker.cells.plants import KNOWN, run

from certify import checker
from certify.checker.cells.argument import EMPTY, REFINED, Multipliers, Symbols
from certify.checker.cells.check import INDEX, NUMBER, WEIGHT
from opacity_model import load
from opacity_model.conditions import And

STORED = Path(__file__).with_name("stored")
MODEL = load(STORED / "swing.toml")
TEXT = (STORED / "swing.json").read_text()
GOOD = checker.loads(TEXT)
LEAK = GOOD.argument


def array(data, kind):
    return np.frombuffer(zlib.decompress(data), kind)


def edited(part, name, kind, change):
    return replace(part, **{name: zlib.compress(np.asarray(change(array(getattr(part, name), kind)), kind).tobytes())})


def each_stage(change):
    return replace(LEAK, stages=tuple(map(change, LEAK.stages)))


def each_round(change):
    return each_stage(lambda stage: replace(stage, rounds=tuple(map(change, stage.rounds))))


def in_stages(name, change):
    return each_stage(lambda stage: edited(stage, name, NUMBER, change))


def in_rounds(name, change):
    return each_round(lambda turn: edited(turn, name, INDEX, change))


def in_multipliers(fate, name, kind, change):
    return each_round(lambda turn: replace(turn, **{fate: edited(getattr(turn, fate), name, kind, change)}))


def test_the_stored_certificate_verifies_and_is_written_back_the_same():
    checker.verify(MODEL, GOOD)
    assert checker.dumps(GOOD) == TEXT


def test_the_stored_certificate_uses_every_rule():
    rounds = [turn for stage in LEAK.stages for turn in stage.rounds]
    assert {EMPTY, REFINED, 0, 1} <= {fate for turn in rounds for fate in array(turn.fates, INDEX).tolist()}
    assert max(cut for turn in rounds for cut in array(turn.cuts, INDEX).tolist()) >= 3, "no switch is set"
    assert LEAK.symbols.pairs and LEAK.symbols.operations and any(stage.sides for stage in LEAK.stages)


def test_the_last_bits_of_another_machine_cannot_turn_it():
    checker.verify(MODEL, replace(GOOD, argument=in_stages("offsets", lambda ends: ends - 1e-13 * np.abs(ends))))


WITNESS, FIRST = LEAK.witness, LEAK.stages[0]
SPOILED = {
    "not a secret run": [
        replace(LEAK, witness=replace(WITNESS, start=(Fraction(0), Fraction(0)))),
        replace(LEAK, witness=replace(WITNESS, inputs=((Fraction(9),), *WITNESS.inputs[1:]))),
    ],
    "not in question": [replace(LEAK, exposed=(1,)), replace(LEAK, exposed=(-1,))],
    "it marks": [replace(LEAK, exposed=()), replace(LEAK, exposed=(0, 1))],
    "variables that the model does not have": [
        replace(LEAK, states=LEAK.states[::-1]),
        replace(LEAK, states=LEAK.states[:1] * 2),
        replace(LEAK, inputs=("w",)),
    ],
    "cells follow from 1": [replace(LEAK, states=())],
    "its pairs must be": [
        replace(LEAK, symbols=Symbols(pairs))
        for pairs in [((0, 0),), ((0, 2), (0, 2)), ((2, 0),), ((0, 3),), ((-1, 2),)]
    ],
    "more stages": [replace(LEAK, stages=LEAK.stages * 9)],
    "left after its last stage": [replace(LEAK, stages=LEAK.stages[:-1]), replace(LEAK, stages=())],
    "beyond the witness's last step": [replace(LEAK, witness=replace(WITNESS, inputs=()), stages=(FIRST,))],
    "what becomes of some decoys": [each_stage(lambda stage: replace(stage, rounds=stage.rounds[:-1]))],
    "not shown to be empty": [
        in_multipliers("empty", "weights", WEIGHT, np.zeros_like),
        in_multipliers("empty", "facts", INDEX, np.zeros_like),
    ],
    "not shown to arrive": [
        in_stages("offsets", lambda ends: ends - 1e-6),
        in_stages("normals", lambda normals: normals * 1.001),
        in_multipliers("sent", "weights", WEIGHT, np.zeros_like),
        in_multipliers("sent", "weights", WEIGHT, lambda weights: np.full_like(weights, 3e38)),
    ],
    "not shown to": [
        in_stages("directions", np.zeros_like),
        in_stages("directions", lambda views: views * 1e308),
        in_multipliers("refined", "weights", WEIGHT, np.zeros_like),
        in_rounds("cuts", lambda cuts: np.where(cuts > 0, 0, cuts)),
    ],
    "negative weight": [in_multipliers("sent", "weights", WEIGHT, np.negative)],
    "a cell that does not": [in_rounds("fates", lambda fates: fates + 99), in_rounds("fates", lambda fates: fates - 9)],
    "or switch that does not": [in_rounds("cuts", lambda cuts: cuts + 99), in_rounds("cuts", lambda cuts: cuts - 9)],
    "a fact that does not": [
        in_multipliers("sent", "facts", INDEX, lambda facts: facts + 9999),
        in_multipliers("sent", "facts", INDEX, lambda facts: facts - 1),
    ],
    "wrong length, or an entry": [
        in_stages("offsets", lambda ends: ends * np.nan),
        in_stages("offsets", lambda ends: ends + np.inf),
        in_multipliers("sent", "weights", WEIGHT, lambda weights: weights * np.nan),
        in_rounds("fates", lambda fates: fates[1:]),
        in_rounds("fates", lambda fates: np.append(fates, 0)),
    ],
    "damaged": [each_stage(lambda stage: replace(stage, offsets=b"not zlib"))],
    "an array may have": [
        each_stage(lambda stage: replace(stage, cells=-1)),
        each_stage(lambda stage: replace(stage, cells=10**12, sides=0)),
    ],
    "may use at most": [each_round(lambda turn: replace(turn, sent=Multipliers(10**4, b"", b"")))],
}


@pytest.mark.parametrize(
    ("reason", "argument"),
    [pytest.param(reason, one, id=f"{reason} {k}") for reason, some in SPOILED.items() for k, one in enumerate(some)],
)
def test_a_spoiled_certificate_is_rejected(reason, argument):
    with pytest.raises(checker.Rejected, match=reason):
        checker.verify(MODEL, replace(GOOD, argument=argument))


def test_a_small_file_cannot_ask_for_all_the_memory():
    cells = 4_000_000
    crowded = replace(
        FIRST, cells=cells, sides=0, normals=zlib.compress(b""), offsets=zlib.compress(bytes(32 * cells), 1)
    )
    nowhere = replace(MODEL, initial=And((MODEL.initial, MODEL.secret)))  # No decoy starts, so no round is needed.
    with pytest.raises(checker.Rejected, match="too large"):
        checker.verify(nowhere, replace(GOOD, argument=replace(LEAK, stages=(replace(crowded, rounds=()), FIRST))))


def test_a_longer_witness_than_the_horizon_is_rejected():
    checker.verify(replace(MODEL, horizon=len(WITNESS.inputs)), GOOD)
    with pytest.raises(checker.Rejected, match="horizon"):
        checker.verify(replace(MODEL, horizon=len(WITNESS.inputs) - 1), GOOD)


def test_a_variable_that_is_not_followed_is_unknown():
    """Were the input taken as 0, the proof for a public input would pass without it."""
    known = KNOWN["a public input"]
    certificate = known.prove(0.98)
    with pytest.raises(checker.Rejected, match="not shown"):
        checker.verify(known.model, replace(certificate, argument=replace(certificate.argument, inputs=())))


def test_no_step_is_taken_beyond_the_witness():
    known = KNOWN["an input"]
    certificate = known.prove(0.98)
    with pytest.raises(checker.Rejected):
        checker.verify(known.model, replace(certificate, argument=replace(certificate.argument, witness=run("1 0"))))
