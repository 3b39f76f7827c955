"""A norm in which a recursion of rows, v+ = v F, grows as little as it can, and in which its tail has a tight bound.

Slow modes get their eigenvectors, since a bound that mixed them would take many steps to become tight. The others get
a Lyapunov function, which is well conditioned where eigenvectors are not.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from flint import arb_mat, ctx, fmpq, fmpq_mat, fmpq_poly

from certify.checker import Rejected
from certify.checker.matrices.argument import Metric, Rationals
from certify.checker.matrices.balls import exact_value
from certify.checker.matrices.plant import Mask
from certify.checker.matrices.recursion import MAX_LOSSLESS_STATES, never_grows
from certify.polynomials.numeric import Array, spectral_radius
from certify.solvers.linear import solve_exactly

MARGINAL = 1e-10  # A mode this near the unit circle has no margin that rounding would leave alone.
_SLOW = (0.99, 1 - 1e-6)  # Sizes from which a mode may get its eigenvectors. The first that is well conditioned serves.
_WORST_CONDITION = 1e5
_FAINT = 1e-4  # A mode counts as excited, and as seen, at least this much beside the strongest.
_DELAY_DECAY = 8  # A norm may fall by a factor of about e to this power along a delay, and stay well conditioned.
_BITS = 256
_MOST_EQUATIONS = 600  # For an exact metric: the states, times the modes on the unit circle.


def to_bytes(values: Array) -> bytes:
    return np.asarray(values, dtype="<f8").tobytes()


def dead_time(flow: Array) -> int:
    """The number of states that keep nothing of their own value. Each step of a delay is one."""
    return int(np.count_nonzero(np.diagonal(flow) == 0))


def _decay(top: float, lag: int) -> float:
    """A rate for the norm of a stable flow, between its spectral radius and 1."""
    return max((3 * top + 1) / 4, 1 - _DELAY_DECAY / max(lag, 1))


def fit_metric(
    flow: Array, units: Array, starts: Array, rows: Array, span: int, exact: Callable[[], fmpq_mat | None] | None = None
) -> Metric:
    """For `starts` that are read through `rows`. If F is not stable, the norm is to serve for `span` steps.

    `exact` gives F in rationals, if the norm is to serve for ever.
    """
    if not len(flow):
        return Metric(b"")
    balanced, scale = _balanced(flow, units)
    starts, rows = starts * scale, rows / scale[:, None]
    top = spectral_radius(balanced)
    for slow in _SLOW if _SLOW[0] < top <= 1 + 1 / span else ():
        if (found := _by_modes(balanced, slow, starts, rows)) is not None:
            basis, marginal = found[0] / scale, found[1] > 1 - MARGINAL
            rational = exact() if exact and marginal.any() and len(flow) <= MAX_LOSSLESS_STATES else None
            return Metric(to_bytes(basis), None if rational is None else _lossless(rational, basis, marginal))
    rate = _decay(top, dead_time(flow)) if top < 1 - 1e-3 / span else max(top, 1) * (1 + 3 / span)
    return Metric(to_bytes(_by_lyapunov(balanced / rate, rows) / scale))


def brief_metric(flow: Array, units: Array, span: int) -> Metric:
    """One that has only to keep rounding errors small for some steps. A scaling of the states often does."""
    if not len(flow):
        return Metric(b"")
    balanced, scale = _balanced(flow, units)
    rate = max(spectral_radius(balanced), 1.0) * (1 + 3 / span)
    basis = np.eye(len(flow)) if np.linalg.norm(balanced, 2) < rate else _by_lyapunov(balanced / rate, flow[:, :0])
    return Metric(to_bytes(basis / scale))


def _balanced(flow: Array, units: Array) -> tuple[Array, Array]:
    """F for the rows v scale. Balancing alone would leave the units of states that only drive others."""
    from scipy.linalg import matrix_balance

    balanced, (scale, _) = matrix_balance(flow * units[:, None] / units, permute=False, separate=True)
    return balanced, scale / units


def _by_lyapunov(flow: Array, rows: Array) -> Array:
    """The basis for P = the sum of F^k (I + seen) F'^k, by doubling on its square root.

    F is squared in its Schur form, where rounding cannot move the modes. In a form such as the companion of a finely
    sampled plant, the powers of F pass 1e6 before they fade, and their squares would be all rounding.
    """
    from scipy.linalg import schur

    flow, turn = schur(flow)
    seen = turn.T @ rows / (np.abs(rows).max(initial=0.0) or 1.0)
    root = _squared_up(np.hstack([np.eye(len(flow)) * 0.03, seen]))
    for _ in range(60):
        root = _squared_up(np.hstack([root, flow @ root]))
        flow = flow @ flow
        if not np.abs(flow).max() > 1e-8:
            break
    return np.asarray(np.linalg.inv(root) @ turn.T)


def _squared_up(wide: Array) -> Array:
    """A square R with R R' = wide wide'."""
    return np.asarray(np.linalg.qr(wide.T, "r")).T


def _by_modes(flow: Array, slow: float, starts: Array, rows: Array) -> tuple[Array, Array] | None:
    """A basis, and the size of the mode of each of its vectors. Those of the fast modes are given as 0."""
    from scipy.linalg import schur, solve_sylvester

    upper, turn, count = schur(flow.T, sort=lambda re, im: np.hypot(re, im) > slow)
    values, vectors = np.linalg.eig(upper[:count, :count])
    vectors, fast = turn[:, :count] @ vectors, np.zeros((0, len(flow)))
    # A pair of complex modes is a plane in which F is a rotation.
    modes = np.where(values.imag < 0, vectors.imag, vectors.real).T
    if count < len(flow):
        mixing = solve_sylvester(upper[:count, :count], -upper[count:, count:], -upper[:count, count:])
        fast = (turn[:, :count] @ mixing + turn[:, count:]).T
    if not count or not np.linalg.cond(np.vstack([modes, fast])) < _WORST_CONDITION:
        return None
    partner = np.arange(count) + np.sign(values.imag).astype(int)

    def paired(squares: Array) -> Array:
        sizes = np.sqrt(np.where(values.imag == 0, squares, squares + squares[partner]))
        return sizes + (_FAINT * sizes.max() or 1.0)

    excited = paired(np.square(starts @ np.linalg.inv(np.vstack([modes, fast]))[:, :count]).sum(axis=0))
    gains = paired(np.square(modes @ rows).sum(axis=1))
    modes *= np.sqrt(excited / gains)[:, None]
    if len(fast):
        block = upper[count:, count:].T
        fast = _by_lyapunov(block / _decay(spectral_radius(block), dead_time(flow)), fast @ rows) @ fast
        # The fast modes will have died out, so they get little of the room.
        fast *= 1e-3 * np.linalg.norm(modes) / np.linalg.norm(fast)
        fast *= min(1.0, 1e-3 * np.linalg.norm(np.sqrt(excited * gains)) / (np.linalg.norm(fast @ rows) or 1e-300))
    return np.vstack([modes, fast]), np.concatenate([np.abs(values), np.zeros(len(fast))])


def _lossless(flow: fmpq_mat, basis: Array, marginal: Mask) -> Rationals | None:
    """A rational P near the basis's own, with F P F' = P on each mode that is exactly on the unit circle."""
    size, inverse = flow.nrows(), np.linalg.inv(basis)
    steady = _steady_rows(flow)
    if len(steady) * size > _MOST_EQUATIONS:
        return None
    with ctx.workprec(_BITS):
        kept, lost = (
            arb_mat(size, int(part.sum()), inverse[:, part].ravel().tolist()) for part in (marginal, ~marginal)
        )
        weights = kept * kept.transpose()
        # Modes that rounding has put just inside the circle have a margin of 1e-17, so P needs many more digits.
        # Averaging along the flow removes the terms that couple two modes, by about nine digits each time.
        for _ in range(3 if len(steady) < marginal.sum() else 0):
            power = arb_mat(flow).mid()
            for _ in range(30):
                weights, power = ((weights + power * weights * power.transpose()) / 2).mid(), (power * power).mid()
        weights = weights + lost * lost.transpose()
        entries = {(i, j): exact_value(weights[i, j].mid()) for i in range(size) for j in range(i, size)}
    pairs, columns = list(entries), flow.tolist()
    equations = []
    for row in steady:
        image = (fmpq_mat([row]) * flow).entries()
        for k in range(size):
            terms = {}
            for place, (i, j) in enumerate(pairs):
                both = {(i, j), (j, i)}
                terms[place] = sum((row[a] * int(b == k) - image[a] * columns[k][b] for a, b in both), fmpq(0))
            equations.append((terms, -sum((c * entries[pairs[place]] for place, c in terms.items()), fmpq(0))))
    if (change := _least_change(equations, [float(entries[i, i] * entries[j, j]) for i, j in pairs])) is None:
        return None
    for place, amount in change.items():
        entries[pairs[place]] += amount
    rows = tuple(tuple(entries[min(i, j), max(i, j)] for j in range(size)) for i in range(size))
    try:
        never_grows(rows, flow)
    except Rejected:
        return None
    return rows


def _least_change(equations: list[tuple[dict[int, fmpq], fmpq]], squares: list[float]) -> dict[int, fmpq] | None:
    """An exact solution in a few well-conditioned unknowns, so that it is about as small as the right-hand sides."""
    from scipy.linalg import qr

    if not equations:
        return {}
    matrix = fmpq_mat([[*terms.values()] for terms, _ in equations])
    scaled = np.array([[float(c) for c in terms.values()] for terms, _ in equations]) * np.sqrt(squares)
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300)
    chosen = qr(scaled, mode="r", pivoting=True)[1][: matrix.rank()].tolist()
    return solve_exactly([({j: terms[j] for j in chosen}, side) for terms, side in equations])


def _steady_rows(flow: fmpq_mat) -> list[list[fmpq]]:
    """A basis of the modes that are exactly on the unit circle. Their polynomials read the same in both directions."""
    size, product = flow.nrows(), fmpq_poly([1])
    for factor, _ in flow.charpoly().factor()[1]:
        if factor.coeffs()[::-1] in (factor.coeffs(), (-factor).coeffs()):
            product *= factor
    unit, value = fmpq_mat(size, size, [int(i == j) for i in range(size) for j in range(size)]), fmpq_mat(size, size)
    for c in reversed(product.coeffs()):
        value = value * flow + unit * c
    kernel, count = value.transpose().numer_denom()[0].nullspace()
    return [[fmpq(kernel[i, k]) for i in range(size)] for k in range(count)]
