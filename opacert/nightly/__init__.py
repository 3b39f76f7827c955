"""Check a folder of models against their `expect`, doing only the work that a change calls for."""

from opacert.nightly.night import run, watch
from opacert.nightly.rows import Night, Row, Settings

__all__ = ["Night", "Row", "Settings", "run", "watch"]
