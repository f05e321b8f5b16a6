"""The first look: a week of a made-up market through the real pipeline, told as it happens."""

import sys
import time
from datetime import timedelta
from zoneinfo import ZoneInfo

from rich.console import Console
from rich.text import Text

from controller.durations import DAY, HOUR
from controller.history import History
from controller.trading_days import trading_day
from streams.bus import Bus
from streams.messages import Result, seconds
from streams.replay import run_replay, started
from tidewatt.analysis.tables import dollars
from tidewatt.market import DEMO_SITE, FIRST_DAY, synthetic_history
from tidewatt.replaying import check_flags, replay_bus, until_signalled

DAYS = 7
# Slow enough to watch: a day in two seconds.
TERMINAL_SPEED = DAY / 2
QUIET_SECONDS = 2 * HOUR
BAR_CELLS = 10
HEADER = f"{'time':<9} {'$/MWh':>6} {'battery':>10} {'charge':<{BAR_CELLS}} {'saved':>7}  why"


class Commentary:
    """A line each time that the battery turns, and at most one in two hours."""

    def __init__(self, console: Console) -> None:
        self.savings_usd = 0.0
        self._console = console
        self._charging: bool | None = None
        self._quiet_until = 0
        self._cells = "█░" if console.encoding.startswith("utf") else "#."

    def __call__(self, result: Result) -> None:
        self.savings_usd += result.savings_usd
        battery_kw, start = result.charge_kw - result.discharge_kw, seconds(result.start)
        if battery_kw == 0 or (battery_kw > 0) == self._charging or start < self._quiet_until:
            return
        self._charging, self._quiet_until = battery_kw > 0, start + QUIET_SECONDS
        full = round(BAR_CELLS * result.stored_kwh / result.capacity_kwh)
        line = Text.assemble(
            f"{result.start.astimezone(ZoneInfo(DEMO_SITE.timezone)):%a %H:%M} {result.price_usd_per_mwh:6,.0f} ",
            (f"{battery_kw:+7,.0f} kW ", "green" if self._charging else "yellow"),
            self._cells[0] * full + self._cells[1] * (BAR_CELLS - full),
            (f" {dollars(self.savings_usd):>7}  ", "bold"),
            result.reason,
        )
        self._console.print(line)


def run_demo(broker: str | None, name: str | None, speed: float | None) -> None:
    check_flags(name, speed)
    if speed is None and sys.stdout.isatty():
        speed = TERMINAL_SPEED
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    commentary, site = Commentary(console), DEMO_SITE
    with replay_bus(broker, name) as bus, until_signalled(name) as stop:
        console.print(
            f"A synthetic market, with made-up prices: {DAYS} days of a {site.load.typical_kw:,.0f} kW data centre.\n"
            f"It has a {site.battery.capacity_kwh:,.0f} kWh battery, of which {site.battery.reserve_kwh:,.0f} kWh is "
            "kept for outages, and some work that can wait.\n"
        )
        console.print(HEADER, style="bold")
        results = run_replay(bus, site, _history(bus, recent=bool(broker or name)), stop, speed, commentary)
    last_day = trading_day(int(time.time())) - timedelta(1)
    console.print(
        f"\n{len(results):,} decisions saved {dollars(commentary.savings_usd)}, after wear and losses. The battery "
        f"never held less than {min(result.stored_kwh for result in results):,.0f} kWh.\n"
        "These prices were synthetic. For the same on real ones from CAISO, describe your site and replay a week:\n\n"
        "  tidewatt init\n"
        f"  tidewatt replay --site site.toml --start {last_day - timedelta(DAYS - 1)} --end {last_day}"
    )


def _history(bus: Bus, recent: bool) -> History:
    """A run that is kept ends when it was first started, so that a dashboard shows it."""
    if earlier := started(bus):
        first = seconds(earlier.first_start)
    else:
        first = int(time.time()) // HOUR * HOUR - DAYS * DAY if recent else FIRST_DAY
    return synthetic_history(DEMO_SITE, DAYS, first)
