"""What a test may need from the machine. A missing need skips the test, and fails it in CI."""

import os
import shutil
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"


def require(present, why):
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)


def sample(name):
    """A file of the sample data, which is kept beside the checkout."""
    require((DATA / name).exists(), f"the sample data has no {name}")
    return DATA / name


def program(name, *folders):
    found = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], *folders]))
    require(found, f"{name} is not installed")
    return found


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]
