import pytest

from connectors.secrets import secret
from controller.errors import InputError


def test_a_secret_comes_from_its_variable(monkeypatch):
    assert secret("TIDEWATT_TOKEN") is None
    monkeypatch.setenv("TIDEWATT_TOKEN", "")
    assert secret("TIDEWATT_TOKEN") is None
    monkeypatch.setenv("TIDEWATT_TOKEN", "pass word")
    assert secret("TIDEWATT_TOKEN") == "pass word"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n"])
def test_a_file_is_read_however_it_was_saved(monkeypatch, tmp_path, encoding, ending):
    (tmp_path / "token").write_bytes(f"päss word {ending}".encode(encoding))
    monkeypatch.setenv("TIDEWATT_TOKEN_FILE", str(tmp_path / "token"))
    assert secret("TIDEWATT_TOKEN") == "päss word "


@pytest.mark.parametrize(
    ("content", "complaint"),
    [(None, "cannot be read"), (b"\n", "is empty"), (b"x" * 70000, "is larger"), (b"\x80hunter2", "is not text")],
    ids=["missing", "empty", "huge", "binary"],
)
def test_a_bad_file_is_refused_and_nothing_is_revealed(monkeypatch, tmp_path, content, complaint):
    if content:
        (tmp_path / "hunter2").write_bytes(content)
    monkeypatch.setenv("TIDEWATT_TOKEN_FILE", str(tmp_path / "hunter2"))
    with pytest.raises(InputError, match=f"TIDEWATT_TOKEN_FILE names {complaint}") as caught:
        secret("TIDEWATT_TOKEN")
    assert "hunter2" not in str(caught.value)


def test_both_at_once_are_refused(monkeypatch):
    monkeypatch.setenv("TIDEWATT_TOKEN", "one")
    monkeypatch.setenv("TIDEWATT_TOKEN_FILE", "another")
    with pytest.raises(InputError, match="keep one"):
        secret("TIDEWATT_TOKEN")
