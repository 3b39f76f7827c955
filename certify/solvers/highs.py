"""Running HiGHS."""

from __future__ import annotations

import highspy

from opacity_model.resumable import checkpoint, time_left
from opacity_model.trusted.metering import TALLY


def run(solver: highspy.Highs) -> highspy.HighsStatus:
    """Solve, and count the work."""
    solver.setOptionValue("time_limit", solver.getRunTime() + time_left())  # It counts from the first solve.
    status, info = solver.run(), solver.getInfo()
    size = solver.getNumNz() + 10 * solver.getNumRow()
    pivots = max(info.simplex_iteration_count, 0) + 100 * max(info.ipm_iteration_count, 0)
    TALLY.units += 1000 + size * (0.2 + pivots / 350)
    checkpoint()
    return status
