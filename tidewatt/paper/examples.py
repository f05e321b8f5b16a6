"""The paper's three made-up examples. In the first two a slot is an hour, so that its unit of energy is a MWh."""

import numpy as np

from controller.hindsight import hindsight
from controller.site import Grid, PolicyChoice, Site
from tidewatt.paper.findings import Findings, Row
from tidewatt.paper.runs import baseline_usd, history_of, ideal_battery, run

SEED = 2011
RULE_FROM_2_TO_10 = PolicyChoice("lyapunov", 2.0, 10.0)


def table_one() -> Findings:
    sizes, count = (30, 40, 50, 75, 100), 1000
    frame = 4 * [(15.0, 6.0)] + [(10.0, 2.0)] + 4 * [(15.0, 6.0)] + [(20.0, 10.0)]
    load_mw, prices = np.resize(frame, (count, 2)).T
    history = history_of(prices, load_mw, 60)
    sites = [Site("paper", Grid(20_000), slot_minutes=60, battery=ideal_battery(y, 60, 10, 10, 5)) for y in sizes]
    bills = [run(site, history, RULE_FROM_2_TO_10) for site in sites]
    return Findings(
        "Table I: a repeating price and load",
        "Average cost, $ a slot",
        "Battery size",
        sizes,
        [
            Row("Paper", (92.5, 91.1, 88.5, 88.0, 87.0), "{:.1f}", printed=True, curve="rule"),
            Row("Ours, 1,000 slots", [bill.total_usd / count for bill in bills], "{:.3f}", curve="rule"),
            Row("Ours, once settled", [float(bill.slot_usd[count // 2 :].mean()) for bill in bills], "{:.3f}"),
        ],
        f"With no battery the cost is {baseline_usd(sites[0], history) / count:g}, and the paper's optimum is 87. "
        "The printed 92.5, 91.1 and 88.0 do not follow from the printed algorithm.",
    )


def independent_inputs() -> Findings:
    random, count = np.random.default_rng(SEED), 10_000
    history = history_of(random.choice([2.0, 6.0, 10.0], count), random.uniform(10, 90, count), 60)
    site = Site("paper", Grid(90_000), slot_minutes=60, battery=ideal_battery(100, 60, 10, 10, 1))
    thresholds = [PolicyChoice("threshold", middle - 1, middle + 1) for middle in (2.0, 6.0, 10.0)]
    rule = run(site, history, RULE_FROM_2_TO_10)
    totals = baseline_usd(site, history), min(run(site, history, t).total_usd for t in thresholds), rule.total_usd
    return Findings(
        "Independent random prices and load",
        "Average cost, $ a slot",
        "",
        ("No battery", "Best threshold", "The rule"),
        [
            Row("Paper", (300.73, 280.7, 275.5), "{:g}", printed=True),
            Row("Ours", [t / count for t in totals], "{:.2f}"),
        ],
        f"One draw of {count:,} slots. Another draw moves a whole row by about {rule.slot_usd.std() / count**0.5:.0f}. "
        "Our threshold rule rests when the price equals its threshold.",
    )


def daily_cycle(most_days: int) -> Findings:
    days = min(most_days, 28)
    sizes, hours = (0, 10, 25, 50, 100, 150, 200, 300), days * 24
    level = np.tile(np.repeat([-1.0, 0.0, 1.0, 0.0], np.array([8, 4, 8, 4]) * 60), days)
    history = history_of(75 + 25 * level, 0.5 + 0.25 * level, 1)
    sites = [Site("paper", Grid(2000), slot_minutes=1, battery=ideal_battery(y, 1, 0.2, 1)) for y in sizes]
    rule = PolicyChoice("lyapunov", 50.0, 100.0)
    ours = [run(site, history, rule).total_usd / hours for site in sites]
    best = [hindsight(site, history).total_usd / hours for site in sites]
    return Findings(
        "Figure 9: battery size on a daily cycle",
        "Average cost, $ an hour",
        "Battery size, MW-slots",
        sizes,
        [
            Row("Ours, the rule", ours, "{:.2f}", curve="rule"),
            Row("Ours, the offline optimum", best, "{:.2f}", curve="optimum"),
        ],
        "In the paper the cost falls from $39.90 to $33.23 an hour. It gives its price and load only as pictures, so "
        "only the shape compares. Ours step each day through $50, $75, $100 and $75/MWh, with a load of 0.25, 0.5, "
        f"0.75 and 0.5 MW, for {days} days.",
    )
