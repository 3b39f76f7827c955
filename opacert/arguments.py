"""The checks on what a caller gives, made before any work starts."""

from __future__ import annotations

import numbers
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction

from opacity_model import Model, ModelError, exact, format_number, load, with_question
from opacity_model.messages import at
from opacity_model.runs import Run

StrPath = str | os.PathLike[str]
Number = int | float | str | Fraction
VERDICTS = ("opaque", "not_opaque")
SOLVERS = ("clarabel", "scs")
MAX_SEED = 2**32 - 1
MAX_DEGREE = 40
TIMEOUT = 60
TOLERANCE = 0.01


@dataclass(frozen=True)
class ModelFile:
    """A model that is yet to be read, with what takes the place of its own settings."""

    path: str
    overrides: Mapping[str, str] | None = None
    opacity: str | None = None
    horizon: int | None = None


def as_source(
    model: Model | ModelFile | StrPath, opacity: str | None = None, horizon: int | None = None
) -> Model | ModelFile:
    """`opacity` and `horizon` take the place of the model's own. No file is read, since that may take long."""
    if isinstance(model, str | os.PathLike):
        return ModelFile(os.fspath(model), None, opacity, horizon)
    if not isinstance(model, Model | ModelFile):
        raise ModelError(
            f"model: expected a Model or the path of a model file, found {type(model).__name__}. "
            "Only a model written as formulas can be proved; falsify.search also takes a simulator."
        )
    return with_question(model, opacity, horizon) if isinstance(model, Model) else model


def read(source: Model | ModelFile) -> Model:
    if isinstance(source, Model):
        return source
    return load(source.path, source.overrides, opacity=source.opacity, horizon=source.horizon)


def as_number(name: str, value: object) -> Fraction:
    """An exact number that is at least 0."""
    with at(name):
        number = exact(value)
    if number < 0:
        raise ModelError(f"{name}: expected a number that is at least 0, found {format_number(number)}.")
    return number


def as_optional_delta(delta: Number | None) -> Fraction | None:
    return None if delta is None else as_number("delta", delta)


def as_delta(model: Model, delta: Number | None) -> Fraction:
    if delta is not None:
        return as_number("delta", delta)
    if model.delta is None:
        raise ModelError("delta: none is given. Add a line such as delta = 0.1 at the top of the model, or pass one.")
    return model.delta


def as_positive(name: str, value: object) -> float:
    if not (number := float(as_number(name, value))):
        raise ModelError(f"{name}: expected a number above 0, found {value}.")
    return number


def as_whole(name: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise ModelError(f"{name}: expected a whole number from {low} to {high}, found {value!r}.")
    return int(value)


def as_run(name: str, run: object) -> Run:
    """With exact numbers in tuples, whatever sequences and numbers it was built from."""
    if not isinstance(run, Run):
        raise ModelError(f"{name}: expected a Run or the path of a file, found {type(run).__name__}.")
    try:
        with at(name):
            return Run(tuple(map(exact, run.start)), tuple(tuple(map(exact, step)) for step in run.inputs))
    except TypeError:
        raise ModelError(f"{name}: expected a list of numbers as its start, and one for each step's inputs.") from None


def as_seed(seed: object) -> int:
    return as_whole("seed", seed, 0, MAX_SEED)


def as_choice(name: str, value: str | None, choices: Collection[str]) -> str | None:
    if value is not None and value not in choices:
        raise ModelError(f"{name}: expected one of {', '.join(choices)}, found {value!r}.")
    return value
