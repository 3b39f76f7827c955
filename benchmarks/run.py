"""The benchmarks named, or all of them, as one table. Each has its own process, so none warms another's imports.

With `--write`, a full run also replaces the table in docs/benchmarks.md.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from table import HEAD

ALL = ("plants", "time_to_leak", "kernel", "startup", "barrier", "second_night", "scaling", "levels", "dense", "delays")
PAGE = Path(__file__).resolve().parent.parent / "docs" / "benchmarks.md"


def rows(name: str) -> list[str]:
    script = Path(__file__).with_name(f"{name}.py")
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, script], env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return [line for line in done.stdout.splitlines() if line.startswith("|")][2:]


def write(table: list[str]) -> None:
    draft = PAGE.with_suffix(".draft")
    draft.write_text(
        re.sub(re.escape(HEAD) + r"\n(\|.*\n)*", lambda _: "\n".join([HEAD, *table, ""]), PAGE.read_text())
    )
    draft.replace(PAGE)


if __name__ == "__main__":
    writes = sys.argv[1:] == ["--write"]
    names = [] if writes else sys.argv[1:]
    if unknown := set(names) - set(ALL):
        sys.exit(f"There is no benchmark '{min(unknown)}'. Choose from {', '.join(ALL)}, or give --write alone.")
    print(HEAD, flush=True)
    table = []
    for name in names or ALL:
        table += (found := rows(name))
        print(*found, sep="\n", flush=True)
    if writes:
        write(table)
