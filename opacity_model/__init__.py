"""Models: exact expressions, sets and runs, and the ways to read, build, show and save them."""

from opacity_model.candidates import Candidate, load_candidate
from opacity_model.errors import ModelError
from opacity_model.files import read_text, write_atomically
from opacity_model.model import Model, Variable
from opacity_model.numbers import exact, format_number
from opacity_model.reader import load, loads

__all__ = [
    "Candidate",
    "Model",
    "ModelError",
    "Variable",
    "exact",
    "format_number",
    "load",
    "load_candidate",
    "loads",
    "read_text",
    "write_atomically",
]
