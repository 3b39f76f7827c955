"""Models and certificates as sympy expressions mean what the originals do."""

from fractions import Fraction

import pytest
import sympy
from front.driving import CASES, ROOT

import opacert
from opacity_model.conditions import And
from opacity_model.review.points import PointSearch
from opacity_model.review.wellposed import ranges_of
from opacity_model.trusted import intervals

STORED = ROOT / "tests" / "checker" / "exact" / "stored"
x, z, u, gain, h = sympy.symbols("x z u gain h")


def model(output, more=""):
    return opacert.loads(
        f'[states]\nx = ["-pi", "pi"]\nz = [-1, inf]\n[inputs]\nu = [0, 1]\n[parameters]\nh = 0.1\ngain = [1, 2]\n'
        f'[dynamics]\nx = "x + h*gain*u"\nz = "z"\n[outputs]\ny = "{output}"\n[sets]\nsecret = "0 < x <= 1"\n{more}'
    )


def test_a_model_comes_back_in_its_own_terms():
    original = model("x + u", "input = 'u != 0.5'\n[precision]\ny = 0.5")
    plain, named = opacert.to_sympy(original), opacert.to_sympy(original, names=True)
    assert plain.states == {x: (-sympy.pi, sympy.pi), z: (-1, sympy.oo)} and plain.inputs == {u: (0, 1)}
    assert plain.dynamics == {x: x + gain * u / 10, z: z} and plain.parameters == {gain: (1, 2)}
    assert [*plain.outputs.values(), *plain.precision.values()] == [x + u, sympy.S.Half]
    assert (plain.state, plain.initial, plain.secret) == (True, True, sympy.And(sympy.Lt(0, x), x <= 1))
    assert [plain.input.subs(u, value) for value in (sympy.S.Half, 1)] == [False, True]
    assert named.dynamics[x] == x + h * gain * u and named.parameters[h] == sympy.Rational(1, 10)


@pytest.mark.parametrize(
    "text",
    [
        "if(x > 0 and z <= 0.5, 1/x, -z) + sign(z) + clip(x, 0, z)",
        "interp(x, [-0.5, 0, 0.75], [1, z, 3]) + sign(x)*sqrt(abs(x))",
        "asin(x/4) + 2*acos(x/4) + atan2(x, z + 2) + sinh(x) - cosh(z) + log10(z + 2)*hypot(x, z) + (z + 1)^1.4",
        "min(x, z, 0.3) - max(x, z)/exp(tanh(x)) + tan(atan(sin(x)*cos(z))) + log(z + 2)",
    ],
)
def test_each_function_keeps_its_value(text):
    original = model(text)
    [formula] = opacert.to_sympy(original).outputs.values()
    assert sympy.latex(formula)
    for a, b in [("0", "1/2"), ("1/2", "1/2"), ("-1", "-1"), ("1", "0")]:
        [exact] = intervals.evaluate([original.outputs["y"]], {"x": point(a), "z": point(b)})
        assert float(formula.subs({x: sympy.Rational(a), z: sympy.Rational(b)})) == pytest.approx(float(exact.low))


def point(text):
    return intervals.point(Fraction(text))


@pytest.mark.parametrize("name", ["relation", "boxes", "branches", "kink", "squares", "stages"])
def test_the_formulas_of_a_certificate_steer_a_decoy_that_stays_close(name):
    original, certificate = opacert.load(STORED / f"{name}.toml"), opacert.load_certificate(STORED / f"{name}.json")
    plant, proof = opacert.to_sympy(original), opacert.certificate_to_sympy(original, certificate)
    start = PointSearch(ranges_of(original)).find(original.secret_starts).point
    state = {key: sympy.Rational(start.get(key.name, 0)) for key in plant.states}
    decoy, mode = {key: proof.start[proof.hat[key]].subs(state) for key in state}, proof.first.subs(state)
    assert not plant.secret.subs(decoy) and plant.initial.subs(decoy)
    for end in (1, 0, 1):
        inputs = {key: ends[end] for key, ends in plant.inputs.items()}
        pair, now = state | inputs | {proof.hat[key]: value for key, value in decoy.items()}, proof.modes[mode]
        assert now.invariant.subs(pair) and (now.barrier is None or now.barrier.subs(pair) <= 0)
        assert sum((y.subs(state) - y.subs(decoy)) ** 2 for y in plant.outputs.values()) <= certificate.delta**2
        answers = {key: now.policy[proof.hat[key]].subs(pair) for key in inputs}
        mode = now.following.subs(pair)
        state, decoy = (
            {key: f.subs(at) for key, f in plant.dynamics.items()} for at in (state | inputs, decoy | answers)
        )


