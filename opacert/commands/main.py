"""Where the command starts. It imports next to nothing, so that Ctrl-C is quiet from the first moment."""

import gc
import os
import signal
import sys


def main() -> None:
    heeded = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    # An exception that is raised inside an import may be swallowed, or printed.
    for number in heeded:
        signal.signal(number, lambda number, _: os._exit(128 + number))
    gc.disable()  # Imports make many objects, and next to no garbage.
    from opacert.commands.running import run

    gc.freeze()
    gc.enable()
    for number in heeded:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    # Freeing a large certificate piece by piece would only keep the user waiting.
    os._exit(run())
