"""Sharing lanes among threads."""

import subprocess
import sys

import numpy as np
import pytest

from opacity_model.kernels.threads import share


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("lanes", [0, 1, 8, 9, 1001, 40_000])
def test_each_lane_is_worked_once_in_whole_blocks(lanes, threads):
    worked = np.zeros(lanes, int)

    def work(first, last):
        assert first % 8 == 0 and last <= lanes
        worked[first:last] += 1

    share(work, lanes, 8, threads)
    assert (worked == 1).all()


@pytest.mark.parametrize("failing", [0, 500, 999])
def test_a_failure_in_any_part_reaches_the_caller(failing):
    def work(first, last):
        if first <= failing < last:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        share(work, 1000, 1, 3)


def test_a_forked_process_gets_threads_of_its_own():
    script = """
import os, threading
from opacity_model.kernels.threads import share

def both_at_once():
    meeting = threading.Barrier(2, timeout=20)
    share(lambda first, last: meeting.wait(), 2, 1, 2)

both_at_once()
if not os.fork():
    both_at_once()
    os._exit(7)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60).stdout == "7\n"
