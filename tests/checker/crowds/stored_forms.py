"""A stored certificate of each form for a secret at any time, beside its model, and ways to change them."""

import json
from pathlib import Path

from checker.exact.examples import put

from certify import checker
from opacity_model import loads

STORED = Path(__file__).parent / "stored"
NAMES = sorted(path.stem for path in STORED.glob("*.json"))


def model(name, changes=None):
    """The model, with each piece of text in `changes` replaced."""
    text = (STORED / f"{name}.toml").read_text()
    for old, new in (changes or {}).items():
        if text.count(old) != 1:
            raise LookupError(old)
        text = text.replace(old, new)
    return loads(text)


def certificate(name, changes=None):
    """The certificate, with changes at paths such as `argument/modes/0/kind`."""
    data = json.loads((STORED / f"{name}.json").read_text())
    for path, value in (changes or {}).items():
        put(data, path.split("/"), value)
    return checker.loads(json.dumps(data))
