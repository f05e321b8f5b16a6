import logging
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from connectors.influx import Influx, WriteError, line
from controller.errors import InputError
from tests.support import influx as servers
from tests.support.needs import free_port, program


def point(seconds, **fields):
    return line("m", {"site": "a"}, fields, seconds)


@pytest.fixture
def client(influx):
    return Influx(influx.url, influx.settings()["TIDEWATT_INFLUX_DATABASE"])


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    program("influxd"), program("openssl")
    with servers.Influx(tmp_path_factory.mktemp("secure-influx"), secure=True) as server:
        yield server


def test_the_database_is_made_and_a_repeat_changes_nothing(influx, client):
    client.check()
    assert influx.query("SELECT * FROM m", client.database) == []
    for _ in range(2):
        assert client.write([point(300, kw=1.5, price=None), point(600, kw=2.0, price=-3.0)]) == {}
        assert influx.query("SELECT * FROM m", client.database) == [
            {"time": 300, "site": "a", "kw": 1.5, "price": None},
            {"time": 600, "site": "a", "kw": 2.0, "price": -3.0},
        ]


def test_an_error_reply_leaves_the_programs_logging_alone(client, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    client.check()  # the first reply is that there is no such database
    assert logging.root.handlers == []


def test_text_stays_text(influx, client):
    reasons = ['say "no", a=b', "ends in \\", "two\nm,site=b kw=1 900", '"\nm,site=b kw=1 900\n', "−5 €/MWh"]
    assert client.write([point(300 * index, reason=reason) for index, reason in enumerate(reasons)]) == {}
    rows = influx.query("SELECT * FROM m", client.database)
    assert [(row["site"], row["reason"]) for row in rows] == [("a", reason) for reason in reasons]


def test_only_the_bad_points_of_a_batch_are_refused(influx, client):
    client.write([point(0, kw=0.5)])
    refused = client.write([point(index, kw="text" if index in (3, 17) else 1.0) for index in range(20)])
    assert sorted(refused) == [3, 17]
    assert "field type conflict" in refused[3]
    assert influx.query("SELECT count(kw) FROM m", client.database)[0]["count"] == 18


def test_an_unreachable_server_is_one_line():
    url = f"http://127.0.0.1:{free_port()}"
    with pytest.raises(WriteError, match=rf"\AInfluxDB at {url} cannot be reached: Connection refused\Z"):
        Influx(url, "db").check()


def test_tls_with_a_login(secure, monkeypatch, tmp_path):
    (tmp_path / "token").write_text(f"{secure.token}\n")
    monkeypatch.setenv("TIDEWATT_INFLUX_URL", secure.url)
    monkeypatch.setenv("TIDEWATT_INFLUX_CA_FILE", str(secure.ca_file))
    monkeypatch.setenv("TIDEWATT_INFLUX_TOKEN_FILE", str(tmp_path / "token"))
    assert Influx.from_environment().write([point(300, kw=1.0)]) == {}
    assert secure.query("SELECT kw FROM m", "tidewatt") == [{"time": 300, "kw": 1}]


def test_a_wrong_login_or_certificate_names_the_setting_and_refuses_no_point(secure):
    for client, advice in [
        (Influx(secure.url, "db", "tidewatt:hunter2", str(secure.ca_file)), "401.*check TIDEWATT_INFLUX_TOKEN"),
        (Influx(secure.url, "db", "tidewatt:hunter2"), "TIDEWATT_INFLUX_CA_FILE.*certificate verify failed"),
        (Influx(secure.url.replace("https", "http"), "db"), "answered 400|cannot be reached"),
    ]:
        for attempt in (client.check, lambda client=client: client.write([point(0, kw=1.0)])):
            with pytest.raises(WriteError, match=advice) as caught:
                attempt()
            assert "hunter2" not in str(caught.value)
            assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "setting"),
    [
        (("127.0.0.1:8086", "db"), "URL"),
        (("http://me:hunter2@127.0.0.1:8086", "db"), "URL"),
        (("http://127.0.0.1:port", "db"), "URL"),
        (("http://127.0.0.1:8086", 'a"; DROP DATABASE "b'), "DATABASE"),
        (("http://127.0.0.1:8086", "db", "hunter2\nX: y"), "TOKEN"),
        (("https://127.0.0.1:8086", "db", None, "absent.pem"), "CA_FILE"),
    ],
)
def test_bad_settings_are_named(arguments, setting):
    with pytest.raises(InputError, match=f"TIDEWATT_INFLUX_{setting}") as caught:
        Influx(*arguments)
    assert "hunter2" not in str(caught.value)


@contextmanager
def answering(status_of_write):
    """Versions 2 and 3 are not packaged for Debian. This gives the statuses that their manuals list."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(204)
            self.end_headers()

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            requests.append((self.path, self.headers["Authorization"], body))
            self.send_response(status_of_write(body))
            self.send_header("Retry-After", "7")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield Influx(f"http://127.0.0.1:{server.server_port}", "my bucket", "abc=="), requests
        server.shutdown()


def test_later_versions_get_a_token_and_may_refuse_an_empty_or_large_body():
    with answering(lambda body: {0: 400, 1: 204}.get(len(body.split()) // 3, 413)) as (client, requests):
        client.check()
        assert client.write([point(1, kw=1.5), point(2, kw=2.5)]) == {}
    assert requests[-2:] == [
        ("/write?db=my+bucket&precision=s", "Token abc==", b"m,site=a kw=1.5 1\n"),
        ("/write?db=my+bucket&precision=s", "Token abc==", b"m,site=a kw=2.5 2\n"),
    ]


@pytest.mark.parametrize("status", [404, 429, 500, 503])
def test_a_passing_refusal_is_no_verdict_on_the_points(status):
    with answering(lambda _: status) as (client, _), pytest.raises(WriteError) as caught:
        client.write([point(1, kw=1.0)])
    assert (caught.value.status, caught.value.retry_after_seconds) == (status, 7)
