import os

import pytest
from hypothesis import settings

from tests.support import kafka as local_kafka
from tests.support.influx import Influx
from tests.support.needs import program, require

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


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """HOST:PORT of a real broker that tests share, so give topics names of your own.

    It is the one in TEST_KAFKA, or that of `make kafka` if it runs, or else a new one.
    """
    if os.environ.get("TEST_KAFKA") or local_kafka.shared_pid():
        yield os.environ.get("TEST_KAFKA") or f"127.0.0.1:{local_kafka.SHARED_PORT}"
        return
    require(not local_kafka.missing(), local_kafka.missing())
    with local_kafka.Broker(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker.address


@pytest.fixture(scope="session")
def secure_kafka(tmp_path_factory):
    """A broker that demands SASL over TLS: `.address`, `.ca_file`, `.username`, `.password`."""
    require(not local_kafka.missing(), local_kafka.missing())
    program("openssl")
    with local_kafka.SecureBroker(tmp_path_factory.mktemp("secure-kafka")) as broker:
        yield broker


@pytest.fixture(scope="session")
def influx(tmp_path_factory):
    """A real InfluxDB that tests share. `.settings()` gives a test a database of its own."""
    program("influxd")
    with Influx(tmp_path_factory.mktemp("influx")) as server:
        yield server
