"""Certificates and witnesses as files, and results as JSON."""

from __future__ import annotations

import errno
import json
import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from certify import checker
from certify.checker.encoding import MAX_CHARACTERS
from opacert.arguments import StrPath
from opacert.results import Audit, Bracket, Result, exposed_by, witness_in
from opacity_model import Model, ModelError, exact, format_number, read_text, write_atomically
from opacity_model.messages import quote
from opacity_model.notions import INITIAL_STATE
from opacity_model.runs import Run
from opacity_model.written_runs import WrittenRun, rewritten_run, written_names, written_run

FORMAT = 1
"""Of a witness file, and of what `--json` prints."""


def save_certificate(certificate: checker.Certificate, path: StrPath) -> None:
    if not isinstance(certificate, checker.Certificate):
        raise ModelError("certificate: there is none to save. Only a proved verdict has one.")
    write_atomically(path, checker.dumps(certificate))


def load_certificate(path: StrPath) -> checker.Certificate:
    """Read a certificate without checking its proofs. Raises `ModelError` if the file is not one."""
    try:
        return checker.loads(read_text(path, MAX_CHARACTERS))
    except checker.Unreadable as error:
        raise ModelError(f"{os.fspath(path)}: {error}. Give a file that --certificate wrote.") from None


def save_witness(witness: Run, model: Model, path: StrPath, exposed: Sequence[int] = ()) -> None:
    marks = {"exposed": list(exposed)} if model.opacity != INITIAL_STATE else {}
    write_atomically(path, json.dumps({"format": FORMAT, "witness": _plain_run(witness, model)} | marks) + "\n")


def load_witness(path: StrPath, model: Model) -> Run:
    """The secret run in a witness file, in saved `--json` output, or in the certificate of a leak along a run."""
    return read_witness(path, model)[0]


def read_witness(path: StrPath, model: Model) -> tuple[Run, tuple[int, ...]]:
    """The same run, and the steps in question if the file gives them."""
    text = read_text(path, MAX_CHARACTERS)
    try:
        data = json.loads(text, parse_float=str)
        if "argument" in data:
            return _in_certificate(checker.loads(text), model)
        if data.get("format", FORMAT) != FORMAT:
            raise ModelError(f"it has format {data['format']}, and this release reads format {FORMAT}.")
        (states, inputs), run = written_names(model), data["witness"]
        written = WrittenRun(_point(run["start"], states), [_point(step, inputs) for step in run["inputs"]])
        if model.held and not written.inputs:
            raise ModelError("in this model every step has inputs, the last one too. Give those of step 0.")
        exposed = tuple(data.get("exposed") or ())
        if not all(type(step) is int for step in exposed):
            raise ModelError(f"expected whole numbers as the exposed steps, found {quote(data['exposed'])}.")
        return rewritten_run(model, written), exposed
    except ModelError as error:
        raise ModelError(f"{os.fspath(path)}, witness: {error}") from None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, checker.Unreadable):
        mend = "Give a file from `opacert falsify --witness`, or the certificate or --json output of a leak."
        raise ModelError(f"{os.fspath(path)}: it holds no witness. {mend}") from None


def _in_certificate(certificate: checker.Certificate, model: Model) -> tuple[Run, tuple[int, ...]]:
    if (run := witness_in(certificate)) is None:
        raise KeyError("witness")
    _point(list(run.start), model.state_names)
    for step in run.inputs:
        _point(list(step), model.input_names)
    return run, exposed_by(certificate)


def _point(values: object, names: Sequence[str]) -> dict[str, Fraction]:
    if isinstance(values, dict) and values.keys() == set(names):
        return {name: exact(values[name]) for name in names}
    if isinstance(values, list) and len(values) == len(names):
        return dict(zip(names, map(exact, values), strict=True))
    expected = ", ".join(names) or "no input"
    found = f"{len(values)} values" if isinstance(values, list) else str(values)
    raise ModelError(f"expected values for {expected:.200}, found {found:.200}. Is it for another model?")


def plain_number(value: Fraction | None) -> str | None:
    return None if value is None else format_number(value)


def _plain_point(point: Mapping[str, Fraction]) -> dict[str, str]:
    return {name: format_number(value) for name, value in point.items()}


def _plain_run(run: Run | None, model: Model) -> dict[str, Any] | None:
    if run is None:
        return None
    written = written_run(model, run)
    return {"start": _plain_point(written.start), "inputs": list(map(_plain_point, written.inputs))}


def _plain_float(value: float | None) -> float | str | None:
    """JSON has no infinity."""
    return value if value is None or math.isfinite(value) else str(value)


def as_json(answer: Result | Bracket | Audit) -> dict[str, Any]:
    """The object that `--json` prints. Exact numbers are strings."""
    own: dict[str, Any]
    if isinstance(answer, Bracket):
        own = {
            "lower": plain_number(answer.lower),
            "upper": plain_number(answer.upper),
            "estimate": _plain_float(answer.estimate),
            "warnings": list(answer.warnings),
            "seed": answer.seed,
        }
    elif isinstance(answer, Audit):
        own = {
            "verdict": answer.verdict,
            "delta": plain_number(answer.delta),
            "obligation": answer.obligation,
            "point": None if answer.point is None else _plain_point(answer.point),
        }
    else:
        own = {
            "verdict": answer.verdict,
            "delta": plain_number(answer.delta),
            "suspected": answer.suspected,
            "gap": _plain_float(answer.gap),
            "witness": _plain_run(answer.witness, answer.model),
            "best_decoy": _plain_run(answer.best_decoy, answer.model),
            "exposed": list(answer.exposed),
            "doubts": list(answer.doubts),
            "opaque_from": plain_number(answer.opaque_from),
            "leaks_up_to": plain_number(answer.leaks_up_to),
            "opaque_for": answer.opaque_for,
            "advice": list(answer.advice),
            "tried": list(answer.tried),
            "warnings": list(answer.warnings),
            "seed": answer.seed,
        }
    ending = {"reason": answer.reason, "sampling": answer.model.sampling, "seconds": round(answer.seconds, 3)}
    return {"format": FORMAT, "model": answer.model.name} | own | question_of(answer.model) | ending


def question_of(model: Model) -> dict[str, Any]:
    return {"opacity": model.opacity, "horizon": model.horizon}


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None] = ()) -> None:
    """Refuse now a file that could not be written after the work, or whose writing would lose another."""
    taken = [path for path in inputs if path]
    for path in (path for path in outputs if path is not None):
        if not path or os.path.isdir(path) or path.endswith(os.sep):
            raise ModelError(f"{path or repr(path)}: this is a folder or has no name. Give the name of a file.")
        if os.path.exists(path) and not os.path.isfile(path):
            continue
        if any(_same_file(path, other) for other in taken):
            raise ModelError(f"{path}: this command already reads or writes that file. Give another name.")
        if path.lower().endswith(".toml") and os.path.exists(path):
            raise ModelError(f"{path}: this looks like a model, and would be overwritten. Give another name.")
        taken.append(path)
        try:
            tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(path))).close()
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                continue  # A full disk is no reason to withhold the verdict.
            mend = "Make its folder first." if isinstance(error, FileNotFoundError) else "Give another path."
            raise ModelError(f"{path}: cannot be written ({error.strerror}). {mend}") from None


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)
