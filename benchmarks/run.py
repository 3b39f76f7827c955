"""The benchmarks named, or all of them, as one table. Each has its own process, so none warms another's imports."""

import os
import subprocess
import sys
from pathlib import Path

from table import show

ALL = ("kernel", "time_to_leak", "startup", "barrier", "second_night", "scaling")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ALL):
        sys.exit(f"There is no benchmark '{min(unknown)}'. Choose from {', '.join(ALL)}.")
    show([])
    for name in sys.argv[1:] or ALL:
        script = Path(__file__).with_name(f"{name}.py")
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        done = subprocess.run([sys.executable, script], env=environment, stdout=subprocess.PIPE, text=True, check=True)
        print(*[line for line in done.stdout.splitlines() if line.startswith("|")][2:], sep="\n", flush=True)
