"""Proved verdicts on approximate opacity. docs/api.md describes these names."""

from certify.checker import Certificate, Rejected
from opacert.api import audit, certificate_to_sympy, certify, check, threshold, to_sympy, verify
from opacert.notebooks import show_in_notebooks
from opacert.presenting.wording import explain
from opacert.processes.parent import InternalError
from opacert.results import Audit, Bracket, Result
from opacert.storage import as_json, load_certificate, save_certificate
from opacity_model import (
    Model,
    ModelError,
    describe,
    dumps,
    from_matrices,
    from_statespace,
    from_sympy,
    load,
    load_candidate,
    loads,
    save,
    warnings,
)
from opacity_model.runs import Run

__all__ = [
    "Audit",
    "Bracket",
    "Certificate",
    "InternalError",
    "Model",
    "ModelError",
    "Rejected",
    "Result",
    "Run",
    "as_json",
    "audit",
    "certificate_to_sympy",
    "certify",
    "check",
    "describe",
    "dumps",
    "explain",
    "from_matrices",
    "from_statespace",
    "from_sympy",
    "load",
    "load_candidate",
    "load_certificate",
    "loads",
    "save",
    "save_certificate",
    "threshold",
    "to_sympy",
    "verify",
    "warnings",
]

show_in_notebooks()
