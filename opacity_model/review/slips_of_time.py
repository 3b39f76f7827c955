"""What a model's poles say of its sampling: too coarse, done twice, or not done at all."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from opacity_model.expressions import Expr
from opacity_model.floating.evaluation import Evaluator, coefficients
from opacity_model.floating.tape import Array, to_float
from opacity_model.model import Continuous, Model
from opacity_model.reading.discretisation import ORDERS
from opacity_model.review.slips_of_runs import FEW_STEPS, Runs
from opacity_model.trusted.linear import piecewise

_ON_CIRCLE = 1e-12
_MARGIN = 1e-6  # Repeated poles are found only to about the square root of the rounding.
_MOST_STATES, _MOST_BENT_STATES = 600, 40  # Poles cost the cube of this, and those of a curved plant at each point.
_POINTS = 12
_SHARE = 0.25  # Of those points, at which a curved plant must be upset.
_ROUND_COUNTS = [digit * 10**power for power in range(6) for digit in (1, 2, 5)][1:]


def wrong_kind_of_time(model: Model, runs: Runs | None) -> Iterator[str]:
    origin = model.continuous
    if origin and origin.rates:
        rates = _rate_poles(model, origin, runs)
        if rates is not None:
            yield from _too_coarse(rates * to_float(origin.dt), origin)
            if len(rates) == 1:
                yield from _sampled_twice(rates[0])
    elif origin or model.sampling is None:
        poles = _step_poles(model)
        if poles is None or np.abs(poles).max(initial=0) <= 1 + _MARGIN:
            return
        if origin:
            yield from _sampled_twice(np.log(poles.astype(complex)) / to_float(origin.dt))
        elif poles.real.max() <= _MARGIN * np.abs(poles).max():
            yield (
                f"As a step the dynamics are unstable, with a pole of size {np.abs(poles).max():.3g}, but as "
                "derivatives they would be stable. If they are derivatives, add [continuous] with a dt."
            )


def _sampled_twice(poles: Array) -> Iterator[str]:
    """`poles` are those of the derivatives. A step of a discrete plant has one well to the right, and none beyond 1."""
    if len(poles) and poles.real.max() > 1e-3 and np.abs(poles).max() <= 1 + _MARGIN:
        yield (
            "Read as derivatives and sampled, the dynamics are unstable, but as a discrete step they would not be. "
            "If they are a step already, leave out [continuous], or in Python the dt."
        )


def _too_coarse(poles: Array, origin: Continuous) -> Iterator[str]:
    """`poles` are those of the derivatives times dt, as [point, pole]."""

    def gain(poles: Array, substeps: int) -> Array:
        terms = ((poles / substeps) ** k / math.factorial(k) for k in range(ORDERS[origin.method] + 1))
        return np.asarray(np.abs(sum(terms)) ** float(substeps))

    decays, gains = poles.real < -_MARGIN * np.abs(poles), gain(poles, origin.substeps)
    stable = (poles.real <= _MARGIN * np.abs(poles)).all(axis=1, keepdims=True)
    # In a plant that grows anyway, only a mode that would have halved in one step is worth a word.
    upset = (gains > 1 + _MARGIN) & (stable | (poles.real < -math.log(2)))
    # A loop that is damped at some points is undamped only in passing, as while its controller saturates.
    if (stable & decays)[~upset.any(axis=1)].any():
        upset &= decays
    if upset.any(axis=1).mean() < _SHARE:
        return
    wanted = np.maximum(np.exp(poles[upset & decays].real / 2), 0.5)
    enough = (n for n in _ROUND_COUNTS if n > origin.substeps and (gain(poles[upset & decays], n) <= wanted).all())
    if (upset & decays).any() and (count := next(enough, 0)):
        mend = f"Add substeps = {count} to [continuous]" + (', or use method = "zoh".' if len(poles) == 1 else ".")
    else:
        mend = 'Use method = "zoh".' if len(poles) == 1 else 'Use method = "rk4", or a shorter dt.'
    subject = "a stable plant" if (upset & stable).any() else "a stable mode of the plant"
    yield f"Sampling has made {subject} unstable: a step multiplies one mode by {gains[upset].max():.6g}. {mend}"


def moved_pole(model: Model) -> str | None:
    """An obstacle to a proof for all time, if sampling has moved a pole that was on the unit circle."""
    if model.sampling is None or model.horizon is not None:
        return None
    origin = model.continuous
    with np.errstate(all="ignore"):
        poles = _step_poles(model, coupled_only=True) if "rounded" in model.sampling else None
        rates = _rate_poles(model, origin, None) if origin and origin.rates else None
    if poles is not None and (abs(np.abs(poles) - 1) < _ON_CIRCLE).any():
        cause = "rounding its matrices"
    elif rates is not None and (np.abs(rates.real) < _ON_CIRCLE * np.abs(rates.imag)).any():
        cause = "the sampling method"
    else:
        return None
    return (
        f"the plant has a mode that neither grows nor decays, and {cause} has moved that pole off the unit circle. "
        "With no `horizon`, the sampled model drifts from the plant"
    )


def _step_poles(model: Model, coupled_only: bool = False) -> Array | None:
    """Those of a linear model, without the states that only hold a constant or an input."""
    added = {*model.ranged, *model.held}
    step = {x: formula for x, formula in zip(model.state_names, model.dynamics, strict=True) if x not in added}
    matrix = _matrix(list(step.values()), list(step))
    if matrix is None:
        return None
    while coupled_only:
        # A state that drives no other, or that no other drives, has its pole on the diagonal, where 1 stays exact.
        links = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
        kept = links.any(axis=0) & links.any(axis=1)
        matrix, coupled_only = matrix[np.ix_(kept, kept)], not kept.all()
    return _poles(matrix)


def _rate_poles(model: Model, origin: Continuous, runs: Runs | None) -> Array | None:
    """Those of the derivatives as [point, pole]: at one point if they are linear, or else at some that runs reach."""
    rates, states = list(origin.rates.values()), list(origin.rates)
    if (matrix := _matrix(rates, states)) is not None:
        return _poles(matrix[None])
    if runs is None or len(states) > _MOST_BENT_STATES:
        return None
    steps = min(FEW_STEPS, len(runs.inputs))
    inside = np.arange(steps)[:, None] <= runs.lengths[:_POINTS]
    points = np.concatenate([runs.states[:steps], runs.inputs[:steps]], axis=1)[:, :, :_POINTS].transpose(1, 0, 2)
    slopes = Evaluator(rates, model.state_names + model.input_names).slopes(points[:, inside])[:, :, : len(states)]
    # Twice over, so that a single point is not taken for a linear plant.
    return _poles(np.repeat(slopes[(np.abs(slopes) < 1e15).all(axis=(1, 2))], 2, axis=0))


def _poles(matrices: Array) -> Array | None:
    try:
        return np.asarray(np.linalg.eigvals(matrices)) if matrices.size else None
    except np.linalg.LinAlgError:
        return None


def _matrix(formulas: Sequence[Expr], states: Sequence[str]) -> Array | None:
    """The slopes of the formulas in the states, if they are the same everywhere."""
    forms = [form for form in piecewise(formulas) if isinstance(form, dict)] if len(states) <= _MOST_STATES else []
    return coefficients(forms, states) if len(forms) == len(formulas) else None
