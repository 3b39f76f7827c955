"""Models: exact expressions, sets and runs, and the ways to read, build, show and save them."""

from opacity_model.errors import ModelError
from opacity_model.files import read_text, write_atomically
from opacity_model.formulas.numbers import exact, format_number
from opacity_model.formulas.printing import format_condition, format_expression
from opacity_model.model import Model, Variable
from opacity_model.reading.builders import from_matrices, from_sympy
from opacity_model.reading.candidates import Candidate, load_candidate
from opacity_model.reading.reader import load, loads, with_question
from opacity_model.reading.systems.statespace import from_statespace
from opacity_model.review.summary import describe, differences, warnings
from opacity_model.writing.template import TEMPLATE
from opacity_model.writing.writer import dumps, save

__all__ = [
    "TEMPLATE",
    "Candidate",
    "Model",
    "ModelError",
    "Variable",
    "describe",
    "differences",
    "dumps",
    "exact",
    "format_condition",
    "format_expression",
    "format_number",
    "from_matrices",
    "from_statespace",
    "from_sympy",
    "load",
    "load_candidate",
    "loads",
    "read_text",
    "save",
    "warnings",
    "with_question",
    "write_atomically",
]
