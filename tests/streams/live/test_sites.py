import pytest

from controller.errors import InputError
from streams.live.locks import equipment_locked
from streams.live.sites import load_sites
from tests.support.live import sunspec
from tests.support.sites import write_site


def test_a_folder_is_a_fleet_and_a_bad_file_stops_no_other(tmp_path):
    write_site(tmp_path / "a.toml", name="a")
    write_site(tmp_path / "B.TOML", name="b", market={"price_lag_slots": 0})
    write_site(tmp_path / ".#a.toml", name="a")
    (tmp_path / "notes.txt").write_text("not a site")
    (tmp_path / "c.toml").write_bytes(b"\x00\xff")
    sites, [fault] = load_sites([tmp_path, tmp_path / "a.toml"])
    assert {site.name: site.market.price_lag_slots for site in sites} == {"a": 2, "b": 0}
    assert "c.toml" in fault


def test_two_files_with_one_name_and_an_empty_folder_are_errors(tmp_path):
    with pytest.raises(InputError, match=r"holds no \.toml"):
        load_sites([tmp_path])
    write_site(tmp_path / "a.toml")
    write_site(tmp_path / "copy.toml")
    with pytest.raises(InputError, match=r"a\.toml and .*copy\.toml both have name = 'sjc-1'"):
        load_sites([tmp_path])


def test_two_sites_cannot_drive_one_device_under_two_host_names(tmp_path):
    write_site(tmp_path / "a.toml", name="a", **sunspec(15020))
    write_site(tmp_path / "b.toml", name="b", actuator={"kind": "sunspec", "host": "localhost", "port": 15020})
    with pytest.raises(InputError, match="sites a and b both drive"), equipment_locked(load_sites([tmp_path])[0]):
        pass
