"""Certificates and witnesses as files, and exact numbers and runs as JSON."""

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
from opacity_model import Model, ModelError, exact, format_number, read_text, write_atomically
from opacity_model.messages import at, quote
from opacity_model.notions import INITIAL_STATE
from opacity_model.rewriting import sees_inputs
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
    text = read_text(path, MAX_CHARACTERS)
    with at(os.fspath(path)):
        return _certificate_in(text)


def _certificate_in(text: str) -> checker.Certificate:
    try:
        return checker.loads(text)
    except checker.Unreadable as error:
        cause = error.__context__
        said = f"not a certificate: {_broken(cause)}" if isinstance(cause, json.JSONDecodeError) else error
        raise ModelError(f"{said}. Give a file that --certificate wrote.") from None


def _broken(error: json.JSONDecodeError) -> str:
    """Where and why a text is not JSON."""
    text = error.doc.rstrip()
    if not text:
        return "the file is empty"
    if text.startswith("{") and (error.pos >= len(text) or error.msg.startswith("Unterminated")):
        return f"the file is cut short, and stops after {len(text):,} characters at {text[-20:]!r}"
    found = text[error.pos : error.pos + 20]
    return f"it is not JSON at line {error.lineno}, column {error.colno} ({error.msg}), where it has {found!r}"


def witness_text(witness: Run, model: Model, exposed: Sequence[int] = ()) -> str:
    marks = {"exposed": list(exposed)} if model.opacity != INITIAL_STATE else {}
    return json.dumps({"format": FORMAT, "witness": plain_run(witness, model)} | marks) + "\n"


def read_witness(path: StrPath, model: Model) -> tuple[Run, tuple[int, ...]]:
    """The secret run in a witness file, saved `--json` output or a leak's certificate, and its steps in question."""
    text = read_text(path, MAX_CHARACTERS)
    with at(os.fspath(path)):
        try:
            data = json.loads(text, parse_float=str)
        except (ValueError, RecursionError) as error:
            raise _no_witness(
                _broken(error) if isinstance(error, json.JSONDecodeError) else "it is too large"
            ) from None
        if not isinstance(data, dict):
            raise _no_witness("it is not a JSON object")
        return _in_certificate(_certificate_in(text), model) if "argument" in data else _in_object(data, model)


def _no_witness(cause: str) -> ModelError:
    mend = "Give a file from `opacert falsify --witness`, or the certificate or --json output of a leak."
    return ModelError(f"it holds no witness, since {cause}. {mend}")


def _in_object(data: Mapping[str, Any], model: Model) -> tuple[Run, tuple[int, ...]]:
    if data.get("format", FORMAT) != FORMAT:
        raise ModelError(f"it has format {data['format']}, and this release reads format {FORMAT}.")
    run, exposed = data.get("witness"), data.get("exposed") or []
    if not isinstance(run, dict) or "start" not in run or not isinstance(run.get("inputs"), list):
        raise _no_witness(f"'witness' should hold a 'start' and a list of 'inputs', and is {json.dumps(run):.60}")
    if sees_inputs(model) and not run["inputs"]:
        raise ModelError("in this model every step has inputs, the last one too. Give those of step 0.")
    if not isinstance(exposed, list) or not all(type(step) is int for step in exposed):
        raise ModelError(f"expected whole numbers as the exposed steps, found {quote(exposed)}.")
    return rewritten_run(model, _run(run["start"], run["inputs"], *written_names(model))), tuple(exposed)


def _in_certificate(certificate: checker.Certificate, model: Model) -> tuple[Run, tuple[int, ...]]:
    if (run := certificate.argument.secret_run) is None:
        raise _no_witness("its proof follows no secret run")
    _run(run.start, run.inputs, model.state_names, model.input_names)
    return run, certificate.argument.exposed


def _run(start: object, steps: Sequence[object], states: Sequence[str], inputs: Sequence[str]) -> WrittenRun:
    first = _point("the start", start, states)
    return WrittenRun(first, [_point(f"the inputs of step {k}", step, inputs) for k, step in enumerate(steps)])


def _point(place: str, values: object, names: Sequence[str]) -> dict[str, Fraction]:
    with at(place):
        if isinstance(values, dict) and values.keys() == set(names):
            return {name: exact(values[name]) for name in names}
        if isinstance(values, list | tuple) and len(values) == len(names):
            return dict(zip(names, map(exact, values), strict=True))
        expected = ", ".join(names) or "no input"
        found = f"{len(values)} values" if isinstance(values, list | tuple) else str(values)
        raise ModelError(f"expected values for {expected:.200}, found {found:.200}. Is it for another model?")


def plain_number(value: Fraction | None) -> str | None:
    return None if value is None else format_number(value)


def plain_point(point: Mapping[str, Fraction]) -> dict[str, str]:
    return {name: format_number(value) for name, value in point.items()}


def plain_run(run: Run | None, model: Model) -> dict[str, Any] | None:
    if run is None:
        return None
    written = written_run(model, run)
    return {"start": plain_point(written.start), "inputs": list(map(plain_point, written.inputs))}


def plain_float(value: float | None) -> float | str | None:
    """JSON has no infinity."""
    return value if value is None or math.isfinite(value) else str(value)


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
