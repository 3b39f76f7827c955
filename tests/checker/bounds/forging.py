"""Certificates made by hand on small models, with the best evidence that can be found for each part, true or not."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from certify import checker
from certify.checker.bounds.argument import CLOCK, BoxBounds, Contraction, Feedback, Polynomials, Strategy, error
from certify.checker.bounds.check import claims_of
from certify.checker.certificate import Identity
from certify.failures import NoProof
from certify.methods.bounds.cuts import find_cuts
from certify.proving.search import prove
from opacity_model import load, loads
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

STORED = Path(__file__).parent / "stored"
NAMES = ["metric", "clock", "signs", "barrier", "feedback", "resting"]
X, U, Z = map(Poly.var, "xuz")
DELTA = Fraction("0.52")
EVEN_TREE = bytes([1] * 63 + [0] * 64)


def number(text):
    return Poly.const(rational(Fraction(text)))


def plant(x="x/2 + u", states="x = [-2, 2]", inputs="u = [-0.4, 0.4]", outputs='y = "x"', z=None, sets="", **fields):
    """Its secret starts are [0, 1/2) and the others [1/2, 1], so it leaks below a delta of 1/2 at step 0."""
    dynamics = f'x = "{x}"' + (f'\nz = "{z}"' if z else "")
    initial = "0 <= x <= 1" + " and 0 <= z <= 0.1" * bool(z)
    text = f"""
        [states]\n{states}\n[inputs]\n{inputs}\n[dynamics]\n{dynamics}\n[outputs]\n{outputs}
        [sets]\ninitial = "{initial}"\nsecret = "x < 0.5"\n{sets}
    """
    return replace(loads(text), **fields)


def box(x="-1 1.1", e=None, z=None, clock=None):
    ends = {"x": x, "z": z, error("x"): e, CLOCK: clock}
    return {name: tuple(map(Fraction, both.split())) for name, both in ends.items() if both}


def constants(*values, variables=1):
    return Polynomials(((0,) * variables,), tuple((float(value),) for value in values))


def metric(w=0.26, signs=None, variables=1, **changes):
    """The decoy starts 1/2 higher and copies the input."""
    decoy = Contraction(w if isinstance(w, Polynomials) else constants(w, variables=variables), signs or {})
    return replace(Strategy({"x": X + number("1/2")}, box("0 0.5"), decoy, None, box(), Polynomials(), {}), **changes)


def barrier(policy=U, ratio=1, **changes):
    decoy = Feedback({"u": policy}, {"x": Fraction(ratio)})
    return replace(metric(decoy=decoy, box=box(e="-0.01 0.51")), **changes)


def forge(model, strategy, delta=DELTA, exactly=()):
    """The certificate, and the names of the claims and obligations for which no true evidence was found."""
    cuts, proofs, failed = {}, {}, []
    for claim in claims_of(model, strategy, (), delta):
        if claim.name not in exactly:
            try:
                cuts[claim.name] = find_cuts(claim, 3000)
            except NoProof:
                cuts[claim.name] = EVEN_TREE
                failed.append(claim.name)
    argument = BoxBounds(replace(strategy, cuts=cuts))
    for obligation in checker.exact_obligations(model, argument, delta):
        try:
            proofs[obligation.name] = prove(obligation)
        except NoProof:
            proofs[obligation.name] = Identity(())
            failed.append(obligation.name)
    return checker.loads(checker.dumps(checker.Certificate(delta, argument, proofs))), failed


def stored(name):
    """A model, and the text of its certificate."""
    return load(STORED / f"{name}.toml"), (STORED / f"{name}.json").read_text()


def with_cuts(certificate, **changes):
    strategy = certificate.argument.pieces
    cuts = strategy.cuts | {name.replace("_", " "): tree for name, tree in changes.items()}
    cuts = {name: tree for name, tree in cuts.items() if tree is not None}
    return replace(certificate, argument=BoxBounds(replace(strategy, cuts=cuts)))