def test_leaks_give_the_secret_run_and_what_traps_the_decoys():
    along = opacert.certificate_to_sympy(STORED / "run.toml", STORED / "run.json")
    witness = opacert.load_certificate(STORED / "run.json").argument.witness
    assert tuple(along.start.values()) == witness.start and along.modes[-1].invariant is sympy.false
    assert [tuple(mode.policy.values()) for mode in along.modes[:-1]] == list(witness.inputs)
    descent = opacert.certificate_to_sympy(STORED / "descent.toml", STORED / "descent.json")
    assert r"\hat{" in sympy.latex(descent.modes[0].barrier)


def test_a_certificate_for_another_model_is_refused():
    with pytest.raises(opacert.ModelError, match="another model"):
        opacert.certificate_to_sympy(CASES / "ring_6.toml", STORED / "relation.json")


@pytest.mark.parametrize("name", ["flanks", "turning", "window", "never_secret", "secret_at_start"])
def test_every_decoy_of_a_crowd_can_be_steered_by_its_formulas(name):
    folder = ROOT / "tests" / "checker" / "crowds" / "stored"
    original, certificate = opacert.load(folder / f"{name}.toml"), opacert.load_certificate(folder / f"{name}.json")
    plant, proof = opacert.to_sympy(original), opacert.certificate_to_sympy(original, certificate)
    where = original.secret_starts if name == "secret_at_start" else And((original.state_set, original.initial))
    start = PointSearch(ranges_of(original)).find(where).point
    state = {key: sympy.Rational(start.get(key.name, 0)) for key in plant.states}
    crowd, mode = proof.crowd or [proof.hat], proof.modes[proof.first.subs(state)]
    decoys = {symbol: value.subs(state) for symbol, value in proof.start.items()}
    inputs = {key: high for key, (_, high) in plant.inputs.items()}
    pair, following = state | inputs | decoys, {key: f.subs(state | inputs) for key, f in plant.dynamics.items()}
    assert mode.invariant.subs(pair)
    for hats, parent in zip(crowd, [parent.subs(pair) for parent in mode.parents] or [0], strict=False):
        before = state if parent < 0 else {key: decoys[crowd[parent][key]] for key in state}
        answer = {key: mode.policy[hats[key]].subs(pair) for key in inputs}
        following |= {hats[key]: f.subs(before | answer) for key, f in plant.dynamics.items()}
    assert proof.modes[mode.following.subs(pair)].invariant.subs(following)


@pytest.mark.parametrize(
    ("name", "delta", "form"), [("cascade_sin", "1", "bounds"), ("biased_filter", "1", "matrices")]
)
def test_the_newer_forms_give_a_decoy_that_starts_outside_the_secret(name, delta, form):
    original = opacert.load(CASES / f"{name}.toml")
    certificate = opacert.certify(original, delta, 600, claim="opaque", form=form).certificate
    plant, proof = opacert.to_sympy(original), opacert.certificate_to_sympy(original, certificate)
    start = PointSearch(ranges_of(original)).find(original.secret_starts).point
    state = {key: sympy.Rational(start[key.name]) for key in plant.states}
    decoy, mode = {key: proof.start[proof.hat[key]].subs(state) for key in state}, proof.modes[proof.first.subs(state)]
    assert not plant.secret.subs(decoy) and plant.initial.subs(decoy)
    assert mode.policy.keys() == {proof.hat[key] for key in plant.inputs}
    if form == "bounds":
        pair = state | {proof.hat[key]: value for key, value in decoy.items()} | {sympy.Symbol("k", integer=True): 0}
        assert mode.invariant.subs(pair) and mode.barrier.subs(pair) <= 0
        assert mode.barrier.subs(pair | dict.fromkeys(state, 1000)) > 0
        for (a, b), entry in (mode.metric or {}).items():
            assert a != b or entry.subs(pair) >= (decoy[a] - state[a]) ** 2
