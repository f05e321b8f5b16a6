from math import inf

import numpy as np
import pytest
from msgspec import msgpack

from controller.peaks import DemandMeter, Peaks
from tests.support.bills import baseline_bill
from tests.support.sites import local, make_history, make_site

MONTHLY = {"name": "monthly", "usd_per_kw_month": 20}
EVENING = {"name": "evening", "usd_per_kw_month": 9, "days": "weekdays", "hours": "16-21"}


def meter(*charges, **tariff):
    return DemandMeter(make_site(tariff={"demand": list(charges)} | tariff))


def after(meter, quarters_kw, now, peaks=None):
    """The peaks at `now`, read back from storage, after some quarter hours with downtime between them."""
    peaks = peaks or Peaks()
    for time, kw in quarters_kw.items():
        for slot in range(3):
            peaks = meter.record(meter.open(peaks, local(time) + 300 * slot), kw)
    return meter.open(msgpack.decode(msgpack.encode(peaks), type=Peaks), local(now))


def reached(meter, peaks):
    return {exposure.key: exposure.reached_kw for exposure in meter.month_exposures(peaks)}


def test_the_peak_survives_restarts_and_nothing_below_it_needs_shaving():
    peaks = after(meter(MONTHLY), {"2024-06-05 14:00": 2800}, "2024-06-20 10:00")
    peaks = after(meter(MONTHLY), {"2024-06-20 10:00": 2500}, "2024-06-20 10:30", peaks)
    assert meter(MONTHLY).ceiling_kw(peaks, local("2024-06-20 10:30"), 2500) == 2800


@pytest.mark.parametrize(
    ("now", "kw"), [("2024-06-30 23:55", 2800), ("2024-07-01 00:00", 0), ("2024-07-09 08:00", 0), ("2025-06-06", 0)]
)
def test_the_peak_resets_at_local_midnight_on_the_first_even_after_downtime(now, kw):
    peaks = after(meter(MONTHLY), {"2024-06-05 14:00": 2800}, now)
    assert reached(meter(MONTHLY), peaks) == {"monthly": kw}


def test_each_charge_counts_its_own_hours():
    both = meter(MONTHLY, EVENING)
    peaks = after(both, {"2024-06-05 14:00": 2800, "2024-06-05 17:00": 2300, "2024-06-08 17:00": 2700}, "2024-06-10")
    assert reached(both, peaks) == {"monthly": 2800, "evening": 2300}
    assert [both.ceiling_kw(peaks, local(f"2024-06-10 {time}"), 2000) for time in ("15:45", "16:00")] == [2800, 2300]
    assert meter(EVENING).ceiling_kw(peaks, local("2024-06-10 12:00"), 2000) == inf


def test_the_peak_survives_a_changed_tariff():
    peaks = after(meter(EVENING), {"2024-06-05 14:00": 2800, "2024-06-05 17:00": 2300}, "2024-06-10")
    changed = meter(MONTHLY, EVENING | {"name": "renamed", "usd_per_kw_month": 11, "hours": "17-20"})
    assert reached(changed, peaks) == {"monthly": 2800, "renamed": 2300}


def test_a_peak_entered_by_hand_holds_for_its_month_only():
    entered = [{"month": "2024-06", "kw": 2900}, {"month": "2024-06", "kw": 2400, "charge": "evening"}]
    both = meter(MONTHLY, EVENING, peak=entered)
    assert reached(both, after(both, {}, "2024-06-15")) == {"monthly": 2900, "evening": 2400}
    assert reached(both, after(both, {}, "2024-07-01")) == {"monthly": 0, "evening": 0}


def test_a_ratchet_frees_the_draw_below_its_floor_until_it_lapses():
    winter = meter(MONTHLY | {"months": [9, 10, 11], "ratchet": {"share": 0.5, "lookback_months": 3}})
    floors = [reached(winter, after(winter, {"2024-07-05 14:00": 3000}, f"2024-{m:02}-01")) for m in (8, 10, 11)]
    assert floors == [{}, {"monthly": 1500}, {"monthly": 0}]


def test_a_tiered_charge_is_priced_where_the_month_will_end():
    tiers = [{"above_kw": 50, "usd_per_kw_month": 19}, {"above_kw": 100, "usd_per_kw_month": 13}]
    tiered = meter({"usd_per_kw_month": 0, "tiers": tiers})
    (exposure,) = tiered.exposures(after(tiered, {}, "2024-06-01"), local("2024-06-01"))
    assert (exposure.reached_kw, exposure.usd_per_kw, exposure.month_end) == (50, 13, local("2024-07-01"))


def test_the_ceiling_follows_the_running_quarter_hour():
    monthly, now = meter(MONTHLY), local("2024-06-20 10:00")
    peaks = monthly.record(after(monthly, {"2024-06-05 14:00": 2800}, "2024-06-20 10:00"), 2500)
    assert monthly.ceiling_kw(peaks, now + 300, 2500) == 3100
    assert monthly.ceiling_kw(monthly.amend(peaks, 3000), now + 300, 2900) == 2500


def test_the_meter_agrees_with_the_bill_over_two_years_in_a_small_state():
    charges = [MONTHLY | {"ratchet": {"share": 0.95, "months": [6, 7, 8]}}, EVENING | {"months": [5, 6, 11]}]
    site, count = make_site(slot_minutes=60, tariff={"demand": charges}), 24 * 730
    load_kw = np.random.default_rng(1).normal(2000 + 300 * np.sin(np.arange(count) / 1400), 100)
    history, demand, peaks, usd = make_history([0] * count, load_kw, slot_seconds=3600), DemandMeter(site), Peaks(), {}
    for start, kw in zip(history.starts.tolist(), load_kw.tolist(), strict=True):
        peaks = demand.close(demand.record(demand.open(peaks, start), kw))
        usd[peaks.month] = demand.standing(peaks).usd
    assert list(usd.values()) == pytest.approx([month.total_usd for month in baseline_bill(site, history).months])
    assert len(msgpack.encode(peaks)) < 500
