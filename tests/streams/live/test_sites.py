import pytest

from controller.errors import InputError
from streams.live.locks import equipment
from streams.live.sites import cautions, load_sites
from tests.support.equipment import site_file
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
    write_site(tmp_path / "other.toml", name="other")
    sites, [fault] = load_sites([tmp_path])
    assert [site.name for site in sites] == ["other"]
    assert "both have name" in fault


def test_two_sites_cannot_drive_one_device_under_two_host_names(tmp_path):
    write_site(tmp_path / "a.toml", name="a", **sunspec(15020))
    write_site(tmp_path / "b.toml", name="b", actuator={"kind": "sunspec", "host": "localhost", "port": 15020})
    write_site(tmp_path / "c.toml", name="c", **sunspec(15021))
    sites, [fault] = load_sites([tmp_path], equipment=equipment)
    assert [site.name for site in sites] == ["c"]
    assert "b.toml both drive SunSpec unit 1 at 127.0.0.1:15020" in fault


@pytest.mark.parametrize(
    ("changes", "mend"),
    [
        ({}, "set deferral.share"),
        ({"telemetry": {"kind": "nut"}, "load": {"max_urgent_kw": 2000}}, "set deferral.share"),
        ({"telemetry": {"kind": "kafka"}}, "Set load.max_urgent_kw below 3,000"),
        ({"telemetry": {"kind": "kafka"}, "load": {"max_urgent_kw": 2000}}, None),
        ({"deferral": {"deadline_hours": 6, "share": 0.2}}, None),
    ],
)
def test_a_site_that_can_defer_nothing_is_told_why(changes, mend):
    found = cautions(site_file(**{"deferral": {"deadline_hours": 6}} | changes))
    assert [mend in caution for caution in found] == [True] * bool(mend)
