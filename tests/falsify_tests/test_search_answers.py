"""The search against known answers."""

import math
import random
from fractions import Fraction

import pytest
from disguises import disguise
from falsify_tests.fixtures import ANSWERS, ROWS, case, check_witnesses, model

import falsify

SMALL = [row for row in ROWS if row[0] not in ("ring_100", "corridor_50")]
ONE_OF_EACH = list({(name, verdict): (name, delta, verdict) for name, delta, verdict in ROWS}.values())
DISGUISED = [row for row in ONE_OF_EACH if row in SMALL and not row[0].startswith(("cascade_", "corridor"))]


@pytest.mark.parametrize(("name", "delta", "verdict"), ONE_OF_EACH)
def test_round_one_suspects_just_the_leaks(name, delta, verdict):
    system = case(name)
    found = falsify.Search(system).advance(Fraction(delta))
    assert found.suspected_leak == (verdict == "not_opaque")
    assert bool(found.witnesses) or not found.suspected_leak
    check_witnesses(system, found)


@pytest.mark.parametrize(("name", "delta", "verdict"), DISGUISED)
def test_names_order_and_units_do_not_matter(name, delta, verdict):
    gain = 1000 if len(name) % 2 else Fraction(1, 1000)
    units = (Fraction(1000), Fraction(1, 1000), Fraction(1))
    system = disguise(case(name), rename=True, reverse=True, scale=lambda k: units[k % 3], output_scale=gain)
    found = falsify.search(system, Fraction(delta) * gain, seed=1, rounds=1)
    assert found.suspected_leak == (verdict == "not_opaque")
    check_witnesses(system, found)


@pytest.mark.parametrize("name", sorted({row[0] for row in SMALL if math.isfinite(ANSWERS[row[0]]["below"])}))
def test_the_widest_gap_is_the_threshold(name):
    system = case(name)
    found = falsify.Search(system).advance(None)
    assert 0.997 * ANSWERS[name]["below"] <= found.gap <= 1.001 * ANSWERS[name]["above"] + 1e-6
    assert not found.suspected_leak
    check_witnesses(system, found)


def _machine(seed):
    """A random machine of five states and two inputs, as a model and as its exact threshold."""
    rng = random.Random(seed)
    table = {(x, u): rng.randrange(5) for x in range(5) for u in range(2)}
    shown = [0, 0, 0, rng.randrange(2), rng.randrange(1, 3)]

    def at(x):
        return "*".join(f"(x - {k})/({x - k})" for k in range(5) if k != x)

    step = " + ".join(f"({table[x, 0]} + ({table[x, 1] - table[x, 0]})*u)*{at(x)}" for x in range(5))
    output = " + ".join(f"{shown[x]}*{at(x)}" for x in range(5))
    sets = {"state": " or ".join(f"x == {x}" for x in range(5)), "input": "u == 0 or u == 1", "initial": "x <= 2"}

    def leaks(delta):
        seen, waiting = set(), [(0, frozenset({1, 2}))]
        while waiting:
            x, decoys = waiting.pop()
            decoys = frozenset(z for z in decoys if abs(shown[z] - shown[x]) <= delta)
            if not decoys:
                return True
            if (x, decoys) not in seen:
                seen.add((x, decoys))
                waiting += [(table[x, u], frozenset(table[z, v] for z in decoys for v in (0, 1))) for u in (0, 1)]
        return False

    return model("x=[0,4]", f"x={step}", output, "x == 0", "u=[0,1]", **sets), leaks


@pytest.mark.parametrize("seed", range(10))
def test_finite_machines_agree_with_the_subset_construction(seed):
    system, leaks = _machine(seed)
    assert falsify.search(system, 0.5, rounds=1).suspected_leak == leaks(0.5)
