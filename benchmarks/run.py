"""Every benchmark, as one table. Each runs in a process of its own, so that none warms another's imports."""

import os
import subprocess
import sys
from pathlib import Path

from table import show

if __name__ == "__main__":
    show([])
    for name in sys.argv[1:] or ["kernel", "time_to_leak", "startup", "barrier", "scaling"]:
        script = Path(__file__).with_name(f"{name}.py")
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        done = subprocess.run([sys.executable, script], env=environment, stdout=subprocess.PIPE, text=True, check=True)
        print("\n".join(line for line in done.stdout.splitlines()[2:] if line.startswith("|")), flush=True)
