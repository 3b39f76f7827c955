"""Policies worth trying, from the plainest on."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from flint import fmpq

from certify.checker.certificate import Branch, hat
from certify.checker.exact.formulas import AnyOf, Atom
from certify.polynomials.model import PolynomialModel
from certify.polynomials.numeric import Array, affine, atoms_of, conjuncts, is_affine, regulator
from certify.proving.boxes import upper_bound
from certify.proving.knowledge import Knowledge
from certify.proving.search import holds
from certify.sets.pieces import pieces
from certify.strategies.plans import Policy, Values
from opacity_model.trusted.polynomials import Poly

_PULLS = [fmpq(1, 20), fmpq(1, 5), fmpq(1, 50), fmpq(1, 2), fmpq(1)]
_FINE_PULLS = [fmpq(1, 10), fmpq(1, 40), fmpq(1, 100), fmpq(1, 400)]
_FEEDBACK_STATES = 24
_RESCUED_STATES = 6  # Each side of X can add a case, and each case a linear program for each bound.


def policies(system: PolynomialModel, state: Array, effort: int) -> Iterator[Policy]:
    """The policies that an effort adds to those before it. Feedback is designed on the model linearised at `state`."""
    free = _steerable(system)
    if effort == 0:
        yield Policy("the same input", dict(system.u))
    bounded = [name for name in free if None not in system.range(name)]
    if bounded and effort <= 1:
        lean, front = _lean(system, state), _linear_front(system)
        least = [] if effort else _least_pull(system, bounded, lean)
        for pull in dict.fromkeys([*least, *(_FINE_PULLS if effort else _PULLS)]):
            for sign in (1,) if pull in least else (1, -1, 0):
                values = system.u | {name: _pulled(system, name, pull, sign * lean[name]) for name in bounded}
                way = f"pulled {float(pull * 100):g}% of the way to {'a corner' if sign else 'the middle'}"
                if front and pull < 1:
                    yield Policy(f"the input {way} of U", values, dict.fromkeys(front, 1 - pull))
                yield Policy(f"the input {way} of U", values)
    if free and effort == (1 if bounded else 0) and len(system.states) <= _FEEDBACK_STATES:
        for weight in (1.0, 1e2, 1e4):
            yield from _with_feedback(system, _regulator(system, state, free, weight))
    if bounded and effort == 1 and len(system.states) <= _RESCUED_STATES:
        yield from _rescues(system, state)


def _linear_front(system: PolynomialModel) -> list[str]:
    """The hidden states that filter the inputs linearly before a curved part of the model sees them.

    Under u' = r u + k, their x' - r x does not depend on the inputs, so a box on it loses nothing.
    """
    if system.linear or len(system.states) > _FEEDBACK_STATES:
        return []
    seen, front = system.base(*system.outputs), []
    for name in system.states:
        steps = [system.following[source] for source in system.distances([name])]
        flat = all(is_affine(system.lifting, step) for step in steps)
        if flat and name not in seen and not system.base(*steps).isdisjoint(system.inputs):
            front.append(name)
    return front


def _steerable(system: PolynomialModel) -> list[str]:
    """The inputs that are neither public nor confined to a union. The others are copied, which keeps them in it."""
    unions = [part for part in conjuncts(system.in_u(system.u)) if isinstance(part, AnyOf)]
    copied = system.base(*(atom.poly for union in unions for atom in atoms_of(union)))
    return [name for name in system.inputs if name not in copied and name not in system.public_inputs]


def _crossed_edges(system: PolynomialModel, inputs: Values) -> Iterator[tuple[str, int]]:
    """The sides of X that a step under these inputs may cross: each state, with the sign that points back in."""
    know = Knowledge(system.lifting, system.in_x(system.x), system.in_u(system.u))
    for (name, following), sign in product(system.step(system.x, inputs).items(), (1, -1)):
        if (end := system.range(name)[sign < 0]) is not None:
            overshoot = upper_bound(know, (following - end) * -sign)
            if overshoot is None or overshoot > 0:
                yield name, sign


def _least_pull(system: PolynomialModel, bounded: Sequence[str], lean: dict[str, int]) -> list[fmpq]:
    """The weakest pull, to two digits, under which no run can leave X, if one is needed and there is one."""

    def enough(pull: fmpq) -> bool:
        pulled = system.u | {name: _pulled(system, name, pull, lean[name]) for name in bounded}
        return next(_crossed_edges(system, pulled), None) is None

    if enough(fmpq(0)):
        return []
    pulls = [fmpq(k, scale) for scale in (10_000, 1_000, 100) for k in range(10, 100)]
    top = next((k for k in (120, 180, 210, len(pulls) - 1) if enough(pulls[k])), None)
    return [] if top is None else [pulls[bisect_left(pulls, True, hi=top, key=enough)]]


def _lean(system: PolynomialModel, state: Array) -> dict[str, int]:
    """Which way each input pushes runs away from the edges of X that they can cross, or else raises the outputs."""
    a, b, c = system.linearised(state)
    inward = np.zeros(len(a))
    for name, sign in _crossed_edges(system, system.u):
        inward[system.states.index(name)] += sign / system.units[name]
    signs = np.zeros(len(system.inputs))
    for aim in (inward, c.sum(axis=0)):
        for _ in range(min(len(a), 12)):
            signs, aim = np.where(signs == 0, np.sign(np.nan_to_num(aim @ b)), signs), aim @ a
    return {name: int(sign) or 1 for name, sign in zip(system.inputs, signs, strict=True)}


def _pulled(system: PolynomialModel, name: str, pull: fmpq, sign: int = 0) -> Poly:
    """The input, moved part of the way to its upper end (sign 1), its lower end (-1) or its middle (0)."""
    low, high = (end for end in system.range(name) if end is not None)
    return system.u[name] * (1 - pull) + (low + high + (high - low) * sign) / 2 * pull


def _regulator(system: PolynomialModel, state: Array, free: Sequence[str], weight: float) -> Values:
    """Linear-quadratic feedback on the error, which weighs the outputs most."""
    x_units, u_units = system.unit_array(system.states), system.unit_array(free)
    a, b, c = system.linearised(state)
    a, c = a * x_units / x_units[:, None], c * x_units
    b = b[:, [system.inputs.index(name) for name in free]] * u_units / x_units[:, None]
    cost = weight * (c.T @ c / (np.abs(c).max() ** 2 or 1.0) + 1e-3 * np.eye(len(a)))
    gain = regulator(a, b, cost, doublings=7)
    return _on_errors(system, free, gain * u_units[:, None] / x_units)


def _on_errors(system: PolynomialModel, free: Sequence[str], gain: Array) -> Values:
    errors = {name: Poly.var(hat(name)) - Poly.var(name) for name in system.states}
    units, feedback = system.unit_array(system.states), {}
    for name, row in zip(free, gain, strict=True):
        kept = np.where(np.abs(row * units) > 1e-4 * np.abs(row * units).max(), row, 0.0)
        feedback[name] = affine(dict(zip(system.states, kept.tolist(), strict=True)), digits=3).substitute(errors)
    return feedback


def _with_feedback(system: PolynomialModel, feedback: Values) -> Iterator[Policy]:
    """The input with feedback added. Where U has ends, the input is first pulled to its middle to make room."""
    plain = system.u | {name: system.u[name] + term for name, term in feedback.items()}
    limited = [name for name in feedback if system.range(name) != (None, None)]
    if not limited:
        yield Policy("feedback on the error", plain)
        return
    bounded = [name for name in limited if None not in system.range(name)]
    for pull in (fmpq(1, 10), fmpq(1, 2), fmpq(1)) if bounded else ():
        roomy = {name: _pulled(system, name, pull) + feedback[name] for name in bounded}
        yield Policy("feedback on the error, with room made for it", plain | roomy)


def _rescues(system: PolynomialModel, state: Array) -> Iterator[Policy]:
    """Copy the input unless that would take the decoy out of X, and then push back as gently as will do."""
    if system.lifting.calls:
        return
    effect, free = system.linearised(state)[1], _steerable(system)
    hulls = [Knowledge(system.lifting, *piece) for piece in pieces(system.lifting, system.in_u(system.u))]
    know = Knowledge(system.lifting, system.in_x(system.x_hat), system.in_u(system.u))
    tree: Branch[Values] | Values = dict(system.u)

    def room(values: Values, name: str, sign: int) -> Poly:
        return (system.step(system.x_hat, values)[name] - system.range(name)[sign < 0]) * sign

    def safe(values: Values, name: str, sign: int) -> bool:
        return holds(know, Atom(room(values, name, sign)), cuts=0)

    for (row, name), sign in product(enumerate(system.states), (1, -1)):
        if system.range(name)[sign < 0] is None or safe(system.u, name, sign):
            continue
        upward = {v: bool(slope * sign > 0) for v, slope in zip(system.inputs, effect[row], strict=True) if slope}
        upward = {v: up for v, up in upward.items() if v not in system.public_inputs}
        # First the inputs that vary freely go to their ends. If that fails too, the near end of another piece of U.
        pushes = [{v: system.range(v)[up] for v, up in upward.items() if v in free}]
        pushes += [{v: hull.box(v)[not up] for v, up in upward.items()} for hull in hulls if len(hulls) > 1]
        first, *others = (system.u | {v: Poly.const(b) for v, b in push.items() if b is not None} for push in pushes)
        last = None if safe(first, name, sign) else next((v for v in others if safe(v, name, sign)), None)
        if first != system.u or last:
            rescue = first if last is None else Branch(room(first, name, sign), first, last)
            tree = Branch(room(system.u, name, sign), tree, rescue)
    if isinstance(tree, Branch):
        yield Policy("the same input, unless the decoy would leave X", tree)
