"""The stored certificates, each beside its model, and ways to change them."""

import json
from pathlib import Path

from certify import checker
from opacity_model import loads

STORED = Path(__file__).parent / "stored"
NAMES = sorted(path.stem for path in STORED.glob("*.json"))
DROP = object()


def model(name, *change):
    """The model, with one piece of its text replaced by another if they are given."""
    text = (STORED / f"{name}.toml").read_text()
    if change and text.count(change[0]) != 1:
        raise LookupError(change[0])
    return loads(text.replace(*change) if change else text)


def document(name):
    return json.loads((STORED / f"{name}.json").read_text())


def put(data, path, value):
    """Set or drop the part of a document at a path of keys."""
    *way, last = path
    for key in way:
        data = data[int(key) if isinstance(data, list) else key]
    last = int(last) if isinstance(data, list) else last
    if value is DROP:
        del data[last]
    else:
        data[last] = value


def text(name, changes=None):
    """The certificate's text, with changes at paths such as `argument/modes/0/policy`."""
    data = document(name)
    for path, value in (changes or {}).items():
        put(data, path.split("/"), value)
    return json.dumps(data)


def certificate(name, changes=None):
    return checker.loads(text(name, changes))


def parts(data, path=()):
    """Every part of a document but the whole, with its path."""
    for key, part in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        yield (*path, key), part
        yield from parts(part, (*path, key))
