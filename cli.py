"""The `opacert` command, for a checkout: `python cli.py check MODEL`. The commands are in `opacert/commands`."""

from opacert.commands.main import main

__all__ = ["main", "opacert"]

if __name__ == "__main__":
    main()
else:
    from opacert.commands.running import opacert
