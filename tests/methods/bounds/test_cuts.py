"""The tree of cuts must cover its box, and no certificate may exhaust memory or time."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from checker.bounds.forging import DELTA, barrier, box, forge, metric, plant, with_cuts

from certify import checker
from certify.checker.bounds import boxes, check
from certify.checker.bounds.argument import BoxBounds, Polynomials
from certify.checker.bounds.boxes import Claim, cover
from opacity_model.conditions import EVERYWHERE


@pytest.mark.parametrize(
    ("tree", "words"),
    [
        (None, "has no cuts"),
        (b"", "not a whole tree"),
        (b"\1\0", "not a whole tree"),
        (b"\0\0", "after their tree"),
        (b"\0\1\0", "after their tree"),
        (b"\3\0\0", "does not have"),
        (b"\1" + b"\1\0" * 200 + b"\0\0", "200 levels"),
        (bytes(check.MAX_NODES + 1), "more than 8,000,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_cuts_must_be_one_whole_tree(tree, words):
    with pytest.raises(checker.Rejected, match=words):
        checker.verify(plant(), with_cuts(forge(plant(), metric())[0], metric_is_kept=tree))


def test_too_much_work_is_refused_before_it_is_done():
    powers = tuple((i, j) for i in range(17) for j in range(17 - i))
    levels = Polynomials(powers, ((1.0, *[1e-9] * (len(powers) - 1)),) * 16)
    certificate, _ = forge(plant(), barrier())
    many = {"level 0 at the start": bytes([1] * 3_000_000 + [0] * 3_000_001)}
    cuts = dict.fromkeys((f"level {k} {when}" for k in range(16) for when in ("at the start", "is kept")), b"\0")
    strategy = replace(certificate.argument.pieces, levels=levels, cuts=certificate.argument.pieces.cuts | cuts | many)
    with pytest.raises(checker.Rejected, match="limit on work"):
        checker.verify(plant(), replace(certificate, argument=BoxBounds(strategy)))


@pytest.mark.parametrize("seed", range(4))
def test_the_leaves_of_a_tree_are_those_that_its_levels_give(seed, monkeypatch):
    monkeypatch.setattr(boxes, "BATCH", 5)
    rng, claim = np.random.default_rng(seed), Claim("any", box("0 1/3", z="-1e-320 7"), (), EVERYWHERE)
    level, codes, wanted = [tuple(end[:, 0].tolist() for end in claim.ends())], [], []
    assert level[0][0][0] < 0 and level[0][1][0] > Fraction(1, 3)
    for low, high in level:
        codes.append(int(rng.choice(3, p=[0.3, 0.35, 0.35])) * (len(level) < 300) or int(len(level) < 9))
        if (k := codes[-1] - 1) < 0:
            wanted.append((low, high))
        else:
            cut = [low[k] / 2 + high[k] / 2]
            level += [(low, high[:k] + cut + high[k + 1 :]), (low[:k] + cut + low[k + 1 :], high)]
    found = [
        leaf for low, high in cover(claim, bytes(codes)) for leaf in zip(low.T.tolist(), high.T.tolist(), strict=True)
    ]
    assert sorted(found) == sorted(wanted) and len(found) > 100


def test_wide_claims_come_in_small_batches_with_the_same_margins():
    claim = [*check.claims_of(plant("max(x/5, 1.5*x - 1.4) + u"), metric(), (), DELTA)][-1]
    low = np.random.default_rng(0).uniform(0.8, 1.2, (2, 40)) * [[1], [0.1]]
    sizes = []

    def counted(on):
        sizes.append(len(on.excluded()))
        return claim.goal(on)

    narrow = replace(claim, goal=counted, width=boxes.MAX_FLOATS // 3).margins(low, low + 0.1)
    np.testing.assert_allclose(narrow, claim.margins(low, low + 0.1))
    assert max(sizes) == 3 and sum(sizes) > 40 and 0 < (narrow[1] > 0).sum() < 40
