"""What the adaptive policy saves in other markets and under other contracts, as a share of what hindsight saves."""

from dataclasses import replace

from benchmarks.savings import BATTERIES, DEADLINES, DEMAND_CHARGE, LOAD, MARKETS
from connectors.files import read_load, read_prices
from connectors.urdb import read_urdb
from controller.series import Series
from tests.support.markets import share_of_hindsight
from tests.support.needs import DATA
from tests.support.sites import make_site
from tidewatt.period import align

PACIFIC = "America/Los_Angeles"


def read(name: str, **options: str) -> Series:
    return read_prices(DATA / name, **options).series


def report(
    name: str, prices: list[Series], batteries: list[str], load: Series | None = None, **changes: object
) -> None:
    sites = {battery: make_site(**BATTERIES[battery], **changes) for battery in batteries}
    shares = {battery: share_of_hindsight(site, align(site, *prices, load=load)) for battery, site in sites.items()}
    print(f"  {name:44}", "   ".join(f"{battery} {share:6.1%}" for battery, share in shares.items()), flush=True)


def main() -> None:
    if not DATA.exists():
        print(f"skipped: the sample data is not in {DATA}")
        return
    bayshore, every, usual = "user-files/pandas_hourly_dam_hasp_rtm_BAYSHOR2.csv", list(BATTERIES), ["1,000 kWh"]
    print("other markets")
    for name, prices in {
        "SDG&E 2019": [
            read("user-files/R_export_SDGE_RT5M_2019_usd_per_kwh.csv", timezone=PACIFIC, unit="usd_per_kwh")
        ],
        "LCG average 2017": [read("user-files/lcg_CAISO_Average_Price_2017.xlsx", timezone=PACIFIC)],
        "NP15, first quarter of 2024": [read("user-files/caiso_lmp_rt_5min_zones_2024Q1.csv", node="NP-15 LMP")],
        "SP15 2024, 15-minute": [read(f"prices/TH_SP15_{market}_2024.csv.gz") for market in ("RTPD15", "DAM")],
        "SP15 2021, hourly": [read("prices/TH_SP15_DAM_2021.csv.gz")],
    }.items():
        report(name, prices, every)
    hourly = [read(bayshore, node=f"{market}_price_per_mwh") for market in ("rtm", "dam")]
    report("Bayshore 2016-2019, hourly", hourly, every, slot_minutes=60)

    print("PG&E 2019, changed")
    pgae = [read(f"prices/DLAP_PGAE_{market}_2019.csv.gz") for market in ("RTM5", "DAM")]
    for name, factor, more in (("prices x 0.3", 0.3, 0), ("prices x 5", 5, 0), ("prices + $100", 1, 100)):
        report(name, [replace(series, values=series.values * factor + more) for series in pgae], usual)
    for settlement in ("15min", "hourly", "day-ahead"):
        report(f"settlement {settlement}", pgae, usual, market={"settlement": settlement})

    print("the real load with a demand charge, on other summers' prices")
    load = read_load(DATA / "load" / f"{LOAD}.csv.gz").series
    for name, weeks_later in {"Walnut 2017": -104, "SDG&E 2018": -52, "Hubs 2024": 261}.items():
        prices = [read(f"prices/{each}.csv.gz") for each in MARKETS[name]]
        moved = replace(load, starts=load.starts + weeks_later * 7 * 86_400)
        report(name, prices, every, moved, tariff=DEMAND_CHARGE)

    print("the real load with deferral and a demand charge, on PG&E 2019")
    deferral = DEADLINES["6 h"]
    for settlement in ("5min", "15min", "hourly", "day-ahead"):
        market = {"settlement": settlement}
        report(f"settlement {settlement}", pgae, usual, load, market=market, tariff=DEMAND_CHARGE, **deferral)
    b19 = read_urdb(DATA / "tariffs" / "pge_b19.json")
    report("tariff B-19", pgae, usual, load, market={"settlement": "tariff"}, tariff=b19, **deferral)


if __name__ == "__main__":
    main()
