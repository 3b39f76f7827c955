"""Small models, and tubes for them made by hand, with the best proof that can be found of each start, true or not."""

from dataclasses import replace
from fractions import Fraction

from certify import checker
from certify.checker.certificate import Identity
from certify.checker.tubes.argument import Bounded, Tube, Tubes
from certify.failures import NoProof
from certify.proving.search import prove
from opacity_model import loads
from opacity_model.trusted.intervals import rational
from opacity_model.trusted.polynomials import Poly

X, Z, U, DECOY_X = map(Poly.var, ["x", "z", "u", "x'"])


def q(text):
    return rational(Fraction(text))


def bounded(value, low, high):
    return Bounded(value, Fraction(low), Fraction(high))


def plant(x="x/2 + u", z="z", y=("x",), ranges="[-4, 4]", z_range="[-4, 4]", u="[-0.4, 0.4]", sets="", **fields):
    """x starts in [0, 1] and z in [0, 0.1]. Secret starts have x < 1/2, so if x is seen it leaks below 1/2."""
    outputs = "\n".join(f'y{k} = "{formula}"' for k, formula in enumerate(y))
    text = f"""
        [states]\nx = {ranges}\nz = {z_range}\n[inputs]\nu = {u}
        [dynamics]\nx = "{x}"\nz = "{z}"\n[outputs]\n{outputs}
        [sets]\ninitial = "0 <= x <= 1 and 0 <= z <= 0.1"\nsecret = "x < 0.5"\n{sets}
    """
    return replace(loads(text), **fields)


def tube(**changes):
    """The decoy starts with x higher by 1/2, and copies the input."""
    coordinates = bounded(X, 0, "1/2"), bounded(Z, 0, "1/10")
    return replace(Tube({"x": X + q("1/2"), "z": Z}, {}, coordinates, bytes(1), 20, 4, 6), **changes)


def steered(value, low="-0.4", high="0.4", **changes):
    return tube(steering={"u": bounded(value, low, high)}, **changes)


def finite(steps, **changes):
    return tube(steps=steps, period=None, **changes)


def even_cuts(levels):
    """Of the first coordinate."""
    return bytes([1] * (2**levels - 1) + [0] * 2**levels)


def forge(model, pieces, delta):
    argument, proofs = Tubes(pieces), {}
    for obligation in checker.exact_obligations(model, argument, Fraction(delta)):
        try:
            proofs[obligation.name] = prove(obligation)
        except NoProof:
            proofs[obligation.name] = Identity(())
    return checker.Certificate(Fraction(delta), argument, proofs)


def judge(model, pieces, delta="0.51"):
    """`valid`, or why it is rejected."""
    try:
        checker.verify(model, forge(model, pieces, delta))
    except checker.Rejected as error:
        return str(error)
    return "valid"
