"""What a release offers to programs: its commands, its JSON keys, and its Python names with their arguments.

To record a release, run this file from its checkout and save what it prints in `stored/`.
"""

import dataclasses
import importlib
import inspect
import json
import subprocess
import sys
import tempfile
from pathlib import Path

PACKAGES = ("opacert", "opacert.nightly", "opacert.reports", "falsify", "certify.checker", "opacity_model")
CASES = Path(__file__).resolve().parents[2] / "cases"
ROOMS, VEHICLE = str(CASES / "two_rooms.toml"), str(CASES / "vehicle.toml")
JSON_COMMANDS = [
    ["check", ROOMS, "--delta", "0.05", "--certificate", "leak.json"],
    ["certify", VEHICLE],
    ["falsify", ROOMS, "--delta", "0.05"],
    ["threshold", VEHICLE, "--tolerance", "0.5"],
    ["audit", VEHICLE, str(CASES / "paper" / "vehicle_printed.toml")],
    ["verify", ROOMS, "leak.json"],
    ["show", ROOMS],
    ["nightly", VEHICLE],
]


def arguments(function):
    """Each as [name, kind, default]. A default that is more than a plain value is only said to exist."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, int | float | str | None) or value == () else "optional"

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


def python_names():
    names = {"cli.main": {"arguments": arguments(importlib.import_module("cli").main)}}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            names[path] = {}
            if isinstance(value, type) and issubclass(value, Exception):
                names[path]["bases"] = [base.__name__ for base in value.__mro__]
            elif callable(value):
                names[path]["arguments"] = arguments(value)
            if isinstance(value, type) and not issubclass(value, Exception):
                fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
                for member in sorted({*fields, *dir(value)}):
                    if not member.startswith("_"):
                        method = getattr(value, member, None)
                        names[f"{path}.{member}"] = (
                            {"arguments": arguments(method)} if inspect.isfunction(method) else {}
                        )
    return names


def commands():
    found = {}
    for name, command in importlib.import_module("cli").opacert.commands.items():
        infos = [parameter.to_info_dict() for parameter in command.params]
        found[name] = {"positional": [info["name"] for info in infos if info["param_type_name"] == "argument"]}
        for info in infos:
            if info["param_type_name"] == "option":
                shape = {key: info[key] for key in ("is_flag", "multiple", "required")}
                shape |= {"default": info["default"] if isinstance(info["default"], int | float | str) else None}
                for flag in info["opts"]:
                    found[f"{name} {flag}"] = shape | {"choices": list(info["type"].get("choices", ()))}
    return found


def json_keys():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for words in JSON_COMMANDS:
            command = [sys.executable, "-P", "-c", "import cli; cli.main()", *words, "--json"]
            answer = json.loads(subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout)
            found[words[0]] = sorted(answer)
            if words[0] == "nightly":
                found["nightly models"] = sorted(answer["models"][0])
    return found


if __name__ == "__main__":
    parts = {"python": python_names(), "commands": commands(), "json": json_keys()}
    rows = {part: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in t.items()) for part, t in parts.items()}
    print("{" + ",\n".join(f'"{part}": {{\n{lines}\n}}' for part, lines in rows.items()) + "}")
