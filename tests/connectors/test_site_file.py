import pytest

from connectors.site_file import MAX_BYTES, load_site
from controller.errors import InputError
from tests.support.needs import ROOT
from tests.support.sites import write_site

EXAMPLE = ROOT / "examples" / "site.toml"


def refusal(path):
    with pytest.raises(InputError) as raised:
        load_site(path)
    message = str(raised.value)
    assert message.startswith(f"{path}: ")
    assert "\n" not in message
    return message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_site_file_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    path = tmp_path / "site.toml"
    path.write_bytes(("# San José\n" + EXAMPLE.read_text()).replace("\n", line_end).encode(encoding))
    assert load_site(path) == load_site(EXAMPLE)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {"battery": {"charge_efficiency": 95}},
            "battery.charge_efficiency = 95: it must be a number, above 0 and at most 1",
        ),
        ({"battery": {"charge_kw": "1 MW"}}, 'battery.charge_kw = "1 MW": it must be a number, at least 0'),
        ({"battery": {"charge_kw": float("nan")}}, "battery.charge_kw = nan"),
        ({"grid": {"limit_kw": float("inf")}}, "grid.limit_kw = inf"),
        ({"battery": {"reserve_kwh": 2000}}, "[battery] reserve_kwh = 2000 must be at most capacity_kwh = 1100"),
        ({"battery": {"capcity_kwh": 1}}, 'unknown key "capcity_kwh" in [battery]. Did you mean "capacity_kwh"?'),
        ({"batery": {"capacity_kwh": 1}}, 'Did you mean "battery"?'),
        ({"battery": {"limit_kw": 1}}, "it belongs in [grid]"),
        ({"battery": {"timezone": "UTC"}}, "it belongs at the top"),
        ({"market": {"settlement": "hourley"}}, '"day-ahead", "hourly", "tariff". Did you mean "hourly"?'),
        ({"market": {"settlement": "tariff"}}, "needs [[tariff.energy]] rates"),
        ({"market": {"price_lag_slots": 0.5}}, "market.price_lag_slots = 0.5: it must be a whole number"),
        ({"slot_minutes": 7}, "slot_minutes = 7: it must be one of 1, 5, 15, 30, 60"),
        ({"name": "San Jose"}, 'name = "San Jose": it must be 1 to 64 letters'),
        ({"timezone": "Pacific"}, "timezone = 'Pacific' must be an IANA name"),
        ({"timezone": "../../etc/passwd"}, "must be an IANA name"),
        ({"grid": None}, "[grid] is missing: it needs limit_kw"),
        ({"deferral": {"share": 0.2}}, "deferral.deadline_hours is missing: it must be a number, above 0"),
        ({"policy": {"name": "lyapunow"}}, "Did you mean 'lyapunov'?"),
        ({"tariff": {"demand": [{"usd_per_kw_month": -1}]}}, "tariff.demand[0].usd_per_kw_month = -1"),
        ({"tariff": {"demand": {"usd_per_kw_month": 1}}}, "[[double brackets]]"),
        ({"tariff": {"urbd": "b19.json"}}, 'Did you mean "urdb"?'),
        ({"telemetry": {"kind": "nutt"}}, 'Did you mean "nut"?'),
        ({"telemetry": {"host": "ups"}}, "telemetry.kind is missing: it must be one of"),
        ({"telemetry": {"kind": "sunspec", "unitid": 1}}, 'Did you mean "unit_id"?'),
        ({"actuator": {"kind": "sunspec", "overrides_on_outage": "yes"}}, "it must be true or false"),
    ],
)
def test_a_mistake_names_the_key_the_value_and_what_is_allowed(tmp_path, changes, expected):
    assert expected in refusal(write_site(tmp_path / "site.toml", **changes))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('name = "a"\n[grid]\nlimit_kw = 4,000\n', "line 3"),
        ("name = \u201ca\u201d\n", "straight quotes"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("#" * (MAX_BYTES + 1), "at most 1,000,000 bytes"),
        ("", "name is missing"),
    ],
    ids=["comma", "curly quotes", "nesting", "size", "empty"],
)
def test_a_file_that_is_no_site_file_is_refused(tmp_path, text, expected):
    path = tmp_path / "site.toml"
    path.write_text(text)
    assert expected in refusal(path)


def test_a_missing_file_is_named(tmp_path):
    assert "No such file" in refusal(tmp_path / "absent.toml")
