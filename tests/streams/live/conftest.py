import pytest

from tests.support.live import T0, World


@pytest.fixture
def world(tmp_path, monkeypatch):
    """On the lockstep clock, a second into a slot."""
    with World(tmp_path, monkeypatch, T0 + 1) as world:
        yield world
