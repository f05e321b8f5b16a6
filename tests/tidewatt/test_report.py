import json

import pandas as pd
import pytest

import tidewatt as api
from tests.support.browser import opened
from tests.support.cli import tidewatt
from tests.support.frames import like_days, series, write_clean
from tests.support.needs import ROOT, sample
from tests.support.sites import make_site, write_site
from tidewatt.analysis.tables import dollars

MARKUP = '</script><img src=x onerror="document.title=1">'
RANGE = "document.getElementById('timeline').layout.xaxis.range"


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_real_year_is_small_opens_cleanly_and_explains_each_slot(tmp_path):
    report, trace_path, site = tmp_path / "report.html", tmp_path / "trace.csv", ROOT / "examples" / "site.toml"
    flags = ["--site", site, "--prices", sample("prices/DLAP_PGAE_RTM5_2019.csv.gz"), "--trace", trace_path]
    summary = json.loads(tidewatt("backtest", *flags, "--json", "--report", report).stdout)
    assert report.stat().st_size < 10_000_000
    trace = pd.read_csv(trace_path, index_col=0, parse_dates=True).tz_convert("America/Los_Angeles")

    with opened(report) as page:
        page.wait_for_selector("#timeline[data-ready]")
        assert page.inner_text("h1") == f"sjc-1 would have saved {dollars(summary['savings_usd'])}"
        assert {"Settlement", "Price lag", "Wear", "Gaps"} <= set(page.locator("dt").all_inner_texts())
        assert page.locator("[aria-label='The bill by month'] tbody tr").count() == 12
        assert page.locator("[aria-label='The best days'] tbody tr").count() == 10

        page.get_by_role("button", name="Whole period").click()
        page.wait_for_function(f"() => {RANGE}[0] == '2019-01-01 00:00'")
        drawn = page.evaluate("document.getElementById('timeline').data[0].y")
        assert max(drawn) == round(trace.price_usd_per_mwh.max(), 2)

        box = page.locator("#timeline .nsewdrag").first.bounding_box()
        middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        page.mouse.move(*middle)
        page.mouse.down()
        page.mouse.move(middle[0] + 40, middle[1], steps=4)
        page.mouse.up()
        page.wait_for_function("() => document.getElementById('timeline').data[0].x[0].startsWith('2019-07')")
        page.mouse.move(middle[0] - 20, middle[1], steps=4)
        page.wait_for_function("() => document.getElementById('reason').textContent.startsWith('2019-07')")
        figures, reason = page.inner_text("#reason").split("\n")
        assert trace.reason[figures[:16]] == reason

        assert page.pdf().startswith(b"%PDF")
        page.emulate_media(media="print")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        for chart in page.locator(".chart").all():
            frame, drawing = chart.bounding_box(), chart.locator(".main-svg").first.bounding_box()
            assert (drawing["width"], drawing["height"]) == (frame["width"], frame["height"])


def test_users_text_stays_text_and_a_phone_needs_no_sideways_scroll(tmp_path):
    class Chatty(api.Policy):
        def propose(self, memory, view):
            return memory, api.Proposal(view.can_charge_kw, MARKUP, pays_for_peak=True)

    site = make_site(tariff={"demand": [{"name": MARKUP, "usd_per_kw_month": 5}], "notes": [MARKUP]})
    api.backtest(site, series([30] * 100), policy=Chatty).write_report(tmp_path / "report.html")
    with opened(tmp_path / "report.html", width=380) as page:
        page.wait_for_selector("#timeline[data-ready]")
        assert page.inner_text("h1").startswith("sjc-1 would have lost $")
        for place in ("#reason", ".notes", "[aria-label='The bill by item']"):
            assert MARKUP in page.inner_text(place)
        assert "100 prices every 5 minutes" in page.inner_text("#sources")
        assert page.locator("img").count() == 0
        assert fits(page)


def test_the_cost_of_a_lag_is_that_of_a_backtest_with_the_lag(tmp_path):
    prices = like_days(12)
    prices.iloc[200::288] = 900
    api.backtest(make_site(), prices).write_report(tmp_path / "report.html")
    later = api.backtest(make_site(market={"price_lag_slots": 1}), prices)
    assert f"the saving is {dollars(later.savings_usd)}" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("usd_per_kwh", "verdict"), [(20, "A battery of"), (9000, "No size pays")])
def test_the_size_report_opens_with_its_verdict(tmp_path, usd_per_kwh, verdict):
    flags = ["--site", write_site(tmp_path / "site.toml"), "--prices", write_clean(tmp_path / "p.csv", like_days(3))]
    flags += ["--usable-kwh", "500,1000", "--power-kw", "100,250", "--policy", "threshold"]
    tidewatt("size", *flags, "--usd-per-kwh", usd_per_kwh, "--report", tmp_path / "size.html")
    with opened(tmp_path / "size.html", width=380) as page:
        assert page.inner_text("h1").startswith(verdict)
        assert "p.csv: column 'price_usd_per_mwh', $/MWh" in page.inner_text("#sources")
        assert page.locator(".chart .point").count() == 2 * 4
        assert fits(page)
