import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _nothing_leaves_the_machine(tmp_path_factory):
    """No test may reach the real OASIS, or touch a user's cache, state or services."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("TIDEWATT_")]:
            patch.delenv(name)
        patch.setenv("TIDEWATT_OASIS_URL", "http://127.0.0.1:9/oasisapi/SingleZip")
        patch.setenv("TIDEWATT_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("TIDEWATT_STATE_DIR", str(tmp_path_factory.mktemp("state")))
        yield
