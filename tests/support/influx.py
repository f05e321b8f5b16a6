"""A real InfluxDB 1.x on loopback."""

import os
import uuid

import requests

from tests.support.service import Service, certificate, lasting_port, listening

CONFIG = """\
reporting-enabled = false
reporting-disabled = true
bind-address = "127.0.0.1:{rpc_port}"
[meta]
dir = "{folder}/meta"
[data]
dir = "{folder}/data"
wal-dir = "{folder}/wal"
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
log-enabled = false
"""


class Influx(Service):
    """`with Influx(folder) as influx`. With `secure`, it demands TLS (`ca_file`) and a login (`token`)."""

    def __init__(self, folder, secure=False):
        super().__init__(folder)
        self.port = lasting_port()
        self.url = f"{'https' if secure else 'http'}://127.0.0.1:{self.port}"
        self.ca_file = self.token = None
        config = CONFIG.format(folder=self.folder, port=self.port, rpc_port=lasting_port())
        if secure:
            self.ca_file, key = certificate(self.folder)
            self.token = "tidewatt:correct-horse"
            config += "auth-enabled = true\nhttps-enabled = true\n"
            config += f'https-certificate = "{self.ca_file}"\nhttps-private-key = "{key}"\n'
        (self.folder / "influxdb.conf").write_text(config)
        self.command = ["influxd", "run", "-config", self.folder / "influxdb.conf"]
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("INFLUXDB_")}

    def ready(self):
        return listening(self.port) and self._request("GET", "ping").ok

    def __enter__(self):
        self.start()
        if self.token:
            self.query("CREATE USER {} WITH PASSWORD '{}' WITH ALL PRIVILEGES".format(*self.token.split(":")))
        return self

    def settings(self, database=None):
        """The environment that points tidewatt at a database here: a new one, unless it is named."""
        return {"TIDEWATT_INFLUX_URL": self.url, "TIDEWATT_INFLUX_DATABASE": database or f"t{uuid.uuid4().hex}"}

    def query(self, text, database=""):
        """InfluxQL's answer, as a dict for each row, tags included. Times are UTC seconds."""
        reply = self._request("POST", "query", data={"q": text, "db": database, "epoch": "s"}).json()
        assert "error" not in reply, reply
        rows = []
        for result in reply["results"]:
            assert "error" not in result, result
            for series in result.get("series", ()):
                tags = series.get("tags", {})
                rows += [tags | dict(zip(series["columns"], row, strict=True)) for row in series.get("values", ())]
        return rows

    def _request(self, method, path, **options):
        login = tuple(self.token.split(":")) if self.token else None
        return requests.request(
            method, f"{self.url}/{path}", auth=login, verify=self.ca_file or True, timeout=60, **options
        )
