import shutil

import pytest
from front.driving import write_model
from nightly.asking import nightly


@pytest.fixture(scope="session")
def first_night(tmp_path_factory):
    """A project with an opaque model and one that is meant to leak, after its first run, and that run's answer."""
    folder = tmp_path_factory.mktemp("project")
    write_model(folder / "models" / "rooms.toml")
    write_model(folder / "models" / "wing" / "leaky.toml", delta='0.05\nexpect = "not_opaque"')
    code, answer = nightly(folder)
    assert code == 0, answer
    return folder, answer


@pytest.fixture
def project(first_night, tmp_path):
    """A copy of that project in another place, as a CI cache restores it."""
    return shutil.copytree(first_night[0], tmp_path / "project")
