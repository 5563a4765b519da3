import pytest
from support import KEY

from gpuwm import Watermarker


@pytest.fixture(autouse=True)
def no_key_from_outside(monkeypatch):
    monkeypatch.delenv("GPUWM_KEY_FILE", raising=False)


@pytest.fixture(scope="session")
def marker():
    return Watermarker(KEY)


@pytest.fixture(scope="session")
def key_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("keys") / "test.key"
    KEY.save(path)
    return path
