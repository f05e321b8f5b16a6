"""What each policy saves on the real sample prices, as a share of what hindsight saves."""

from statistics import mean

from connectors.files import read_load, read_prices
from tests.support.needs import DATA
from tests.support.sites import make_site
from tidewatt.analysis.backtest import study
from tidewatt.period import align

POLICIES = ("adaptive", "lyapunov", "threshold")
MARKETS = {
    "PG&E 2019": ("DLAP_PGAE_RTM5_2019", "DLAP_PGAE_DAM_2019"),
    "Hubs 2024": ("HUB3AVG_RTM5_2024", "HUB3AVG_DAM_2024"),
    "SDG&E 2018": ("DLAP_SDGE_RTM5_2018",),
    "Walnut 2017": ("WALNUT_RTM5_2017",),
}
BATTERIES = {
    "250 kWh": {"battery": {"capacity_kwh": 350, "charge_kw": 250}},
    "1,000 kWh": {},
    "4,000 kWh": {"battery": {"capacity_kwh": 4100}},
}
DEADLINES = {f"{hours} h": {"deferral": {"share": 0.2, "deadline_hours": hours}} for hours in (2, 6, 24)}
DEMAND_CHARGE = {"demand": [{"usd_per_kw_month": 39.08}]}
LOAD = "google_3mw_2019-07_08"
# By name: the markets, the load, what differs between the cases, and what they share.
SUITES = {
    "prices on time": (list(MARKETS), None, BATTERIES, {}),
    "prices one slot late": (["PG&E 2019", "SDG&E 2018"], None, BATTERIES, {"market": {"price_lag_slots": 1}}),
    "deferral": (["PG&E 2019"], LOAD, DEADLINES, {}),
    "demand charge": (["PG&E 2019"], LOAD, BATTERIES, {"tariff": DEMAND_CHARGE}),
}


def shares(market: str, load_name: str | None, case: str, changes: dict[str, object]) -> list[float]:
    site = make_site(**changes)
    prices = [read_prices(DATA / "prices" / f"{name}.csv.gz").series for name in MARKETS[market]]
    load = read_load(DATA / "load" / f"{load_name}.csv.gz").series if load_name else None
    result = study(site, align(site, *prices, load=load)).beside(POLICIES)
    found = [result.share_of_hindsight(run.bill) or 0.0 for run in result.runs]
    saved = f"${result.saved_usd(result.run.bill):,.0f} of ${result.saved_usd(result.hindsight):,.0f}"
    print(f"  {market:12} {case:10} {saved:>20}", *(f"{share:7.1%}" for share in found), flush=True)
    return found


def main() -> None:
    if not DATA.exists():
        print(f"skipped: the sample data is not in {DATA}")
        return
    for suite, (markets, load_name, cases, shared) in SUITES.items():
        print(f"{suite}: {', '.join(POLICIES)}")
        rows = [shares(market, load_name, case, own | shared) for market in markets for case, own in cases.items()]
        for name, summarise in (("mean", mean), ("worst", min)):
            print(f"  {name:44}", *(f"{summarise(column):7.1%}" for column in zip(*rows, strict=True)))


if __name__ == "__main__":
    main()
