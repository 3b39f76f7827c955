"""The names that `import opacert` offers. docs/guide/api.md describes them."""

from certify.checker import Certificate, Rejected
from opacert.processes.parent import InternalError
from opacert.questions.answers import as_json, explain
from opacert.questions.certificates import audit, certificate_to_sympy, verify
from opacert.questions.models import to_sympy
from opacert.questions.thresholds import threshold
from opacert.questions.verdicts import certify, check
from opacert.results import Audit, Bracket, Result
from opacert.storage import load_certificate, save_certificate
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
